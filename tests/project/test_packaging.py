"""A wheel and a git URL each install beside Firedrake, and run the README's example elsewhere."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

import fdctrl

PIP = sys.executable, "-m", "pip"
OFFLINE = "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@pytest.mark.parametrize("kind", ["wheel", "git"])
@pytest.mark.slow
def test_it_installs_and_runs(kind, tmp_path):
    source = tmp_path / "source"
    site = tmp_path / "site"
    shutil.copytree(
        ROOT / "fdctrl", source / "fdctrl", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in "setup.cfg", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    if kind == "wheel":
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (requirement,) = tmp_path.glob("fdctrl-*.whl")
    else:
        author = "-c", "user.name=test", "-c", "user.email=test@localhost"
        for command in ["init"], ["add", "."], [*author, "commit", "-m", "Test"]:
            run("git", *command, cwd=source)
        requirement = f"git+{source.as_uri()}"
    run(*PIP, "install", *OFFLINE, "--target", site, requirement)
    shutil.rmtree(source)

    example, _ = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    script = f"{example}\nprint(fdctrl.__file__)"
    result = run(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": site})
    assert "Verification PASSED" in result.stdout
    assert str(site) in result.stdout
    assert result.stderr == ""  # No warning of any kind.
    assert (site / "fdctrl" / "py.typed").exists()
    assert (site / "fdctrl" / "controller" / "handover" / "c" / "templates" / "source.c").exists()
    assert (site / f"fdctrl-{fdctrl.__version__}.dist-info").exists()


def test_the_citation_has_the_packages_version():
    citation = (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.findall(r"^version: (.*)", citation, re.M) == [fdctrl.__version__]
