"""`find_region`, against the least norms that a series of sines gives for the heat equation."""

import itertools
import math

import firedrake as fd
import numpy as np
import pytest
from helpers import cavity, rod
from scipy.optimize import brentq, minimize

import fdctrl

CELLS = 10
ANYWHERE = fdctrl.Box((0, 1))
TOLERANCE = 1e-2


def least_norm(density, drift=0.0):
    """The least norm for y_t − 0.1 y_xx + drift y_x = v on (0, 1), from y = 1 and until T = 1.

    The control costs ∬ v²/θ, for a density θ that is constant in each of some equal cells. The
    adjoint's modes are exp(−5 drift x) sin(kπx), and the state's have the opposite exponent.
    """
    points = (np.arange(2000) + 0.5) / 2000
    k = np.arange(1, 41)
    sines = math.sqrt(2) * np.sin(np.pi * np.outer(points, k))
    tilt = np.exp(5 * drift * points)[:, np.newaxis]
    adjoints = sines / tilt
    rates = 0.1 * (np.pi * k) ** 2 + drift**2 / 0.4
    weights = np.repeat(density, len(points) // len(density)) / len(points)
    sums = rates[:, np.newaxis] + rates
    norm = np.linalg.qr(sines * tilt / math.sqrt(len(points)), mode="r")
    gramian = norm @ ((adjoints.T * weights) @ adjoints * -np.expm1(-sums) / sums) @ norm.T
    free = norm @ (np.exp(-rates) * adjoints.mean(axis=0))
    values, vectors = np.linalg.eigh(gramian)
    values = values.clip(0)
    parts = vectors.T @ free
    allowed = TOLERANCE * np.linalg.norm(free)
    power = brentq(lambda p: np.linalg.norm(parts / (1 + values / 10**p)) - allowed, -30, 5)
    return math.sqrt(np.sum(values * (parts / (values + 10**power)) ** 2))


def along_the_rod(field):
    """Return a piecewise constant field's values, from left to right."""
    centres = (np.arange(CELLS)[:, np.newaxis] + 0.5) / CELLS
    return fd.PointEvaluator(field.function_space().mesh(), centres).evaluate(field)


def heated(**changes):
    data = {"equation": fdctrl.Heat(0.1), "initial": 1, "region": ANYWHERE, "final_time": 1}
    return rod(CELLS, **data | changes)


@pytest.fixture(scope="module")
def best():
    return fdctrl.find_region(heated(), 0.3, tolerance=TOLERANCE)


@pytest.mark.two_ranks
def test_the_region_is_as_good_as_the_best_of_all_subsets(best):
    subsets = itertools.combinations(range(CELLS), 3)
    least = min(least_norm(1.0 * np.isin(range(CELLS), subset)) for subset in subsets)
    region = along_the_rod(best.region)
    assert sorted(region) == [0] * 7 + [1] * 3 and best.measure == pytest.approx(0.3)
    assert least_norm(region) < 1.01 * least
    assert least_norm(region) < best.norm < 1.04 * least_norm(region)
    assert best.lower_bound < least


def test_the_bound_is_the_least_norm_of_any_density(best):
    found = minimize(
        least_norm,
        np.full(CELLS, 0.3),
        method="SLSQP",
        bounds=[(1e-4, 1)] * CELLS,
        constraints={"type": "eq", "fun": lambda density: density.mean() - 0.3},
    )
    assert 0.99 * found.fun < best.lower_bound < found.fun
    density = along_the_rod(best.density)
    assert density.mean() == pytest.approx(0.3) and 0 <= density.min() <= density.max() <= 1
    assert least_norm(density) < 1.01 * found.fun


def test_the_region_serves_a_new_problem_and_the_control_is_replayed(best, tmp_path):
    again = heated(mesh=best.problem.mesh, region=best.region)
    assert best.report.passed and best.problem.bounds is None
    assert fdctrl.verify(best.solution, plant=again, tolerance=TOLERANCE).passed
    assert f"{best.lower_bound:.4g}" in str(best) and "linearised" not in str(best)
    assert len(best.plot().patches) == 3


@pytest.mark.slow
def test_with_a_drift_the_cells_stay_in_the_allowed_region():
    class Drifting(fdctrl.Equation):
        def operator(self, y, w):
            return 0.1 * y.dx(0) * w.dx(0) + 0.5 * y.dx(0) * w

    problem = heated(equation=Drifting(), region=fdctrl.Box((0, 0.6)))
    best = fdctrl.find_region(problem, 0.25, tolerance=TOLERANCE)
    region = along_the_rod(best.region)
    assert region.sum() == 2 and not (region[6:].any() or along_the_rod(best.density)[6:].any())
    pairs = itertools.combinations(range(6), 2)
    least = min(least_norm(1.0 * np.isin(range(CELLS), pair), 0.5) for pair in pairs)
    assert least < best.norm < 1.05 * least
    assert best.lower_bound == pytest.approx(least_norm(along_the_rod(best.density), 0.5), 0.01)


def test_the_units_do_not_matter(best):
    length = 1e-3
    time = 400
    problem = fdctrl.ControlProblem(
        fdctrl.Heat(0.1 * length**2 / time),
        fd.IntervalMesh(CELLS, length),
        initial=300,
        region=fdctrl.Box((0, length)),
        final_time=time,
    )
    scaled = fdctrl.find_region(problem, 0.3 * length, tolerance=TOLERANCE)
    factor = 300 * math.sqrt(length / time)
    assert scaled.lower_bound == pytest.approx(factor * best.lower_bound, rel=5e-3)
    assert scaled.norm == pytest.approx(factor * best.norm, rel=1e-2)


@pytest.mark.slow
@pytest.mark.two_ranks(long=True)
def test_a_flow_gets_a_region_whose_norm_is_near_the_bound():
    best = fdctrl.find_region(cavity(4, region=fdctrl.Box((0, 1), (0, 1))), 0.5, tolerance=0.05)
    assert fd.assemble(best.region * fd.dx) == pytest.approx(0.5)
    assert best.report.passed and best.lower_bound < best.norm < 1.2 * best.lower_bound
    assert best.plot().get_title() == "the best density, and the region in green"


@pytest.mark.slow
def test_a_nonlinear_equation_is_replayed_and_its_bound_is_qualified(best):
    cubic = fdctrl.SemilinearHeat(lambda y: y**3, diffusivity=0.1)
    found = fdctrl.find_region(heated(equation=cubic), 0.3, tolerance=TOLERANCE)
    assert found.report.passed and found.norm < 0.95 * best.norm  # The cubic term helps.
    assert found.lower_bound == pytest.approx(best.lower_bound, rel=1e-3)
    assert "linearised" in str(found)


def test_cells_that_cannot_reach_the_state_are_blamed():
    problem = heated(equation=fdctrl.Heat(0.002), region=fdctrl.Box((0, 0.2)))
    with pytest.raises(fdctrl.ToleranceError, match="Raise the measure") as caught:
        fdctrl.find_region(problem, 0.1, tolerance=TOLERANCE)
    assert "bounds" not in str(caught.value)


def test_what_cannot_be_served_is_refused_by_name():
    time = fd.Constant(0)
    refusals = {
        "call find_placement": {"region": fdctrl.Actuators(1)},
        "not be a Boundary": {"region": fdctrl.Boundary(1)},
        "cannot keep bounds": {"bounds": (-1, 1)},
        "coefficients depend on time": {"equation": fdctrl.Heat(0.1 + time), "time": time},
        "starts on the target": {"initial": 0},
    }
    for words, changes in refusals.items():
        with pytest.raises(ValueError, match=words):
            fdctrl.find_region(heated(**changes), 0.3)
    with pytest.raises(ValueError, match="no whole cell fits"):
        fdctrl.find_region(heated(), 0.05)
    with pytest.raises(ValueError, match="measure must be positive"):
        fdctrl.find_region(heated(), 0)
