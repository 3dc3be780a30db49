"""The replay of the nonlinear Navier–Stokes equations, against exact flows."""

import firedrake as fd
import numpy as np
import pytest
from helpers import idle, orders, rod

import fdctrl
from verification.cases.flows import poiseuille, taylor_green


def drift(problem, steps, refine=0):
    """Return the greatest distance from the target of a run that starts on the target."""
    report = fdctrl.verify(idle(problem), steps=steps, refine=refine)
    return report.uncontrolled_curve.max()


@pytest.mark.two_ranks
@pytest.mark.slow
def test_poiseuille_flow_is_kept_to_round_off():
    problem = poiseuille(3, "corrected", viscosity=0.05)
    problem.initial = problem.target
    assert drift(problem, steps=10) < 1e-12


def carried_vortices(cells):
    """Taylor–Green vortices in a uniform stream, which only the convection term moves."""
    mesh = fd.UnitSquareMesh(cells, cells)
    t = fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(mesh)
    x = x - 3 * t
    vortices = fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)])
    target = fd.as_vector([3, 0]) + fd.exp(-0.2 * t) * vortices
    region = fdctrl.Box((0, 0.5), (0, 1))
    equation = fdctrl.NavierStokes(0.1)
    return rod(mesh=mesh, equation=equation, initial=target, target=target, time=t, region=region)


@pytest.mark.slow
def test_second_order_in_time_for_carried_vortices():
    problem = carried_vortices(16)
    errors = [fdctrl.verify(idle(problem), steps=n, refine=0).uncontrolled for n in (10, 20, 40)]
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.slow
def test_third_order_in_space_for_taylor_green():
    problem = taylor_green(6, multiple=0.0)
    errors = [drift(problem, steps=200, refine=refine) for refine in (0, 1)]
    assert orders(errors) >= 3
    assert errors[-1] < 1e-2 * np.pi / 2**0.5
