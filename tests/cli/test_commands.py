import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest

import bethejax as bj
from bethejax.cli import code_specs, names, specs
from bethejax.osd.presets import PRESETS
from bethejax.paper import equations, experiment
from bethejax.pytree import field_names


def test_help_and_version_do_not_load_jax():
    for flag, word in ("--help", "Examples"), ("--version", bj.__version__):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "bethejax", flag],
            capture_output=True,
            text=True,
            check=True,
        )
        assert word in done.stdout and " jax" not in done.stderr


def test_the_library_loads_no_plotting_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); from bethejax import *; "
        "assert 'matplotlib' not in sys.modules; "
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_sweep_merge_and_plot(command):
    text = command(
        "sweep hamming:3 --decoder bp --decoder bl:step_size=0.2+osd:order=1@mine "
        "--ebn0 1:2:0.5 --max-frames 1e2 --out run.csv"
    )
    assert text.count("mine") == 3
    command(
        "sweep hamming:4 --shorten 0:2 --puncture 14 --channel qam16 "
        "--ebn0 4 --max-errors 5 --out other.csv"
    )
    command("merge run.csv other.csv --out all.csv")
    assert len(bj.load_results("all.csv")) == 7
    command("plot all.csv --ml-bound")
    for size in "7,4", "hamming:3":
        assert "Wrote" in command(f"plot run.csv --bounds {size}")
    command("plot run.csv --steps 1.5 --out steps.svg")
    assert (
        Path("all.png").read_bytes().startswith(b"\x89PNG")
        and "<svg" in Path("steps.svg").read_text()
    )


@pytest.mark.slow
def test_reproduce_writes_counts_and_both_plots(command, monkeypatch):
    monkeypatch.setattr(experiment, "QUICK", ({1.0: 20, 2.0: 30}, 10))
    assert "CCCP" in command("reproduce --quick --out here")
    assert (
        len(bj.load_results("here/quick_counts.csv")) == 6
        and len(list(Path("here").glob("*.png"))) == 2
    )


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("gallager:24,3,6,seed=1", (12, 24)),
        ("regular:48,3,6", (24, 48)),
        ("peg:40,20,2=0.5,3=0.5", (20, 40)),
        ("qc:5,0,1,-1/2,0,1", (10, 15)),
        ("bch:63,45", (18, 63)),
        ("array:5,3,4", (15, 20)),
    ],
)
def test_constructions_have_names(text, size):
    assert code_specs.parse_code(text, ensemble=True).to_matrix().shape == size


def test_info_prints_the_facts_and_converts(command):
    facts = " ".join(command("info tanner --out t.alist").split())
    assert "rank 91" in facts and "girth 8" in facts and "true rate 0.4129" in facts
    assert " ".join(command("info t.alist").split()) == facts


@pytest.mark.slow
def test_verify_exposes_the_misprint_and_fails_if_we_are_wrong(command, monkeypatch):
    text = command("verify hamming:3")
    assert text.count("misprint") == 1 and "FAILED" not in text
    assert max(map(len, text.splitlines())) <= 80
    monkeypatch.setattr(equations, "free_energy", equations.lagrangian)
    assert "FAILED" in command("verify hamming:3", 1)


def test_decode_writes_bits_and_notices_the_opposite_sign(command):
    random = np.random.default_rng(0)
    words = np.asarray(bj.Encoder.from_code(bj.tanner()).encode(random.integers(0, 2, (5, 64))))
    received = 1 - 2 * words + 0.6 * random.normal(size=words.shape)
    pandas.DataFrame(received).to_csv("y.csv", sep=";", decimal=",", index=False)
    assert "5 of 5" in command("decode tanner y.csv --sigma 0.6")
    assert (pandas.read_csv("y.decoded.csv").filter(like="bit").to_numpy() == words).all()
    np.save("flipped.npy", -2 * received / 0.36)
    assert "opposite sign" in command("decode tanner flipped.npy")
    assert "opposite sign" not in command("decode tanner flipped.npy --flip-sign --out d.npz")
    with np.load("d.npz") as result:
        assert (result["bits"] == words).all()


def test_decode_says_once_that_probabilities_are_no_llrs(command):
    warnings.simplefilter("default")
    source = Path(__file__).parents[1] / "faults" / "probabilities.csv"
    Path("y.csv").write_bytes(source.read_bytes())
    assert command("decode tanner y.csv").count("looks like probabilities") == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info missing.alist", "no such file"),
        ("info gallager:10", "write gallager:"),
        ("info .", "directory"),
        ("sweep gallager:20,3,6 --ebn0 1", "divide"),
        ("sweep tanner", "--ebn0"),
        ("sweep tanner --ebn0 3:1:1", "START:STOP:STEP"),
        ("sweep tanner --ebn0 1 --decoder bl:step_size=-1", "positive"),
        ("sweep tanner --ebn0 1 --decoder bl:size=1", "step_size"),
        ("sweep tanner --ebn0 1 --decoder viterbi", "unknown decoder"),
        ("sweep tanner --ebn0 1 --channel qam8", "order"),
        ("plot missing.csv", "missing.csv"),
        ("decode tanner y.csv --out y.csv", "inputs"),
    ],
)
def test_bad_input_is_one_line(command, line, cause):
    text = command(line, 2)
    assert cause in text and text.startswith("error:") and text.count("\n") == 1


def test_a_linear_channel_gives_bl_its_potential_and_the_others_a_detector(command):
    channel = specs.parse_channel("mimo:4,6")
    assert channel == bj.MIMO(4, 6, detector="mmse")
    has_potential = [
        specs.parse_decoder(word, channel)[1].energy_in_use().potential is not None
        for word in ("bl+osd", "bl:potential=false", "bp:check_counting=0.9", "bp:potential=true")
    ]
    assert has_potential == [True, False, False, True]
    command("sweep tanner --channel isi:1,0.5 --decoder bl --ebn0 9 --max-frames 50 --out a.csv")
    assert bj.load_results("a.csv")[0].block_errors == 0
    assert "--channel mimo" in command("sweep tanner --decoder bl:potential=true --ebn0 1", 2)
    assert "isi:TAP" in command("sweep tanner --channel isi --ebn0 1", 2)


def test_standards_are_listed_and_built_and_files_take_options(command):
    assert all(word in command("info") for word in ("nr:K,N", "1944", "3/4B", "9/10", "16384"))
    assert "nr:" not in command("info wifi")
    assert "bits on the air 80" in command("info nr:20,40,rv=0/2")
    assert "648, 1296, 1944" in command("info wifi:600,1/2", 2)
    assert "write nr:K,N" in command("info nr:20", 2)
    Path("base.txt").write_text("0 - 3 1\n- 2 0 4")
    assert "base.txt:block_size=Z" in command("info base.txt", 2)
    assert "bits            20" in command("info base.txt:block_size=5")

    code = bj.nr_code(20, 40)
    word = bj.Encoder.from_code(code).encode(np.arange(20) % 2)
    np.tile(4 - 8 * code.transmit(word), 3).astype("i1").tofile("air.bin")
    assert "--dtype" in command("decode nr:20,40 air.bin", 2)
    command("decode nr:20,40 air.bin --dtype int8 --out out.npz")
    assert (np.load("out.npz")["bits"] == np.tile(word, (3, 1))).all()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sweep taner --ebn0 1", "Did you mean tanner"),
        ("sweep tanner --ebn0 1 --decoder ccp", "Did you mean cccp"),
        ("sweep tanner --ebn0 1 --decoder bl+osd:oder=1", "order, window"),
        ("sweep tanner --ebn0 1 --channel awgm", "Did you mean awgn"),
        ("sweep tanner", "exactly one of"),
        ("decode tanner absent.csv", "absent.csv"),
        ("info wfi:648,1/2", "Did you mean wifi"),
    ],
)
def test_a_slip_is_reported_before_jax_loads(line, cause):
    words = [sys.executable, "-X", "importtime", "-m", "bethejax", *line.split()]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 2 and cause in done.stderr and " jax\n" not in done.stderr


def test_the_names_known_without_jax_are_the_true_ones():
    assert tuple(code_specs.STANDARDS) == names.STANDARDS and tuple(PRESETS) == names.PRESETS
    for kind, settings in [*names.DECODERS.values(), names.OSD]:
        own = set(field_names(getattr(bj, kind)))
        own |= set(field_names(bj.Energy)) if "energy" in own else set()
        assert set(settings) == own - {
            "energy",
            "optimizer",
            "decoder",
            "strengths",
            "replaces_checks",
        }
    assert specs.parse_decoder("integer-min-sum:message_bits=4,offset=1")[1].message_bits == 4


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep their caches elsewhere")
@pytest.mark.slow
def test_compiled_programs_are_kept_unless_that_is_turned_off(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path.cwd() / "cache"))
    monkeypatch.delenv("BETHEJAX_NO_CACHE")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    np.savetxt("llr.txt", [[3, -1, 3, 3, 3, 3, 3]])

    def run(*flags):
        words = [sys.executable, "-m", "bethejax", *flags, "decode", "hamming:3", "llr.txt"]
        assert b"warning" not in subprocess.run(words, check=True, capture_output=True).stderr
        return list(Path("cache").rglob("jit_lone_loop-*-cache"))

    assert not run("--no-cache")
    (entry,) = run()
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == [entry] and entry.stat().st_size > 1000  # a damaged one is replaced


def test_threshold_prints_a_table_and_draws(command):
    text = command("threshold 3,6 --channel bec --plot regular.png")
    assert "0.4294" in text and "0.4881" in text and Path("regular.png").stat().st_size
    assert "0.4294" in command("threshold regular:96,3,6 --channel bec")
    assert "sum to 1" in command("threshold 2=0.5,3=0.4/6", 2)
    assert "at rate 0.9000" in command("threshold nr:900,1000 --channel bec")
    assert "coupled:3,6,LENGTH" in command("threshold coupled:3", 2)


def test_other_peoples_words_lead_to_ours(command):
    assert [specs.parse_channel(x) for x in ("16qam", "16-QAM", "qam-16")] == [bj.QAM(16)] * 3
    assert "bp:rule=min-sum?" in command("sweep tanner --decoder minsum --ebn0 1", 2)
    assert "Did you mean nr?" in command("info 5g:512,1024", 2)
    for line in "sweep tanner --snr 3", "decode tanner llr.txt --snr 3":
        text = command(line, 2)
        assert "--ebn0 for the energy of an information bit" in text and "--esn0" in text


def test_a_grid_is_compiled_once_fits_80_columns_plots_and_leaves_no_lock(command, caplog):
    grid = "bl:step_size=0.1/0.2/0.3,inner_steps=2,max_llr=9/10"
    line = f"sweep qc:7,0,1,3/0,2,6 --decoder {grid} --ebn0 1,2 --max-frames 50 --threads 1"
    with caplog.at_level("DEBUG", "jax._src.interpreters.pxla"):  # reaches the sweep's threads too
        text = command(f"{line} --out a.csv")
    assert caplog.text.count("Compiling jit(run_piece)") == 1
    table = text[text.index("Eb/N0") :].splitlines()
    assert max(map(len, table)) <= 80 and "bl:step_size=0.3,inner_steps=2,max_llr=9" in table
    assert len(bj.load_results("a.csv")) == 12 and not list(Path().glob("*.lock"))
    command("plot a.csv --against step_size")
    command("plot a.csv --blocks-only")
    assert "inner_steps, max_llr, step_size" in command("plot a.csv --against size", 2)
    assert names.expand_grid("bp:damping=0/0.5+osd:order=1/2@x")[1] == (
        "bp:damping=0+osd:order=2@x damping=0 order=2"
    )


@pytest.mark.slow
def test_a_code_over_a_field_is_described_saved_swept_and_decoded(command):
    assert "symbol degrees  2 (96 symbols)" in command("info beidou:B-CNAV2")
    assert "GF(16)" in command("info galois:24,2,4,16 --out code.alist")
    command("sweep code.alist:entries=values,polynomial=0x13 --ebn0 4 --max-frames 50 --out a.csv")
    assert "GF(16)" in bj.load_results("a.csv")[0].setting.code
    np.save("llr.npy", np.where(np.arange(96) == 7, -2.0, 3.0))
    assert "1 of 1 frames reached a codeword" in command("decode code.alist llr.npy")
    assert "binary codes" in command("threshold code.alist", 2)
