"""The examples, the manual's code and the studies' command line all run."""

import os
import re
import runpy
import subprocess
import sys

import matplotlib.image
import pyadjoint
import pytest
from helpers import ROOT
from independent import sine_series

import fdctrl
from verification import __main__ as studies
from verification.studies import demo

# test_experiments.py runs the paper's examples, test_wakes.py the wakes, and the rest are below.
RUN_ELSEWHERE = re.compile("hot_plate|jets|paper|wake|vortex_shedding|null_control")
EXAMPLES = sorted(
    path for path in (ROOT / "examples").glob("*.py") if not RUN_ELSEWHERE.match(path.stem)
)


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


HOT_PLATE = ROOT / "docs" / "hot_plate.md"
PAGES = [page for page in sorted({*(ROOT / "docs").glob("*.md")} - {HOT_PLATE}) if blocks(page)]
LONG_EXAMPLES = "heated_cavity", "oven_profile"


def marked_example(path):
    marks = [pytest.mark.long] if path.stem in LONG_EXAMPLES else []
    return pytest.param(path, id=path.stem, marks=marks)


@pytest.mark.parametrize("path", [*map(marked_example, EXAMPLES)])
@pytest.mark.slow
def test_example(path, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pyadjoint.set_working_tape():
        runpy.run_path(path)
    verdicts = re.findall(r"Verification (\w+)", capfd.readouterr().out)
    # An example that finds no control to verify asserts what it claims.
    asserts = "\nassert " in path.read_text("utf-8")
    assert set(verdicts) == {"PASSED"} or (asserts and not verdicts)


def test_the_readme_shows_the_first_example_and_what_it_prints(capfd):
    readme = ROOT / "README.md"
    script = ROOT / "examples" / "null_control.py"
    block, _ = blocks(readme)
    assert block in script.read_text("utf-8")
    series = sine_series(runpy.run_path(script)["solution"], 0.1, 1)
    assert series.miss <= 1e-4
    for text in capfd.readouterr().out, readme.read_text("utf-8"):
        assert "Verification PASSED" in text
        start, free, final = map(float, re.findall(r"  (\d\.\d{3}e-\d\d)$", text, re.M))
        assert (start, free) == pytest.approx(series[:2], rel=1e-3)
        assert final == pytest.approx(series.controlled, rel=0.1)


@pytest.mark.slow
def test_the_readmes_set_point_takes_the_time_that_it_shows(capfd):
    _, block = blocks(ROOT / "README.md")
    exec(f"from firedrake import *\nimport fdctrl\n{block}", {})
    shown = int(re.search(r"# (\d+) s$", block)[1])
    assert int(capfd.readouterr().out.split()[0]) == pytest.approx(shown, abs=2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    """Each page is one script, which asserts what it claims."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page)), "utf-8")
    monkeypatch.chdir(tmp_path)
    with pyadjoint.set_working_tape():
        assert "mesh" in runpy.run_path(script)


def test_the_hot_plates_page_is_its_script():
    script = (ROOT / "examples" / "hot_plate.py").read_text("utf-8")
    assert len(script.splitlines()) < 80
    code = script[script.index("import numpy") :]
    code = code.replace('Path(__file__).with_name("hot_plate.msh")', '"examples/hot_plate.msh"')
    assert code.split() == "".join(blocks(HOT_PLATE)).split()


@pytest.mark.slow
def test_the_hot_plates_job_prints_what_its_page_shows(tmp_path, monkeypatch, capfd):
    """To save time, the controller serves only one of the fit's six plants."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(HOT_PLATE)).replace("fit.plants()", "fit.plants()[:1]"), {})
    printed = capfd.readouterr().out
    assert "Verification PASSED: 10 of the 10 cases" in printed
    for label in "rms distance", "h ", "k ", "c ", "At 300 s, the mean is", "At 800 s, the mean is":
        figure = re.compile(rf"^{label}\s+(\S+)", re.M)
        shown = float(figure.search(HOT_PLATE.read_text("utf-8"))[1])
        assert float(figure.search(printed)[1]) == pytest.approx(shown, rel=3e-3)
    subprocess.run(["cc", "-std=c99", "-c", "oven.c"], check=True)


def words(pages):
    """Count as `wc -w` does."""
    return sum(len(page.read_text("utf-8").split()) for page in pages)


def test_the_guide_and_the_whole_manual_stay_short():
    docs = ROOT / "docs"
    contents = (docs / "index.md").read_text("utf-8")
    guide = re.findall(r"^\w+$", re.search(r":caption: Guide\n(.*?)```", contents, re.S)[1], re.M)
    assert {"install", "tutorial", "hot_plate", "equations", "limits"} < set(guide)
    assert words(docs / f"{name}.md" for name in guide) <= 14_000
    assert words([ROOT / "README.md", *docs.glob("*.md")]) <= 36_000


def test_the_codes_pointers_to_the_manual_lead_somewhere():
    for source in *(ROOT / "fdctrl").rglob("*.py"), *(ROOT / "verification").rglob("*.py"):
        for path in re.findall(r"docs/\w+\.md", source.read_text("utf-8")):
            assert (ROOT / path).exists(), (source, path)


def test_the_manuals_links_lead_somewhere():
    for page in ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md"):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
                assert anchor in anchors, (page, anchor)


def test_the_reference_has_every_public_name_once():
    reference = (ROOT / "docs" / "interface.md").read_text("utf-8")
    names = re.findall(r"^\.\. auto(?:class|function):: (\w+)", reference, re.M)
    assert sorted(names) == sorted(fdctrl.__all__)


@pytest.mark.parametrize("name", fdctrl.__all__)
def test_a_public_name_has_its_own_docstring(name):
    # A dataclass without a docstring is given its signature as one.
    docstring = getattr(fdctrl, name).__doc__
    assert docstring and not docstring.startswith(f"{name}(")


@pytest.mark.slow
def test_the_demo_reports_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(demo, "CELLS", 10)
    monkeypatch.setattr(sys, "argv", ["verification", "demo", "--output", str(tmp_path)])
    studies.main()
    assert capsys.readouterr().out.count("Verification PASSED") == 3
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
