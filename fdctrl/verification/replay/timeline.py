"""The time steps on which a control is replayed. The replay chooses them, from what it is told."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from fdctrl.dynamics.controls import Control, OpenLoop
from fdctrl.dynamics.sampled import MARGIN, SampledControl, nodes_until
from fdctrl.dynamics.stepping.march import pulse_cuts
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.switches import switching_times
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement

FEWEST_STEPS = 100
# The first count if an event could fall between two steps, so that all the runs miss it.
CAUTIOUS_STEPS = 1000
MOST_STEPS = 16000
_MOST_COMPARISONS = 24  # The most times after T at which two runs' states are compared.
_FEWEST_EQUAL_PIECES = 8  # With fewer, a control's longest piece may divide T by chance.
# A piece of a control is short if it is this much shorter than the mean piece, and than T.
_SHORTER_THAN_THE_MEAN = 16
_SHORTER_THAN_T = 100
# It is a pulse if the control jumps at its edge by the first of these shares of its greatest size,
# or changes by the second within it.
_LEAST_JUMP = 0.01
_LEAST_CHANGE = 0.25


@dataclass(frozen=True)
class Timeline:
    """Equal steps until T, whose last ones are damped, and whose runs are extrapolated.

    Attributes:
        splits: times at which a step is split, so that the state is seen there.
        pulses: the (start, end) of the control's short pulses, around which steps are shortened.
        jumps: the times after which steps are damped, so that the state does not overshoot.
        is_extrapolated: if false, the runs are plain, and only their first steps are damped.
    """

    final_time: float
    splits: tuple[float, ...] = ()
    pulses: tuple[tuple[float, float], ...] = ()
    jumps: tuple[float, ...] = ()
    is_extrapolated: bool = True

    def nodes(self, steps: int) -> np.ndarray:
        """Return the times between the steps."""
        return np.linspace(0, self.final_time, steps + 1)

    def cuts(self, problem: FrozenProblem, steps: int) -> np.ndarray:
        """Return the times at which those steps are split, besides the problem's own pulses."""
        with_these_pulses = replace(problem, pulses=np.reshape(self.pulses, (-1, 2)))
        return np.union1d(self.splits, pulse_cuts(with_these_pulses, steps))

    def at_least(self, steps: int) -> int:
        """Return the least number of steps, from `steps` on, that this timeline can take."""
        return steps

    def counts(self, steps: int) -> list[int]:
        """Return the steps of the runs from which one estimate is made, the fewest first."""
        return [count for count in (steps // 4, steps // 2, steps) if count]

    @property
    def compared_times(self) -> np.ndarray:
        """The times, from T on, at which the states of two runs are compared."""
        return np.array([self.final_time])


@dataclass(frozen=True, kw_only=True)
class SampledTimeline(Timeline):
    """Steps that divide a controller's `period`, and go on until `end`.

    Steps are counted over the periods that begin before T, and are multiples of 2 `fewest`.
    """

    period: float
    end: float
    fewest: int
    is_extrapolated: bool = False  # The amplitudes jump, so the runs may be of the first order.

    def nodes(self, steps: int) -> np.ndarray:
        length = self.period * _periods(self.final_time, self.period) / steps
        nodes = nodes_until(self.end, length)
        return np.union1d(nodes[abs(nodes - self.final_time) > MARGIN * length], self.final_time)

    def at_least(self, steps: int) -> int:
        return 2 * self.fewest * math.ceil(steps / (2 * self.fewest))

    def counts(self, steps: int) -> list[int]:
        return [steps // 2, steps]

    @property
    def compared_times(self) -> np.ndarray:
        nodes = self.nodes(self.fewest)
        later = nodes[nodes > self.final_time]
        return np.union1d(self.final_time, later[:: -math.ceil(len(later) / _MOST_COMPARISONS)])


@dataclass(frozen=True)
class Pace:
    """How the replay of one control begins.

    Attributes:
        steps: the first number of steps.
        pieces: the number of equal steps that follow the control's smooth pieces, or 0.
    """

    timeline: Timeline
    steps: int
    pieces: int = 0

    @classmethod
    def of(
        cls, control: Control, problem: FrozenProblem, requirement: Requirement, steps: int | None
    ) -> Self:
        """`steps` is the user's own number of plain steps, or None."""
        splits = _splits(control, problem)
        if isinstance(control, SampledControl):
            timeline = _sampled_timeline(control, problem, requirement, steps)
            return cls(replace(timeline, splits=splits), 2 * timeline.fewest)
        T = problem.final_time
        if steps is not None:
            return cls(Timeline(T, splits, is_extrapolated=False), steps)
        pulses: tuple[tuple[float, float], ...] = ()
        jumps: tuple[float, ...] = ()
        pieces = coarsest = math.ceil(control.problem.final_time * control.rate)
        if isinstance(control, OpenLoop):
            pulses = _pulses(control)
            jumps = _jumps(control) if problem.state_data else ()
            pieces, coarsest = _steps_for_the_pieces(control.stated_times)
        # The coarsest of the three runs has a quarter of the steps.
        steps = max(4 * coarsest or CAUTIOUS_STEPS, steps_for_the_data(problem))
        pieces = pieces if steps == 4 * coarsest else 0
        return cls(Timeline(T, splits, pulses, jumps), min(steps, MOST_STEPS), pieces)


def steps_for_the_data(problem: FrozenProblem) -> int:
    """Return the fewest steps that see the data change, or 0 if they do not depend on time."""
    if not any(depends_on(data, problem.time) for data in problem.expressions):
        return 0
    # The finest run must see every snapshot of a series, for the error estimate to.
    return max(CAUTIOUS_STEPS, min(4 * math.ceil(problem.series_intervals / 4), MOST_STEPS))


def _sampled_timeline(
    control: SampledControl, problem: FrozenProblem, requirement: Requirement, steps: int | None
) -> SampledTimeline:
    T = problem.final_time
    period = control.program.period
    if steps is not None:
        coarse_steps = math.ceil(steps / 2)
    elif for_the_data := steps_for_the_data(problem):
        coarse_steps = max(CAUTIOUS_STEPS, for_the_data // 2)
    else:
        coarse_steps = FEWEST_STEPS
    fewest = _periods(T, period) * control.steps_per_period(T, coarse_steps)
    return SampledTimeline(T, period=period, end=requirement.hold * T, fewest=fewest)


def _periods(final_time: float, period: float) -> int:
    return max(math.ceil(final_time / period - MARGIN), 1)


def _steps_for_the_pieces(times: np.ndarray) -> tuple[int, int]:
    """Return the equal steps that follow the pieces between `times`, and those of a coarsest run.

    If most pieces are equal, the steps are chosen so that they end where those pieces do.
    """
    pieces = max(len(times) - 1, 0)
    longest = np.diff(times).max(initial=0.0)
    equal = (times[-1] - times[0]) / longest if longest else 0.0
    is_whole = abs(equal - round(equal)) < MARGIN
    if is_whole and _FEWEST_EQUAL_PIECES <= round(equal) < pieces <= 4 * equal:
        return round(equal), 2 * round(equal)
    return pieces, pieces


def _splits(control: Control, problem: FrozenProblem) -> tuple[float, ...]:
    """The state is often furthest out where its bounds switch, or where the control does."""
    if not problem.state_data:
        return ()
    times = switching_times(problem.state_data.values(), problem.time, problem.final_time)
    if isinstance(control, OpenLoop):
        times = np.union1d(times, control.jumps)
    return tuple(times[(times > 0) & (times < problem.final_time)].tolist())


class _Pieces:
    """An open-loop control, on the pieces between all the times at which it may jump or bend."""

    def __init__(self, control: OpenLoop) -> None:
        self._control = control
        self._comm = control.problem.mesh.comm
        T = control.problem.final_time
        self.times = np.unique(np.clip([0.0, *control.jumps, T], 0, T))
        self.lengths = np.diff(self.times)

    def jumps_before(self, piece: int) -> bool:
        """Whether the control jumps at the start of a piece, other than the first."""
        if not 0 < piece < len(self.lengths):
            return False
        jump = self._at(piece, MARGIN) - self._at(piece, -MARGIN)
        return largest(self._comm, abs(jump)) > _LEAST_JUMP * self._size

    def is_abrupt(self, piece: int) -> bool:
        first, *later = (self._at(piece, share) for share in (MARGIN, 0.5, 1 - MARGIN))
        changes = largest(self._comm, abs(np.array(later) - first)) > _LEAST_CHANGE * self._size
        return changes or self.jumps_before(piece) or self.jumps_before(piece + 1)

    @cached_property
    def _size(self) -> float:
        return max(largest(self._comm, abs(self._at(n, 0.5))) for n in range(len(self.lengths)))

    def _at(self, piece: int, share: float) -> np.ndarray:
        return self._control.coefficients(float(self.times[piece] + share * self.lengths[piece]))


def _jumps(control: OpenLoop) -> tuple[float, ...]:
    pieces = _Pieces(control)
    return tuple(time for n, time in enumerate(pieces.times.tolist()) if pieces.jumps_before(n))


def _pulses(control: OpenLoop) -> tuple[tuple[float, float], ...]:
    """Return the control's short and abrupt pieces, of which a step would see only the mean."""
    T = control.problem.final_time
    pieces = _Pieces(control)
    longest = min(pieces.lengths.mean() / _SHORTER_THAN_THE_MEAN, T / _SHORTER_THAN_T)
    return tuple(
        (start, end)
        for n, (start, end) in enumerate(pairwise(pieces.times.tolist()))
        if 1e-10 * T < end - start < longest and pieces.is_abrupt(n)
    )
