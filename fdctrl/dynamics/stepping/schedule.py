"""The time steps of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

# Crank–Nicolson does not damp stiff modes, so rough data would oscillate without a damped start.
_DAMPED_STEPS = 2


@dataclass(frozen=True)
class Step:
    """(y⁺ − y)/Δt + a(θ y⁺ + (1 − θ) y) = f + v over (start, end), with the data at `time`."""

    start: float
    end: float
    theta: float
    interval: int  # The index of the uniform step that this step is, or is half of.

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def implicit_length(self) -> float:
        return self.theta * self.length

    @property
    def time(self) -> float:
        return (self.start + self.end) / 2


def schedule(final_time: float, steps: int) -> list[Step]:
    """Return equal Crank–Nicolson steps, the first two split into backward Euler half steps.

    Both kinds of step have the same θ Δt, and so the same matrix.
    """
    return steps_between(np.linspace(0, final_time, steps + 1))


def steps_between(
    nodes: np.ndarray, *, damped_end: bool = False, damped_after: Sequence[float] = ()
) -> list[Step]:
    """Return the steps of `schedule` between any increasing times.

    The last steps may be split like the first, and so may those from each time `damped_after`.
    """
    margin = 1e-9 * np.diff(nodes).max()
    firsts = [0, *(np.searchsorted(nodes, np.add(damped_after, margin)) - 1).tolist()]
    firsts += [len(nodes) - 1 - _DAMPED_STEPS] * damped_end
    damped = {first + n for first in firsts for n in range(_DAMPED_STEPS)}
    result = []
    for n, (start, end) in enumerate(pairwise(nodes.tolist())):
        middle = (start + end) / 2
        if n in damped:
            result += [Step(start, middle, 1.0, n), Step(middle, end, 1.0, n)]
        else:
            result.append(Step(start, end, 0.5, n))
    return result
