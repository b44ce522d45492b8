"""The standards that list their codes one by one: Wi-Fi, WiMAX, DVB-S2 and CCSDS."""

from __future__ import annotations

import numpy as np

from bethejax.codes.code import Code
from bethejax.codes.standards.building import choose, lifted, modulo_two, standard_code, table

WIFI_LENGTHS, WIFI_RATES = (648, 1296, 1944), ("1/2", "2/3", "3/4", "5/6")
WIMAX_LENGTHS, WIMAX_RATES = range(576, 2305, 96), ("1/2", "2/3A", "2/3B", "3/4A", "3/4B", "5/6")
DVB_S2_LENGTHS = 16200, 64800
CCSDS_LENGTHS = 128, 256, 512
AR4JA_DIMENSIONS, AR4JA_RATES = (1024, 4096, 16384), ("1/2", "2/3", "4/5")


def wifi_code(n: int, rate: str | float) -> Code:
    """A code of IEEE 802.11n: 648, 1296 or 1944 bits, at rate "1/2", "2/3", "3/4" or "5/6".

    >>> bj.wifi_code(648, "5/6").dimension
    540
    """
    n, rate = choose("a Wi-Fi length", n, WIFI_LENGTHS), choose("a Wi-Fi rate", rate, WIFI_RATES)
    blocks = [(row, column, shift) for row, column, (shift,) in table("wifi")[f"{n} {rate}"]]
    return _from_blocks(f"wifi:{n},{rate}", blocks, n // 24)


def wimax_code(n: int, rate: str | float) -> Code:
    """A code of IEEE 802.16e: 576 to 2304 bits in steps of 96.

    The rate is "1/2", "2/3A", "2/3B", "3/4A", "3/4B" or "5/6".
    """
    n, rate = choose("a WiMAX length", n, WIMAX_LENGTHS), choose("a WiMAX rate", rate, WIMAX_RATES)
    size = n // 24
    blocks = [
        (row, column, shift if rate == "2/3A" else shift * size // 96)
        for row, column, (shift,) in table("wimax")[str(rate)]
    ]
    return _from_blocks(f"wimax:{n},{rate}", blocks, size)


def ccsds_code(n: int) -> Code:
    """A telecommand code of CCSDS 231.0-B: 128, 256 or 512 bits, at rate 1/2."""
    n = choose("a CCSDS telecommand length", n, CCSDS_LENGTHS)
    blocks = [(row, column, x) for row, column, shifts in table("ccsds")[str(n)] for x in shifts]
    return _from_blocks(f"ccsds:{n}", blocks, n // 8)


def _from_blocks(name: str, blocks: list[tuple[int, int, int]], size: int) -> Code:
    matrix = lifted(blocks, size)
    return standard_code(name, matrix, np.arange(matrix.shape[0]) // size)


def dvb_s2_rates(n: int) -> list[str]:
    return [name.split()[1] for name in table("dvb_s2") if name.startswith(f"{n} ")]


def dvb_s2_code(n: int, rate: str | float) -> Code:
    """The LDPC code of DVB-S2, without its outer BCH code: 16200 or 64800 bits.

    `rate` is the standard's name for it, from "1/4" to "9/10". Short frames have a lower true
    rate under some names.

    >>> bj.dvb_s2_code(16200, "1/2").dimension
    7200
    """
    n = choose("a DVB-S2 length", n, DVB_S2_LENGTHS)
    rate = choose(f"a DVB-S2 rate at {n} bits", rate, dvb_s2_rates(n))
    groups = table("dvb_s2")[f"{n} {rate}"]
    k = 360 * len(groups)
    stride, within, steps = (n - k) // 360, np.arange(360), np.arange(n - k)
    group, address = np.array([(at, x) for _, at, first in groups for x in first]).T[..., None]
    checks = ((address + within * stride) % (n - k)).ravel(), steps, steps[1:]
    bits = (360 * group + within).ravel(), k + steps, k + steps[:-1]
    matrix = modulo_two(np.concatenate(checks), np.concatenate(bits))
    return standard_code(f"dvb-s2:{n},{rate}", matrix, steps % stride)


def ar4ja_code(k: int, rate: str | float) -> Code:
    """An AR4JA code of CCSDS 131.0-B: 1024, 4096 or 16384 information bits.

    The rate is "1/2", "2/3" or "4/5". The last block of bits is punctured.
    """
    k = choose("an AR4JA dimension", k, AR4JA_DIMENSIONS)
    rate = choose("an AR4JA rate", rate, AR4JA_RATES)
    size = k // (2 << AR4JA_RATES.index(rate))
    quarter, permutations = size // 4, np.tile(np.arange(size), (27, 1))
    for part, number, (theta, phi) in table("ar4ja")[str(size)]:
        places = quarter * ((theta + part) % 4) + (phi + np.arange(quarter)) % quarter
        permutations[number, part * quarter : (part + 1) * quarter] = places
    blocks = [(row, column, x) for row, column, own in table("ar4ja")[str(rate)] for x in own]
    rows, columns, numbers = np.array(blocks).T
    matrix = modulo_two(
        rows[:, None] * size + np.arange(size), columns[:, None] * size + permutations[numbers]
    )
    code = standard_code(f"ar4ja:{k},{rate}", matrix, np.arange(3 * size) // quarter)
    return code.puncture(np.arange(code.num_bits - size, code.num_bits))
