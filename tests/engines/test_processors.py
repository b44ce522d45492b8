"""One module's worth of code, for other vectors and other processors."""

import ctypes
import mmap
import platform

import llvmlite.binding as llvm
import pytest

import bethejax as bj
from bethejax.engines.native import linking
from tests.engines.fuzzing import NATIVE, XLA, assert_alike
from tests.oracles import noisy_llrs

CODE = bj.wifi_code(648, "5/6")
HERE = linking.this_processor()
pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86's models")


@pytest.mark.slow
@pytest.mark.parametrize("decoder", [bj.IntegerMinSum(), bj.BP(damping=0.1)], ids=["int8", "float"])
def test_vectors_of_128_256_and_512_bits_run(decoder, monkeypatch):
    """The oldest x86-64 has SSE2 alone. A processor without AVX-512 splits the widest vectors."""
    oldest = HERE._replace(name="x86-64", features="", vector_bytes=16)
    llr = noisy_llrs((70, CODE.num_bits), 0.5)
    wanted = bj.decode(decoder, CODE, llr, 3, tiling=XLA)
    for processor in oldest, HERE._replace(vector_bytes=32), HERE._replace(vector_bytes=64):
        monkeypatch.setattr(linking, "this_processor", lambda own=processor: own)
        assert f"of {8 * processor.vector_bytes} bits" in bj.explain(decoder, CODE, llr)
        found = bj.decode(decoder, CODE, llr, 3, tiling=NATIVE)
        assert_alike(found, wanted, isinstance(decoder, bj.IntegerMinSum))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "machine"),
    [
        (linking.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "", 16), 183),
        (linking.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "", 64), 62),
    ],
    ids=["arm", "avx512"],
)
def test_kernels_compile_for_processors_that_we_may_not_have(other, machine, monkeypatch):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    texts, of = [], linking.Module.of
    monkeypatch.setattr(linking, "this_processor", lambda: other)
    monkeypatch.setattr(linking.Module, "of", lambda x, _: texts.append(x) or of(x, HERE))
    for decoder in bj.IntegerMinSum(), bj.BP(schedule="layered"):
        bj.decode(decoder, CODE, noisy_llrs((9, CODE.num_bits), 0.4), tiling=NATIVE)
    assert len(texts) >= 2
    for text in texts:  # An ELF file names its machine in byte 18.
        assert linking.machine_code(text, other)[18] == machine


def test_kernels_link_although_free_pages_lie_far_apart():
    text = "define double @handler(double %x) {{ %y = fadd double %x, {}.5 ret double %y }}"
    reserved = []
    for number in range(30):
        hole = mmap.mmap(-1, 4096)
        reserved.append(mmap.mmap(-1, 3 << 30, mmap.MAP_PRIVATE, 0))
        reserved += [mmap.mmap(-1, 4096)] * (number % 3 == 0)
        hole.close()
        reserved.append(library := linking.linked(text.format(number), HERE, f"far{number}"))
        add = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(library["handler"])
        assert add(1) == number + 1.5
