"""The manual's examples, page by page, and those in docstrings."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import python

from dnmf._fit import api, rank

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S))


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path):
    done = python(examples(page, "python"), cwd=tmp_path)
    assert done.returncode == 0, done.stderr


def test_command_line_examples(tmp_path):
    rng = np.random.default_rng(0)
    lines = (" ".join(f"t{i % 4}w{j}" for j in rng.integers(9, size=20)) for i in range(80))
    (tmp_path / "notes.txt").write_text("\n".join(lines))
    settings = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = examples(ROOT / "docs" / "command-line.md", "sh")
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=settings, check=True)
    assert len((tmp_path / "loadings.csv").read_text().splitlines()) == 81


@pytest.mark.parametrize("module", [api, rank])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted > outcome.failed == 0


def test_links_lead_somewhere():
    links = [(p, to) for p in PAGES for to in re.findall(r"\]\(([^)#]+)", p.read_text("utf-8"))]
    assert links
    assert not [(page.name, to) for page, to in links if not (page.parent / to).exists()]
