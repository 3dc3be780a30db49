"""The actuators that hold a set-point best, against every subset in closed form."""

from itertools import combinations
from unittest import mock

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from helpers import heated_rod, rod

import fdctrl
from fdctrl.analysis.placement import holding
from fdctrl.analysis.placement.programmes import minima
from fdctrl.numerics.fem import many_loads
from fdctrl.simulation.set_points.set_point import SetPoint
from verification.cases import placement, thermal

CENTRES = 0.15, 0.2, 0.3, 0.45, 0.5, 0.6, 0.75, 0.85
HOT = 2.12
X = (np.arange(2000) + 0.5) / 2000


def warm_rod(**changes):
    """The rod −0.1 y″ + y = Σ aₖ bₖ, which should have the temperature 1 + x."""
    data = {"heaters": CENTRES, "initial": 0, "target": lambda x: fdctrl.SetPoint(1 + x)}
    return heated_rod(potential=1.0, **data | changes)


def distance_by_sines(subset, upper, total, hottest=np.inf):
    k = np.pi * np.arange(1, 200)
    sines = np.sin(np.outer(k, X))
    shapes = np.maximum(1 - (X - np.take(CENTRES, subset)[:, np.newaxis]) ** 2 / 0.01, 0)
    responses = 2 * shapes @ sines.T / len(X) / (0.1 * k**2 + 1) @ sines
    least = scipy.optimize.minimize(
        lambda a: np.mean((a @ responses - 1 - X) ** 2),
        np.zeros(len(subset)),
        method="SLSQP",
        bounds=[(0, upper[k]) for k in subset],
        constraints={"type": "ineq", "fun": lambda a: total - a.sum()},
        tol=1e-12,
    )
    return np.sqrt(least.fun) if max(least.x @ responses) <= hottest else np.inf


@pytest.mark.two_ranks
@pytest.mark.filterwarnings("ignore:The bounds")
@pytest.mark.parametrize(
    "upper, total", [([99] * 8, 999), ([2, 9, 9, 3, 9, 9, 20, 2], 999), ([9] * 8, 14)]
)
def test_the_choice_is_that_of_trying_every_subset(upper, total, monkeypatch):
    distances = {s: distance_by_sines(s, upper, total) for s in combinations(range(8), 3)}
    best = min(distances, key=distances.get)
    problem = warm_rod(bounds=(0, upper), total_limit=total)
    found = fdctrl.find_placement(problem, actuators=3)
    assert found.actuator_indices == list(best) and "All subsets were tried" in str(found)
    assert found.score == pytest.approx(distances[best], rel=2e-3)
    monkeypatch.setattr(holding, "_MOST_AMPLITUDES", 0)
    swapped = fdctrl.find_placement(problem, actuators=3)
    assert swapped.actuator_indices == list(best) and "local optimum" in str(swapped)


@pytest.mark.two_ranks
@pytest.mark.slow
def test_the_held_state_keeps_its_bounds_if_any_choice_does():
    subsets = list(combinations(range(8), 3))
    nearest = min(subsets, key=lambda subset: distance_by_sines(subset, [99] * 8, 999))
    bounded = {subset: distance_by_sines(subset, [99] * 8, 999, HOT) for subset in subsets}
    assert bounded[nearest] == np.inf
    problem = warm_rod(bounds=(0, 99), state_bounds=(0, HOT))
    found = fdctrl.find_placement(problem, actuators=3)
    # The best subsets leave one heater off, so several of them are equally near.
    assert bounded[tuple(found.actuator_indices)] == pytest.approx(min(bounded.values()))
    problem.state_bounds = 0, 1.5
    with pytest.warns(UserWarning, match="outside the state_bounds by 0.6"):
        assert fdctrl.find_placement(problem, actuators=3).actuator_indices == list(nearest)


def test_the_programmes_agree_with_scipy():
    random = np.random.default_rng(0)
    factors = random.normal(size=(40, 6, 4)) / np.sqrt(6)
    hessians = factors.mT @ factors
    slopes = random.normal(size=(40, 4))
    lower = random.choice([-np.inf, -1.0, 0.0, 0.3], (40, 4))
    upper = random.choice([0.3, 1.0, np.inf], (40, 4))
    weights = random.uniform(0.2, 2, (40, 4))
    _, found = minima(hessians, slopes, np.stack([lower, upper], axis=1), weights, 0.5)
    assert 0 < np.isinf(found).sum() < 10
    for value, H, g, low, high, w in zip(found, hessians, slopes, lower, upper, weights):  # noqa: B905
        least = scipy.optimize.minimize(
            lambda x, H=H, g=g: x @ H @ x + 2 * g @ x,
            np.clip(0, low, high),
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
            constraints={"type": "ineq", "fun": lambda x, w=w: 0.5 - w @ x},
            tol=1e-12,
        )
        assert value == pytest.approx(np.inf if w @ low > 0.5 else least.fun, abs=1e-6)


def test_names_limits_and_the_start_carry_over():
    names = list("abcdefgh")
    balls = fdctrl.Actuators(*(fdctrl.Ball(centre, 0.04) for centre in CENTRES), names=names)
    limits = {"bounds": (-1, list(range(50, 58))), "rate_limit": list(range(1, 9))}
    problem = warm_rod(region=balls, total_limit=200, **limits)
    problem.initial = lambda steady: 2 * steady
    found = fdctrl.find_placement(problem, actuators=2)
    chosen = found.problem
    indices = np.array(found.actuator_indices)
    assert list(chosen.region.names) == [names[k] for k in indices]
    assert chosen.bounds == ([-1, -1], list(50 + indices))
    assert (chosen.rate_limit, chosen.total_limit) == (list(1 + indices), 200)
    assert fd.errornorm(chosen.initial / 2, chosen.target_at(0)) < 1e-12
    assert found.probes == found.probe_indices == []
    assert ", ".join(chosen.region.names) in found._repr_html_()


@pytest.mark.two_ranks
def test_dependent_candidates_are_refused_only_as_actuators():
    problem = warm_rod(heaters=(0.3, 0.3, 0.7, 0.7, 0.5))
    assert np.take(
        [3, 3, 7, 7, 5], fdctrl.find_placement(problem, actuators=2).actuator_indices
    ).tolist() == [3, 7]
    with pytest.raises(ValueError, match="actuator 1 is a combination.*find_placement"):
        fdctrl.simulate(problem, steps=2)


@pytest.mark.filterwarnings("ignore:The bounds")
def test_only_the_chosen_must_keep_the_total_when_they_are_off():
    problem = warm_rod(heaters=np.linspace(0.1, 0.9, 17), bounds=(1, 50), total_limit=3)
    assert fdctrl.find_placement(problem, actuators=2).problem.holding.sum() == pytest.approx(3)
    with pytest.raises(ValueError, match="sum at 4.*total_limit of 3"):
        fdctrl.find_placement(problem, actuators=4)


def test_a_long_list_finds_its_own_set_point_once_that_is_asked_for():
    problem = warm_rod(heaters=np.linspace(0.1, 0.9, 17))
    problem.initial = lambda steady: fd.Function(steady.function_space()).assign(2 * steady)
    assert (
        fd.norm(problem.initial) == pytest.approx(2 * fd.norm(problem.target))
        and fd.norm(problem.target) > 1
    )


@pytest.mark.slow
def test_a_nonlinear_equation_is_judged_by_the_states_that_it_holds():
    equation = fdctrl.SemilinearHeat(lambda y: y**3, 0.1)
    found = fdctrl.find_placement(warm_rod(equation=equation, heaters=CENTRES[::2]), actuators=2)
    distances = {}
    for subset in combinations(range(4), 2):
        held = warm_rod(equation=equation, heaters=np.take(CENTRES[::2], subset))
        distances[subset] = fd.norm(held.target - 1 - fd.SpatialCoordinate(held.mesh)[0])
    assert found.actuator_indices == list(min(distances, key=distances.get))
    assert found.score == pytest.approx(min(distances.values()))


@pytest.mark.slow
def test_six_of_459_heaters_hold_the_plate_with_no_kernel_and_one_set_point():
    settled = mock.patch.object(SetPoint, "settled", autospec=True, side_effect=SetPoint.settled)
    with settled as solves, mock.patch.object(many_loads, "data_load") as kernels:
        problem = placement.plate_with_candidates(thermal.plate_mesh(10))
        found = fdctrl.find_placement(problem, actuators=6)
    assert (solves.call_count, kernels.call_count) == (1, 0)
    assert fd.norm(found.problem.target - 150) / np.sqrt(0.06) == pytest.approx(found.score)
    assert found.score < 1.17


@pytest.mark.slow
@pytest.mark.two_ranks
@pytest.mark.parametrize("flux", [True, False])
def test_the_best_patch_of_a_wall_is_the_one_beside_what_it_should_warm(flux):
    mesh = fd.UnitSquareMesh(6, 6)
    y = fd.SpatialCoordinate(mesh)[1]
    patches = [fd.conditional(abs(y - k / 30) < 0.1, 1, 0) for k in range(5, 26)]
    region = fdctrl.Actuators(*patches, on=fdctrl.Boundary(1, flux=flux))
    target = fdctrl.SetPoint([1, 0], where=[fdctrl.Probe((0.1, 0.75)), fdctrl.Probe((0.1, 0.5))])
    problem = rod(mesh=mesh, region=region, target=target, initial=0)
    found = fdctrl.find_placement(problem, actuators=1)
    centre = (5 + found.actuator_indices[0]) / 30
    assert centre > 0.7
    ring = found.plot()[0].collections[-1].get_offsets()[0]
    assert list(ring) == pytest.approx([0, centre], abs=0.02)
