"""The time nodes: where to stop, how many layers to take, and how to grade them.

None of this depends on the initial state, so the control is linear in it and one
factorisation serves every one. docs/method.md gives the reasons for the numbers.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from fdctrl.arguments import finite_number, whole_number
from fdctrl.parallel import total
from fdctrl.problem import ControlProblem
from fdctrl.rates import fastest_rate, first_mode
from fdctrl.sampling import Sampler, cell_volumes
from fdctrl.spacetime.weights import Exponent

Layers: TypeAlias = int | Sequence[float] | np.ndarray | None

# After this many e-folds the first mode is below round-off.
_LAST_E_FOLD = 35


def time_nodes(
    problem: ControlProblem,
    exponent: Exponent,
    layers: Layers,
    stop: float | None,
    degree: int,
    time_degree: int,
) -> np.ndarray:
    """The nodes from 0 to the stop, given the user's `layers` and `stop`."""
    T = problem.final_time
    end = exponent.default_stop(T) if stop is None else finite_number("stop", stop)
    if stop is not None and not 0 < end < T:
        raise ValueError(f"stop must lie strictly between 0 and T = {T:g}, not {end:g}")
    if isinstance(layers, Sequence | np.ndarray):
        nodes = _given_nodes(layers, T, end, cut=stop is not None)
        exponent.check_range(T, nodes[-1])
        return nodes

    exponent.check_range(T, end)
    grading = np.concatenate([[0], np.geomspace(1e-15, 0.5, 1000)])
    times = end * np.unique(np.concatenate([grading, 1 - grading, np.linspace(0, 1, 1001)]))
    needed = _layers_needed(problem, exponent, times, degree)
    if layers is None:
        count = math.ceil(needed[-1] * _fineness(problem, time_degree))
    else:
        count = whole_number("layers", layers, least=1)
    return np.interp(np.linspace(0, needed[-1], count + 1), needed, times)


def _given_nodes(
    layers: Sequence[float] | np.ndarray, final_time: float, stop: float, *, cut: bool
) -> np.ndarray:
    """The user's nodes. They are cut at `stop` if asked, or if they run on to T."""
    nodes = np.array([finite_number("each time node in layers", node) for node in layers])
    if len(nodes) < 2 or nodes[0] != 0 or np.any(np.diff(nodes) <= 0):
        raise ValueError("the time nodes in layers must start at 0 and increase")
    slack = 1e-9 * final_time
    if nodes[-1] > final_time + slack:
        raise ValueError(f"layers has the node {nodes[-1]:g}, outside [0, T] = [0, {final_time:g}]")
    if cut and nodes[-1] < stop - slack:
        raise ValueError(f"the nodes in layers end at {nodes[-1]:g}, before the stop at {stop:g}")
    if cut or nodes[-1] > final_time - slack:
        return np.append(nodes[nodes < stop * (1 - 1e-9)], stop)
    return nodes


def _layers_needed(
    problem: ControlProblem, exponent: Exponent, times: np.ndarray, degree: int
) -> np.ndarray:
    """How many layers of degree 2 it takes to reach each of `times`."""
    T, data = problem.final_time, (problem.equation, problem.mesh, problem.time)
    mode = first_mode(*data, T)

    # Stiff modes of rough data are damped only by layers near their own time scale, so these
    # grow geometrically. What survives is charged τ³ times over at the stop.
    exposure = 1000 * (T - times[-1]) ** 3 * (mode.rate + 1 / T)
    per_e_fold = 0.6 + math.log1p(exposure) / 14
    start = per_e_fold * np.log1p(times * fastest_rate(*data, degree))

    # An error made while the state is still large stays in the replay, above all in the first mode.
    decay = 7 * times / T + 0.4 * np.minimum(mode.rate * times, _LAST_E_FOLD)

    # The weights vary on the scale of τ. The slower the diffusion, the more happens late.
    per_e_fold = 3 + 1.2 / max(mode.diffusion * T, 0.1)
    e_folds = -math.log1p(-exponent.default_stop(T) / T)
    end = -per_e_fold * max(1, 3 / e_folds) * np.log1p(-times / T)

    changes = 4 * np.interp(times, problem.sample_times, _variation(problem))
    return start + decay + end + changes


def _variation(problem: ControlProblem) -> np.ndarray:
    """How often the fastest-changing coefficient, or the region, has swung through its range."""
    comm, volumes = problem.mesh.comm, cell_volumes(problem.mesh)
    swings = np.zeros(len(problem.sample_times) - 1)
    for data in (*problem.equation.coefficients.values(), problem.indicator):
        sampler = Sampler(problem.mesh, data, problem.time)
        if sampler.steady:
            continue
        first = previous = sampler(0.0)
        steps, extent = [], 0.0
        for values in sampler.over(problem.sample_times[1:]):
            steps.append(total(comm, volumes @ abs(values - previous)))
            extent = max(extent, total(comm, volumes @ abs(values - first)))
            previous = values
        if extent > 0:
            swings = np.maximum(swings, np.array(steps) / extent)
    return np.concatenate([[0], np.cumsum(swings)])


def _fineness(problem: ControlProblem, time_degree: int) -> float:
    """The default's multiple of the layers needed. On an interval more cost next to nothing."""
    fineness = 4.0 if time_degree == 1 else 1.0
    if problem.mesh.topological_dimension == 1:
        cells = total(problem.mesh.comm, problem.mesh.cell_set.size)
        fineness *= min(max(cells / 15, 1), 6)
    return fineness
