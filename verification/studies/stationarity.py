"""Is the space-time control stationary for the weighted cost, as pyadjoint differentiates it?

The weight is mild and the stop early: otherwise the weights amplify the time-stepping error.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

import fdctrl
from fdctrl.problem.control_problem import frozen
from fdctrl.verification.baseline.penalised import stepwise_controls
from fdctrl.verification.baseline.taped import taped_cost
from verification.cases.heat import CASES
from verification.tools.tables import write_table

CHI = 0.5
STOP = 0.75


class Stationarity(NamedTuple):
    cost: float
    gradient: float  # The gradient's L² norm, relative to the norm of its term ρ0² v.


def mild_solution() -> fdctrl.ControlSolution:
    problem = CASES["heat1d_uniform"].problem(20)
    weights = fdctrl.UniformWeights(CHI)
    return fdctrl.ControlSolver(problem, weights=weights, stop=STOP, layers=80).solve()


def stationarity(solution: fdctrl.ControlSolution, steps: int, scale: float = 1) -> Stationarity:
    """Return the cost J and the size of its gradient, at `scale` times the solution's control.

    The cost is  J = ½ ∬ ρ²u² + ½ ∬ ρ0²v² + ½ ∫ ρ0²u(T*)².
    """
    problem = frozen(solution.problem)
    controls = stepwise_controls(problem, STOP, steps, degree=2)
    midpoints = (controls.times[:-1] + controls.times[1:]) / 2
    values = scale * controls.values([solution.control(t) for t in midpoints])
    dx = fd.dx(domain=problem.mesh, degree=4)

    def weighted(t: Expr, u: Expr, v: Expr) -> ufl.Form:
        tau = problem.final_time - t
        return fd.exp(2 * CHI / tau) * (fd.inner(u, u) + tau**3 * fd.inner(v, v)) / 2 * dx

    cost = taped_cost(
        problem,
        controls.functions(values),
        STOP,
        final_cost=lambda u: weighted(fd.Constant(STOP), 0 * u, u),
        running_cost=weighted,
    )
    tau = (problem.final_time - midpoints).reshape(-1, *[1] * (values.ndim - 1))
    control_term = controls.norm(tau**3 * np.exp(2 * CHI / tau) * values)
    return Stationarity(
        float(cost.functional), controls.norm(controls.gradient(cost)) / control_term
    )


def _rows() -> Iterator[dict[str, object]]:
    solution = mild_solution()
    for scale, steps in ((1, 50), (1, 100), (1, 200), (1, 400), (0.9, 400)):
        result = stationarity(solution, steps, scale)
        yield {
            "control": "v" if scale == 1 else f"{scale} v",
            "steps": steps,
            "taped cost / J − 1": f"{result.cost / solution.cost - 1:+.1e}",
            "relative gradient": f"{result.gradient:.1e}",
        }


def run(output: Path) -> None:
    write_table(output / "stationarity.md", _rows())
