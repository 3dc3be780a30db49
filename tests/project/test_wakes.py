"""The two examples behind a cylinder, on a coarse mesh and for a shorter time."""

import firedrake as fd
import pytest
from helpers import ROOT
from independent import TimeLoop, navier_stokes
from PIL import Image

pytestmark = [pytest.mark.slow, pytest.mark.long]


def coarse_example(name, changes):
    """Run a script with these changes to its text, and return its variables."""
    path = ROOT / "examples" / f"{name}.py"
    text = path.read_text("utf-8")
    for old, new in ({"channel.msh": "channel_coarse.msh"} | changes).items():
        assert old in text
        text = text.replace(old, new)
    variables = {"__file__": str(path)}
    exec(compile(text, path, "exec"), variables)
    return variables


def channel_loop(result, inflow, **options):
    """The markers are those of the inlet, the walls and the cylinder."""
    return TimeLoop(result, navier_stokes(1e-3), walls=(4, 6, 8), boundary=inflow, **options)


def test_a_vortex_is_removed_from_a_steady_wake():
    example = coarse_example("wake", {"final_time=4.0": "final_time=2.0", "=1e-3)\nP": "=1e-2)\nP"})
    loop = channel_loop(example["solution"], example["inflow"])
    steady = loop.steady_state(example["problem"].target_at(0))
    assert loop.distances(initial=steady + example["vortex"], target=steady).miss <= 1e-2


def test_feedback_stops_vortex_shedding(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = {"final_time=6.0": "final_time=3.0", "steps=600": "steps=300", "3, 76)": "3, 3)"}
    example = coarse_example("vortex_shedding", changes)
    law = example["law"]
    problem = example["problem"]
    start = law.report.uncontrolled_curve[0]
    assert law.report.refine == 1
    assert start > 0.1 and law.report.uncontrolled > start / 2  # Left alone, the shedding goes on.
    loop = channel_loop(law, example["inflow"], degree=2)
    steady = loop.steady_state(problem.target_at(0))
    assert fd.errornorm(steady, loop.run(problem.initial, 200, controlled=True)) <= 2e-3 * start
    assert Image.open("vortex_shedding.gif").n_frames == 3
