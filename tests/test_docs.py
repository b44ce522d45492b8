"""Run the examples in the README and the manual. A block marked `py` would be too slow."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import bethejax as bj

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_links_lead_somewhere(page):
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(block, names)
    programs = {"bethejax": [sys.executable, "-m", "bethejax"], "python": [sys.executable]}
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line, comments=True)
        subprocess.run(programs[program] + words, check=True)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in bj.__all__ if f"`{name}`" not in page] == []
