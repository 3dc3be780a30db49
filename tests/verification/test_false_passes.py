"""Inputs on which a replay could pass a control that misses."""

import firedrake as fd
import numpy as np
import pytest
from helpers import Given, idle, rod, solve

import fdctrl
from fdctrl.problem.control_problem import frozen


def test_an_unstable_equation_does_not_pass_by_its_own_growth():
    report = fdctrl.verify(solve(rod(equation=fdctrl.Heat(1, -30))), steps=400)
    assert report.ratio < 1e-2 < 1 < report.reduction
    assert report.reduction == pytest.approx(report.controlled * 2**0.5, rel=1e-6)
    assert not report.passed
    assert f"{report.reduction:.1e}" in str(report)
    assert report.as_dict()["reduction"] == report.reduction


def test_a_control_that_only_slows_the_growth_fails():
    """y' = 10 y + v, with y(0) = 1 and a constant v that leaves y(T) = ½."""
    problem = rod(
        2, equation=fdctrl.Heat(1, -10), initial=1, dirichlet=(), region=fdctrl.Box((0, 1))
    )
    force = 10 * (0.5 - np.exp(10)) / np.expm1(10)
    report = fdctrl.verify(Given(problem, lambda t: force))
    assert report.reduction == pytest.approx(0.5, rel=1e-2)
    assert report.verdict == "failed" and "unstable" in str(report)


@pytest.mark.parametrize(
    "reaction",
    [
        lambda y: 8 * y + fd.conditional(y < 1, -40.0, 0.0),  # A thermostat.
        lambda y: -1 / fd.sqrt(1 - y),  # It is singular at y = 1, but y stays bounded.
    ],
)
@pytest.mark.slow
def test_a_failure_of_newtons_method_is_no_blow_up(reaction):
    problem = rod(5, equation=fdctrl.SemilinearHeat(reaction), initial=0.9, dirichlet=())
    with pytest.raises(fd.ConvergenceError, match="Newton's method failed.*jumps or is singular"):
        fdctrl.verify(idle(problem), steps=200)


def layered(mesh, shape):
    """An insulating layer of width 0.002, which lies between the quadrature points."""
    x = fd.SpatialCoordinate(mesh)
    distance = x[0] + (0.1 * x[1] if len(x) > 1 else 0) - 0.8137
    level_set = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(distance)
    inside = {
        "abs": lambda: fd.conditional(abs(distance) < 1e-3, 1, 0),
        "square": lambda: fd.conditional(distance**2 < 1e-6, 1, 0),
        "product": lambda: (
            fd.conditional(distance > -1e-3, 1, 0) * fd.conditional(distance < 1e-3, 1, 0)
        ),
        "hat": lambda: fd.max_value(0, 1 - abs(distance) / 1e-3),
        "gaussian": lambda: fd.exp(-((distance / 1e-3) ** 2)),
        "level set": lambda: fd.conditional(abs(level_set) < 1e-3, 1, 0),
    }[shape]()
    return fdctrl.Heat(0.2 - 0.199 * inside)


@pytest.mark.two_ranks
@pytest.mark.parametrize("shape", ["abs", "square", "product", "hat", "gaussian", "level set"])
@pytest.mark.slow
def test_a_thin_layer_is_found(shape):
    mesh = fd.UnitSquareMesh(10, 10)
    with pytest.warns(UserWarning, match=r"not resolve the diffusivity.*near \(0\.[78]"):
        rod(mesh=mesh, equation=layered(mesh, shape), region=fdctrl.Box((0, 0.5), (0, 1)))


@pytest.mark.slow
def test_a_thin_layer_never_passes_until_the_mesh_fits_it():
    mesh = fd.UnitIntervalMesh(20)
    with pytest.warns(UserWarning, match="thinner than a cell"):
        problem = rod(mesh=mesh, equation=layered(mesh, "abs"))
    report = fdctrl.verify(solve(problem))
    assert report.verdict == "inconclusive" and "thinner than a cell" in str(report)
    with pytest.raises(fd.ConvergenceError, match="thinner than a cell"):
        fdctrl.find_control(problem)
    mesh.coordinates.dat.data[16:18] = 0.8127, 0.8147
    assert fdctrl.verify(solve(rod(mesh=mesh, equation=layered(mesh, "abs")))).passed


def test_a_plain_interface_that_cuts_cells_is_no_thin_layer():
    mesh = fd.UnitSquareMesh(10, 10)
    x, y = fd.SpatialCoordinate(mesh)
    disc = fd.conditional((x - 0.52) ** 2 + (y - 0.47) ** 2 < 0.09, 1 + x, 0.1)
    equation = fdctrl.Heat(disc, fd.exp(-3 * x) + fd.max_value(y, 0.33))
    assert frozen(rod(mesh=mesh, equation=equation, region=x < 0.5)).unresolved is None


@pytest.mark.two_ranks
@pytest.mark.parametrize("hole", ["slit", "disc", "box"])
def test_no_control_acts_in_a_small_gap_of_the_region(hole):
    mesh = fd.UnitSquareMesh(10, 10)
    x, y = fd.SpatialCoordinate(mesh) - fd.Constant((0.4137, 0.3612))
    gap = {
        "slit": abs(x) < 1e-3,
        "disc": x**2 + y**2 < 1e-6,
        "box": fd.And(fd.And(x > -1e-3, x < 1e-3), fd.And(y > -1e-3, y < 1e-3)),
    }[hole]
    region = fd.And(x < 0.3863, fd.Not(gap))
    # With insulated walls and no potential, the mean rises by the area that the control heats.
    problem = rod(mesh=mesh, equation=fdctrl.Heat(9), region=region, dirichlet=(), initial=1)
    area = fdctrl.verify(Given(problem, lambda t: 1.0), steps=20, refine=0).controlled - 1
    assert area == pytest.approx(0.7 if hole == "slit" else 0.795, abs=1e-4)


@pytest.mark.parametrize("diagonal", ["left", "right"])
@pytest.mark.slow
def test_a_slit_is_found_wherever_it_crosses_a_cell(diagonal):
    mesh = fd.UnitSquareMesh(10, 10, diagonal=diagonal)
    place = fd.Constant(0.45)
    problem = rod(mesh=mesh, region=lambda x: fd.Not(abs(x - place) < 1e-3))
    for value in np.linspace(0.403, 0.497, 25):
        place.assign(value)
        assert np.count_nonzero(~frozen(problem).control_cells().at(0)) == 20


@pytest.mark.parametrize("shape", ["step", "gaussian"])
@pytest.mark.slow
def test_a_short_pulse_is_resolved(shape):
    """The potential multiplies the state by e within a ten-thousandth of T."""
    t = fd.Constant(0.0)
    offset = (t - 0.41234) / 5e-5
    pulse = {
        "step": fd.conditional(abs(offset) < 1, 1e4, 0),
        "gaussian": 2e4 / np.sqrt(np.pi) * fd.exp(-(offset**2)),
    }[shape]
    problem = rod(equation=fdctrl.Heat(0.1, -pulse), time=t)
    report = fdctrl.verify(solve(problem), steps=400)
    assert report.uncontrolled == pytest.approx(np.exp(1 - 0.1 * np.pi**2) / 2**0.5, rel=1e-3)
    assert report.passed


def test_no_control_acts_while_the_region_is_briefly_off():
    mesh = fd.UnitIntervalMesh(4)
    t = fd.Constant(0.0)
    region = abs(t - 0.41234) > 1e-3
    equation = fdctrl.Heat(1)
    problem = rod(mesh=mesh, equation=equation, region=region, initial=1, dirichlet=(), time=t)
    report = fdctrl.verify(Given(problem, lambda t: 1.0), steps=20)
    assert report.controlled == pytest.approx(1.998, abs=1e-9)


@pytest.mark.slow
def test_a_low_spot_between_the_sample_points_is_seen():
    """In an insulator the spot lasts, so the state ends where it starts: at most 0.94 + 0.3."""

    def initial(x):
        return fd.sin(3 * fd.pi * x) + fd.conditional(abs(x - 0.13) < 1e-3, 0.3, 0)

    problem = rod(8, equation=fdctrl.Heat(1e-10), initial=initial, region=fdctrl.Box((0, 1)))
    assert not fdctrl.verify(idle(problem), within=1.15, refine=1).passed
