"""How the data in the operator change in time, which the layers must follow."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdctrl.expressions import depends_on
from fdctrl.parallel import total
from fdctrl.problem import ControlProblem
from fdctrl.sampling import Sampler, cell_volumes

_SMALLEST_JUMP = 0.1  # As a fraction of the range.
_BISECTIONS = 30


class Changes(NamedTuple):
    swings: np.ndarray  # By each sample time, how often the busiest field has crossed its range.
    jumps: list[float]  # The times of sudden changes.


def changes_in_time(problem: ControlProblem) -> Changes:
    times = problem.sample_times
    swings, jumps = np.zeros(len(times) - 1), set()
    for data in problem.operator_data:
        if not depends_on(data, problem.time):
            continue
        distance = _Distance(problem.mesh.comm, cell_volumes(problem.mesh))
        sampler = Sampler(problem.mesh, data, problem.time)
        first = previous = sampler(0.0)
        steps, extent = [], 0.0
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


class _Distance(NamedTuple):
    """The L¹ distance between two sets of samples, up to a factor."""

    comm: MPI.Comm
    volumes: np.ndarray

    def __call__(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self.comm, self.volumes @ abs(a - b))


def _jump_between(sampler: Sampler, distance: _Distance, start: float, end: float) -> float | None:
    """The instant that holds over half of the change from `start` to `end`, if there is one."""
    before, after = sampler(start), sampler(end)
    whole = distance(before, after)
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        values = sampler(middle)
        if distance(before, values) > distance(values, after):
            end, after = middle, values
        else:
            start, before = middle, values
        if distance(before, after) <= whole / 2:
            return None
    return float(end)
