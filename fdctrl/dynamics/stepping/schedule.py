"""The time steps of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

# Crank–Nicolson does not damp stiff modes, so rough data would oscillate without a damped start.
_DAMPED_STEPS = 2
_SAME_TIME = 1e-9  # Two times count as equal if they differ by this fraction of a step.


@dataclass(frozen=True)
class Step:
    """One step of the θ-method,  (y⁺ − y)/Δt + a(θ y⁺ + (1 − θ) y) = f + v,  over (start, end).

    The data are evaluated at the midpoint `time`. Crank–Nicolson has θ = 1/2, and backward Euler
    has θ = 1.
    """

    start: float
    end: float
    theta: float
    interval: int  # The index of the interval between nodes, of which this step is all or half.

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def implicit_length(self) -> float:
        """θ Δt, which is the factor of the stiffness in the step's matrix."""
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
    """Return Crank–Nicolson steps between the increasing times `nodes`.

    The first two steps are damped: each is split into two backward Euler half steps. So are the
    last two if `damped_end` is true, and the two that follow each time in `damped_after`.
    """
    margin = _SAME_TIME * np.diff(nodes).max()
    firsts = [0, *(np.searchsorted(nodes, np.add(damped_after, margin)) - 1).tolist()]
    if damped_end:
        firsts.append(len(nodes) - 1 - _DAMPED_STEPS)
    damped = {first + n for first in firsts for n in range(_DAMPED_STEPS)}
    result = []
    for n, (start, end) in enumerate(pairwise(nodes.tolist())):
        middle = (start + end) / 2
        if n in damped:
            result += [Step(start, middle, 1.0, n), Step(middle, end, 1.0, n)]
        else:
            result.append(Step(start, end, 0.5, n))
    return result
