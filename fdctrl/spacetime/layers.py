"""The time nodes: where to stop, how many layers to take, and how to grade them.

None of this depends on the initial state, so the control is linear in it and one
factorisation serves every one.
"""

import math
from collections.abc import Sequence

import numpy as np

from fdctrl.arguments import finite_number
from fdctrl.problem import ControlProblem
from fdctrl.rates import fastest_rate, slowest_rate
from fdctrl.spacetime.weights import Exponent

P = dict(start=1.0, t0=1.0, bulk=6.0, rate=0.5, late=3.0, fine=None)


def time_nodes(
    problem: ControlProblem,
    exponent: Exponent,
    layers: int | Sequence[float] | np.ndarray | None,
    stop: float | None,
    degree: int,
    time_degree: int,
) -> np.ndarray:
    T = problem.final_time
    end = exponent.default_stop(T) if stop is None else finite_number("stop", stop)
    exponent.check_range(T, end)
    if isinstance(layers, np.ndarray):
        return layers
    fast = fastest_rate(problem.equation, problem.mesh, problem.time, degree)
    slow = slowest_rate(problem.equation, problem.mesh, problem.time, T)
    t = end * np.concatenate([[0], np.geomspace(1e-14, 1e-3, 500), np.linspace(1e-3, 1, 2000)[1:]])
    count = (
        P["start"] * np.log1p(t * fast / P["t0"])
        + (P["bulk"] + P["rate"] * min(slow * T, 35)) * t / T
        - P["late"] * np.log1p(-t / T)
    )
    if layers is None:
        layers = math.ceil(count[-1])
    return np.interp(np.linspace(0, count[-1], layers + 1), count, t)
