"""The time nodes: where to stop, how many layers to take, and how to grade them.

None of this depends on the initial state, so the control is linear in y0 and one
factorisation serves every y0. docs/method.md gives the reasons for the grading.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.numbering import total_cells
from fdctrl.numerics.fem.sampling import Sampler, cell_volumes
from fdctrl.numerics.support.arguments import finite_number, whole_number
from fdctrl.numerics.support.parallel import total
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.rates import FirstMode, NodalRates, first_mode
from fdctrl.weighted.spacetime.weights import Exponent

_SMALLEST_JUMP = 0.1  # As a fraction of the range of the data.
_BISECTIONS = 30
Layers: TypeAlias = int | Sequence[float] | np.ndarray | None

# After this many e-folds the first mode is below round-off.
_LAST_E_FOLD = 35
_LAYERS_PER_SWING = 4
_BULK_LAYERS = 7
_TAIL_LAYERS = 3


class Changes(NamedTuple):
    swings: np.ndarray  # The data's total variation up to each sample time, over their range.
    jumps: list[float]  # The times of sudden changes.


def changes_in_time(problem: FrozenProblem) -> Changes:
    times = problem.sample_times
    swings = np.zeros(len(times) - 1)
    jumps = set()
    for data in problem.operator_data:
        if not depends_on(data, problem.time):
            continue
        distance = partial(_distance, problem.mesh.comm, cell_volumes(problem.mesh))
        sampler = Sampler(problem.mesh, data, problem.time)
        first = previous = sampler(0.0)
        steps = []
        extent = 0.0
        for values in sampler.over(times[1:]):
            steps.append(distance(values, previous))
            extent = max(extent, distance(values, first))
            previous = values
        if extent == 0:
            continue
        fractions = np.array(steps) / extent
        swings = np.maximum(swings, fractions)
        for n in np.flatnonzero(fractions >= _SMALLEST_JUMP):
            time = _jump_between(sampler, distance, times[n], times[n + 1])
            if time is not None:
                jumps.add(time)
    return Changes(np.concatenate([[0], np.cumsum(swings)]), sorted(jumps))


def _distance(comm: MPI.Comm, volumes: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """The L¹ distance between two sets of samples, up to a factor."""
    return total(comm, volumes @ abs(a - b))


def _jump_between(sampler: Sampler, distance: Callable, start: float, end: float) -> float | None:
    """Return the time of a jump that makes over half the change from `start` to `end`, or None."""
    before = sampler(start)
    after = sampler(end)
    whole = distance(before, after)
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        values = sampler(middle)
        if distance(before, values) > distance(values, after):
            end = middle
            after = values
        else:
            start = middle
            before = values
        if distance(before, after) <= whole / 2:
            return None
    return float(end)


class TimeScales(NamedTuple):
    """The time scales that the layers must resolve."""

    first_mode: FirstMode
    fastest_rate: float
    changes: Changes


def time_nodes(
    problem: FrozenProblem,
    exponent: Exponent,
    layers: Layers,
    stop: float | None,
    degree: int,
    time_degree: int,
) -> np.ndarray:
    """The nodes from 0 to the stop, given the user's `layers` and `stop`."""
    T = problem.final_time
    growth = problem.span.growth_at_stop
    end = exponent.stop(T, growth) if stop is None else finite_number("stop", stop)
    if stop is not None and not 0 < end < T:
        raise ValueError(f"stop must lie strictly between 0 and T = {T:g}, not {end:g}")
    if isinstance(layers, Sequence | np.ndarray):
        nodes = _given_nodes(layers, T, end, cut=stop is not None)
        exponent.check_range(T, nodes[-1])
        return nodes

    exponent.check_range(T, end)
    count = None if layers is None else whole_number("layers", layers, least=1)
    data = problem.model, problem.mesh, problem.target, problem.time
    mode = first_mode(*data, T)
    fastest = NodalRates(*data, degree).greatest
    scales = TimeScales(mode, fastest, changes_in_time(problem))
    fineness = (4.0 if time_degree == 1 else 1.0) * _fineness_of_an_interval(problem)
    return graded_nodes(problem, exponent, end, scales, count=count, fineness=fineness)


def graded_nodes(
    problem: FrozenProblem,
    exponent: Exponent,
    stop: float,
    scales: TimeScales,
    *,
    count: int | None = None,
    fineness: float = 1.0,
) -> np.ndarray:
    """Return the nodes of `count` graded layers, or of `fineness` times the default number."""
    grading = np.concatenate([[0], np.geomspace(1e-15, 0.5, 1000)])
    times = stop * np.unique(np.concatenate([grading, 1 - grading, np.linspace(0, 1, 1001)]))
    around = problem.around_pulses(1, 0.5)
    times = np.union1d(times, around[around < stop])
    needed = _layers_needed(problem.final_time, exponent, times, scales)
    needed += _LAYERS_PER_SWING * np.interp(times, problem.sample_times, scales.changes.swings)
    shares = np.linspace(0, needed[-1], (count or math.ceil(needed[-1] * fineness)) + 1)
    return _snapped(np.interp(shares, needed, times), scales.changes.jumps)


def nodes_to_the_end(
    problem: FrozenProblem, exponent: Exponent, layers: Layers, degree: int, time_degree: int
) -> np.ndarray:
    """The nodes from 0 to T, for a formulation that has no stop. Given nodes may end sooner."""
    T = problem.final_time
    if isinstance(layers, Sequence | np.ndarray):
        nodes = _given_nodes(layers, T, T, cut=False)
        exponent.check_range(T, 0.0)
        return nodes
    tail = min(_TAIL_LAYERS, fewest_layers(layers) - 1)
    fewer = None if layers is None else layers - tail
    nodes = time_nodes(problem, exponent, fewer, None, degree, time_degree)
    return np.concatenate([nodes[:-1], np.linspace(nodes[-1], T, tail + 1) if tail else [T]])


def fewest_layers(layers: Layers) -> int:
    """Return a cheap lower bound on the layer count: 1 for given nodes, which the stop may cut."""
    if isinstance(layers, Sequence | np.ndarray):
        return 1
    return _BULK_LAYERS if layers is None else whole_number("layers", layers, least=1)


def _given_nodes(
    layers: Sequence[float] | np.ndarray, final_time: float, stop: float, *, cut: bool
) -> np.ndarray:
    """Validate and return the user's nodes, truncated at `stop` if `cut` or if they reach T."""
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
    T: float, exponent: Exponent, times: np.ndarray, scales: TimeScales
) -> np.ndarray:
    """How many layers of degree 2 it takes to reach each of `times`, if the data are steady."""
    mode = scales.first_mode

    # Stiff modes of rough data are damped only by layers near their own time scale, so the layers
    # grow geometrically. Undamped modes enter the terminal penalty multiplied by (T − T*)³.
    exposure = 1000 * exponent.units.weight_ratio(T - times[-1]) ** 2 / exponent.units.time
    exposure *= mode.rate + 1 / T
    per_e_fold = 0.6 + math.log1p(exposure) / 14
    start = per_e_fold * np.log1p(times * scales.fastest_rate)

    # Errors made while the state is large persist in the replay, above all in the slowest mode.
    decay = _BULK_LAYERS * times / T + 0.4 * np.minimum(mode.rate * times, _LAST_E_FOLD)

    # The weights vary on the scale of τ. The slower the diffusion, the later the control acts.
    per_e_fold = 3 + 1.2 / max(mode.diffusion * T, 0.1)
    e_folds = -math.log1p(-exponent.stop(T) / T)
    end = -per_e_fold * max(1, 3 / e_folds) * np.log1p(-times / T)

    return start + decay + end


def _snapped(nodes: np.ndarray, jumps: list[float]) -> np.ndarray:
    """Move the nearest inner node onto each jump, as no polynomial in time can follow one."""
    for jump in jumps:
        nearest = abs(nodes - jump).argmin()
        nearest += nodes[nearest] in jumps and nodes[nearest] < jump  # That one is already taken.
        if 0 < nearest < len(nodes) - 1:
            nodes[nearest] = jump
    return nodes


def _fineness_of_an_interval(problem: FrozenProblem) -> float:
    """Return the factor on the layer count. Layers are cheap in 1D, so it grows with the cells."""
    if problem.mesh.topological_dimension > 1:
        return 1.0
    return min(max(total_cells(problem.mesh) / 15, 1), 6)
