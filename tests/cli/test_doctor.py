import jax
import numpy as np
import pytest
from typer.testing import CliRunner

from bethejax.cli import doctor
from bethejax.cli.main import app


def only(monkeypatch, *names):
    chosen = [check for check in doctor.checks() if check.name in names]
    monkeypatch.setattr(doctor, "checks", lambda: chosen)


@pytest.mark.slow
def test_this_machine_is_sound():
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 0, result.output
    assert jax.__version__ in result.output and "(default)" in result.output
    assert result.output.count("  ok\n") == len(doctor.checks())


def test_a_device_that_scales_llrs_or_flips_a_bit_is_caught(monkeypatch):
    def faulty(function, *arguments):
        result = np.array(function(*arguments))
        if result.dtype.kind == "f":
            return result * 1.05
        result[0, -1] ^= 1
        return result

    only(monkeypatch, "BP", "the encoder", "QAM")
    assert all(check.gap() <= check.tolerance for check in doctor.checks())
    monkeypatch.setattr(doctor, "on_device", faulty)
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 1 and "MISMATCH in BP, the encoder, QAM" in result.output


def test_a_device_that_raises_is_reported_without_a_traceback(monkeypatch):
    def broken(*_):
        raise RuntimeError("UNIMPLEMENTED: gather\nand many more lines")

    only(monkeypatch, "QAM")
    monkeypatch.setattr(doctor, "on_device", broken)
    result = CliRunner().invoke(app, ["doctor"])
    assert (
        result.exit_code == 1 and "FAILED, RuntimeError: UNIMPLEMENTED: gather\n" in result.output
    )
