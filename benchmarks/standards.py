"""The standard codes: the time to build them, and 5G's chain beside Sionna's."""

import time

import jax
import numpy as np

import bethejax as bj
from benchmarks import peers
from benchmarks.common import race, report, run_parts


def building() -> None:
    jax.device_put(0)
    builds = [lambda: bj.nr_code(8448, 25344), lambda: bj.ar4ja_code(16384, "1/2")]
    builds += [lambda rate=rate: bj.dvb_s2_code(64800, rate) for rate in ("1/4", "3/5", "9/10")]
    for build in builds:
        began = time.perf_counter()
        bj.Encoder.from_code(code := build())
        report(f"{code.standard.name} with its encoder", f"{time.perf_counter() - began:.2f} s")


def against_sionna() -> None:
    """Encode and decode the same messages under the same noise, for exactly 20 steps or early."""
    if not peers.has("sionna"):
        return
    import torch
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
    from sionna.phy.mapping import Constellation, Mapper

    torch.set_num_threads(1)
    random, sigma = np.random.default_rng(0), np.float32(bj.noise_sigma(1.5, 0.5))
    message = random.integers(0, 2, (1024, 512)).astype(np.float32)
    noise = random.normal(size=(1024, 1024)).astype(np.float32)
    code, their_encoder = bj.nr_code(512, 1024), LDPC5GEncoder(512, 1024)
    encoder = bj.Encoder.from_code(code)
    their_decoder = LDPC5GDecoder(their_encoder, cn_update="boxplus", num_iter=20)

    def llr(sent: np.ndarray) -> np.ndarray:
        return 2 * (1 - 2 * np.asarray(sent, np.float32) + sigma * noise) / sigma**2

    def received() -> jax.Array:
        return code.receive(llr(code.transmit(encoder.encode(message))))

    def theirs() -> np.ndarray:
        logits = torch.tensor(-llr(their_encoder(torch.tensor(message)).numpy()))
        return np.concatenate([their_decoder(part).numpy() for part in logits.split(128)])

    runs = {
        "Sionna": theirs,
        "unroll": lambda: bj.unroll(bj.BP(), code, received(), 20, last_only=True).llr[:, 0] < 0,
        "decode": lambda: bj.decode(bj.BP(), code, received(), 20).bits,
    }
    best = race(runs, 2)
    for name, run in runs.items():
        errors = (np.asarray(run())[:, :512] != message).any(1).sum()
        speed = f"{len(message) / best[name]:,.0f} frames/s, {best['Sionna'] / best[name]:.0f} x"
        report(f"5G (1024,512): {name}", speed, f"{errors} errors")

    sent = LDPC5GEncoder(512, 1020, num_bits_per_symbol=6)(torch.tensor(message[:8]))
    symbols = Mapper(constellation=Constellation("qam", 6))(sent).numpy()
    own = bj.nr_code(512, 1020, bits_per_symbol=6)
    ours = bj.QAM(64, "5g").modulate(own.transmit(bj.Encoder.from_code(own).encode(message[:8])))
    report("interleaved 64-QAM symbols against Sionna's", f"off by {abs(ours - symbols).max():.0e}")


if __name__ == "__main__":
    parts = building, against_sionna
    run_parts("benchmarks.standards", {part.__name__: (part, 1) for part in parts})
