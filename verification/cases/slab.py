"""Betts's heated slab, whose least distance from a uniform temperature is published.

It is example 10.58 of J. T. Betts, Practical Methods for Optimal Control Using Nonlinear
Programming (third edition). The data and the optimum are those that the gallery of csu-hmc/opty
quotes. A heater v, between 0 and 1, warms a gas w, which warms one face of the slab q:

    q_t = q_xx,    q_x = h (q − w) at x = 0,    q_x = 0 at x = 1,    γ w′ = v − w.

Both start from zero, and the cost is  ∫ (q − 0.2)² dx  at T = 0.2. The gallery's script divides its
sum over the nodes by their spacing, where the integral multiplies by it, and so misses the optimum.
"""

import firedrake as fd
import numpy as np
import numpy_adjoint  # noqa: F401  (This lets the result of `assemble` be taped.)
import pyadjoint
import scipy.linalg
import scipy.optimize
from ufl.classes import Expr, Form

import fdctrl
from fdctrl.numerics.taping.untaped import with_annotation

PUBLISHED_OPTIMUM = 2.45476e-3  # This is for central differences on 10 nodes.
_TRANSFER = 10.0  # h
_LAG = 0.04  # γ
_DESIRED = 0.2
_FINAL_TIME = 0.2


class SlabAndGas(fdctrl.Equation):
    """The state is (q, w). The gas is a field that stays uniform, since its heater is."""

    components = 2

    def operator(self, y: Expr, w: Expr) -> Form:
        slab, gas = y
        inside = slab.dx(0) * w[0].dx(0) + gas.dx(0) * w[1].dx(0) + gas / _LAG * w[1]
        return inside * fd.dx + _TRANSFER * (slab - gas) * w[0] * fd.ds(1)


def least_cost(cells: int, pieces: int, steps: int) -> float:
    """Minimise over heaters that are constant on each piece, by the gradient of `simulate`."""
    problem = fdctrl.ControlProblem(
        SlabAndGas(),
        fd.UnitIntervalMesh(cells),
        initial=(0, 0),
        region=fdctrl.Actuators(fd.as_vector([0, 1 / _LAG])),
        dirichlet=(),
        final_time=_FINAL_TIME,
    )
    heater = [pyadjoint.AdjFloat(0.5) for _ in range(pieces)]
    times = np.linspace(0, _FINAL_TIME, pieces, endpoint=False)

    def cost() -> pyadjoint.AdjFloat:
        run = fdctrl.simulate(problem, [[value] for value in heater], times=times, steps=steps)
        return fd.assemble((run.final[0] - _DESIRED) ** 2 * fd.dx)

    with pyadjoint.set_working_tape():
        controls = [pyadjoint.Control(value) for value in heater]
        functional = pyadjoint.ReducedFunctional(with_annotation(cost), controls)
        best = pyadjoint.minimize(functional, bounds=[[0.0] * pieces, [1.0] * pieces], tol=1e-9)
        return float(functional(best))


def least_cost_by_differences(nodes: int, pieces: int) -> float:
    """Return the optimum of Betts's own discretisation, with exact steps and SciPy alone."""
    spacing = 1 / (nodes - 1)
    gas = nodes
    heater = nodes + 1
    rates = np.zeros((nodes + 2, nodes + 2))
    second_difference = np.eye(nodes, k=-1) - 2 * np.eye(nodes) + np.eye(nodes, k=1)
    second_difference[0, 1] = second_difference[-1, -2] = 2  # Each face has a mirrored node.
    rates[:nodes, :nodes] = second_difference / spacing**2
    rates[0, [0, gas]] += np.array([-2, 2]) * _TRANSFER / spacing
    rates[gas, [gas, heater]] = np.array([-1, 1]) / _LAG
    step = scipy.linalg.expm(rates * _FINAL_TIME / pieces)[:heater]
    responses = [step[:, heater]]  # Those of the state at T to each piece, from the last on.
    for _ in range(pieces - 1):
        responses.append(step[:, :heater] @ responses[-1])
    roots = np.sqrt(spacing * np.r_[0.5, np.ones(nodes - 2), 0.5])  # Of the trapezium rule.
    matrix = (np.array(responses)[:, :nodes] * roots).T
    return 2 * scipy.optimize.lsq_linear(matrix, _DESIRED * roots, (0, 1), "bvls", 1e-14).cost
