"""The reference values, against fdctrl and against the spectral solver that they come from."""

from dataclasses import replace

import pytest

import fdctrl
from verification.cases.convection import nusselt_number
from verification.cases.heat import CASES, HEAT2D_SLOW_LEAST_NORM
from verification.studies import convergence, spectral
from verification.studies.spectral import Resolution


def errors(solution, reference):
    names = ("cost", "control_norm", "state_norm")
    return {name: abs(getattr(solution, name) / getattr(reference, name) - 1) for name in names}


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].dimension == 1])
@pytest.mark.slow
def test_one_dimension(name):
    solution = CASES[name].solve(80)
    reference = CASES[name].reference
    assert max(errors(solution, reference).values()) <= 2e-5
    report = fdctrl.verify(solution)
    # The unstable case magnifies the error of any discrete control 500 million times.
    assert report.passed == (name != "heat1d_unstable")
    assert report.ratio <= 1e-4
    assert report.uncontrolled == pytest.approx(reference.uncontrolled, rel=1e-3)


@pytest.mark.slow
def test_slow_diffusion_in_two_dimensions():
    case = CASES["heat2d_slow"]
    solution = case.solve(20)
    assert errors(solution, case.reference)["control_norm"] <= 1.5e-2
    report = fdctrl.verify(solution, tolerance=1e-4)
    assert report.passed
    assert report.uncontrolled == pytest.approx(case.reference.uncontrolled, rel=1e-4)


@pytest.mark.slow
def test_the_heated_cavity_of_de_vahl_davis():
    assert nusselt_number(1e4, cells=10) == pytest.approx(2.243, rel=3e-3)


@pytest.mark.slow
def test_the_cost_converges_at_fourth_order():
    assert convergence.together().rates["cost"] >= 3.5


def test_the_solver_meets_the_reference_with_uniform_weights():
    case = CASES["heat1d_uniform"]
    assert case.solve(80).cost == pytest.approx(case.reference.cost, rel=2e-5)


@pytest.mark.parametrize(
    "name, resolution, tolerance",
    [
        ("heat1d_slow", Resolution(48, 48, 40), 2e-6),
        ("heat1d_rough", Resolution(48, 48, 40), 2e-6),
        ("heat1d_uniform", Resolution(56, 56, 60), 2e-6),
        ("heat2d_paper", Resolution(14, 105, 12), 5e-5),
        ("heat2d_slow", Resolution(26, 100, 60), 5e-3),
        ("stokes_slow", Resolution(32, 170, 60), 5e-3),
    ],
)
def test_a_coarse_spectral_solve_is_near_the_reference(name, resolution, tolerance):
    optimum = spectral.solve(name, resolution)
    assert spectral.difference(optimum, spectral.REFERENCES[name]) <= tolerance


def test_the_least_norm_is_approached_from_below():
    coarse = spectral.least_norm(16, 100)
    fine = spectral.least_norm(28, 300)
    assert coarse < fine == pytest.approx(HEAT2D_SLOW_LEAST_NORM, rel=5e-3)


def test_the_spectral_study_fails_on_a_wrong_reference(monkeypatch, tmp_path):
    right = CASES["heat1d"].reference
    wrong = replace(right, state_norm=1.00001 * right.state_norm)
    references = {"heat1d": wrong, "heat1d_slow": CASES["heat1d_slow"].reference}
    monkeypatch.setattr(spectral, "REFERENCES", references)
    monkeypatch.setattr(
        spectral, "RESOLUTIONS", dict.fromkeys(references, [Resolution(56, 56, 40)])
    )
    with pytest.raises(SystemExit, match="not reproduced: heat1d$"):
        spectral.check_references(tmp_path)
