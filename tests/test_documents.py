"""The examples, the README's code and the studies' command line all run."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

from verification import __main__ as studies
from verification import demo

ROOT = Path(__file__).parent.parent
# test_paper.py runs the others.
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if "paper" not in path.stem)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(path)
    verdicts = re.findall(r"Verification (\w+)", capfd.readouterr().out)
    assert set(verdicts) == {"PASSED"}


def test_the_readme_shows_the_first_example():
    (block,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    assert block in (ROOT / "examples" / "null_control.py").read_text("utf-8")


def test_the_demo_reports_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(demo, "CELLS", 10)
    monkeypatch.setattr(sys, "argv", ["verification", "demo", "--output", str(tmp_path)])
    studies.main()
    assert capsys.readouterr().out.count("Verification PASSED") == 2
    assert matplotlib.image.imread(tmp_path / "demo.png").std() > 0.1


def test_importing_has_no_side_effects():
    script = """
import sys, firedrake, pyadjoint
before = firedrake.PETSc.Options().getAll(), pyadjoint.get_working_tape(), set(sys.modules)
import fdctrl
assert (firedrake.PETSc.Options().getAll(), pyadjoint.get_working_tape()) == before[:2]
assert not pyadjoint.annotate_tape()
assert "matplotlib" not in set(sys.modules) - before[2]
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=os.environ).returncode == 0
