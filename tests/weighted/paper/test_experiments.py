"""The paper's four experiments, as the examples run them."""

import runpy

import pytest
from helpers import ROOT

from verification.cases.heat import CASES


def example(name):
    names = runpy.run_path(ROOT / "examples" / f"paper_{name}.py")
    return names["solution"], names["report"]


@pytest.mark.slow
def test_heat_against_the_reference():
    solution, report = example("heat")
    reference = CASES["heat2d_paper"].reference
    for name in ("cost", "control_norm", "state_norm"):
        assert getattr(solution, name) == pytest.approx(getattr(reference, name), rel=1e-2)
    assert report.passed
    assert report.uncontrolled == pytest.approx(reference.uncontrolled, rel=2e-3)


@pytest.mark.slow
def test_stokes_dies_out_by_free_decay():
    solution, report = example("stokes")
    assert solution.control_norm > 0
    assert report.verdict == "inconclusive"
    assert "Free decay" in str(report)


@pytest.mark.slow
@pytest.mark.long
def test_poiseuille_at_low_viscosity():
    _, report = example("poiseuille")
    assert report.passed


@pytest.mark.slow
@pytest.mark.long
def test_taylor_green():
    solution, report = example("taylor_green")
    assert solution.history[-1] <= 1e-7
    assert solution.iterations <= 10
    assert report.passed
    # This value comes from a Crank–Nicolson run in a separate prototype.
    assert report.uncontrolled == pytest.approx(0.0365, rel=1e-2)
