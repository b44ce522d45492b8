import sys
import warnings

import pytest

from bethejax.cli.main import main


@pytest.fixture
def command(capsys, monkeypatch):
    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["bethejax", *line.split()])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as end:
            main()
        text = "".join(capsys.readouterr())
        assert end.value.code == status, text
        return text

    return run
