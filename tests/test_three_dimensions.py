"""Controls in three dimensions, where the replay of a large mesh raises the degree."""

import firedrake as fd
import numpy as np
import pytest
from helpers import Given, rod
from independent import sine_series

import fdctrl


def bar(**changes):
    """A row of 280 cubes with insulated sides, which behaves as the rod does.

    Its 5,049 unknowns are just too many for the replay to refine the mesh, yet quick to solve for.
    """
    mesh = fd.BoxMesh(280, 1, 1, 1, 1 / 280, 1 / 280)
    data = {"region": fdctrl.Box((0.2, 0.6), (0, 1), (0, 1)), "dirichlet": (1, 2)}
    return rod(mesh=mesh, **data | changes)


def assert_degree_was_raised(report):
    assert (report.added_degree, report.refine) == (1, 0)
    assert "own mesh with a higher degree" in str(report)


@pytest.mark.slow
def test_a_sine_series_confirms_the_control_of_a_cube():
    mesh = fd.UnitCubeMesh(5, 5, 5)
    x, y, z = fd.SpatialCoordinate(mesh)
    problem = rod(mesh=mesh, initial=1 + x * y - z, region=fdctrl.Box(*[(0.2, 0.8)] * 3))
    solution = fdctrl.find_control(problem, tolerance=1e-2)
    series = sine_series(solution, 0.1, 1, sines=6)
    assert series.miss <= 1e-2
    assert solution.report.uncontrolled == pytest.approx(series.uncontrolled, rel=1e-2)


@pytest.mark.slow
def test_the_replay_of_a_higher_degree_agrees_with_a_sine_series():
    solution = fdctrl.find_control(bar(), tolerance=1e-3)
    assert_degree_was_raised(report := solution.report)
    series = sine_series(solution, 0.1, 1, directions=1)
    assert series.miss <= 1e-3
    assert report.uncontrolled == pytest.approx(series.uncontrolled, rel=1e-4)
    assert report.ratio == pytest.approx(series.miss, abs=1e-4)


@pytest.mark.slow
def test_the_replay_of_a_higher_degree_follows_wall_values():
    """With y = t at x = 0, y = t (1 − x) + Σ 2 (exp(−ν k² t) − 1)/(ν k³) sin kx over k = nπ."""
    problem = bar(equation=fdctrl.Heat(0.1), region=fdctrl.Boundary(1), dirichlet=2, initial=0)
    report = fdctrl.verify(Given(problem, lambda t: t), steps=50)
    assert_degree_was_raised(report)
    k = np.pi * np.arange(1, 100_000)
    sines = 2 / k + 2 * np.expm1(-0.1 * k**2) / (0.1 * k**3)
    assert report.controlled == pytest.approx(np.linalg.norm(sines) / 2**0.5 / 280, rel=1e-3)
