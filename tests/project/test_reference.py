"""Agreement with an independent spectral solver. verification/cases/heat.py has its figures."""

import pytest

import fdctrl
from verification.cases.heat import CASES
from verification.studies import convergence, spectral


def errors(solution, reference):
    names = ("cost", "control_norm", "state_norm")
    return {name: abs(getattr(solution, name) / getattr(reference, name) - 1) for name in names}


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].dimension == 1])
@pytest.mark.slow
def test_one_dimension(name):
    solution, reference = CASES[name].solve(80), CASES[name].reference
    assert max(errors(solution, reference).values()) <= 5e-3
    report = fdctrl.verify(solution)
    # The unstable case magnifies the error of any discrete control 500 million times.
    assert report.passed == (name != "heat1d_unstable")
    assert report.ratio <= 1e-4
    assert report.uncontrolled == pytest.approx(reference.uncontrolled, rel=1e-3)


@pytest.mark.slow
def test_slow_diffusion_in_two_dimensions():
    case = CASES["heat2d_slow"]
    solution = case.solve(20)
    assert errors(solution, case.reference)["control_norm"] <= 3e-2
    report = fdctrl.verify(solution, tolerance=1e-4)
    assert report.passed
    assert report.uncontrolled == pytest.approx(case.reference.uncontrolled, rel=1e-4)


def test_the_cost_converges_at_fourth_order():
    assert convergence.together().rates["cost"] >= 3.5


def test_the_spectral_lower_bound_meets_the_reference_and_the_solver():
    case = CASES["heat1d_uniform"]
    coarse, fine = (spectral.lower_bound(case, sines, 60) for sines in (8, 64))
    assert coarse < fine == pytest.approx(case.reference.cost, rel=case.reference.uncertainty)
    assert case.solve(80).cost == pytest.approx(fine, rel=1e-4)
