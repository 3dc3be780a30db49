"""The time steps on which a control is replayed.

The replay chooses them itself. A control only tells it when it switches, or how quickly it acts.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fdctrl.dynamics.controls import Control, OpenLoop
from fdctrl.dynamics.sampled import MARGIN, SampledControl, nodes_until
from fdctrl.dynamics.stepping.march import pulse_cuts
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.switches import jump_times, switching_times
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.pulses import pulses_until
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.pieces import ControlPieces

FEWEST_STEPS = 100
# The first number of steps if an event could fall between two steps, unseen by all the runs.
CAUTIOUS_STEPS = 1000
MOST_STEPS = 16000
_MOST_COMPARISONS = 24  # The most times after T at which two runs' states are compared.
_FEWEST_EQUAL_PIECES = 8  # With fewer, a control's longest piece may divide T by chance.


@dataclass(frozen=True)
class Timeline:
    """The layout of a run's equal steps until T, for any number of steps.

    Attributes:
        splits: times at which a step is split, since the data jump or the state must be seen there.
        pulses: the (start, end) of the control's short pulses, around which steps are shortened.
        jumps: the times after which steps are damped, so that the state does not overshoot.
        is_extrapolated: whether runs are combined by Richardson extrapolation.
    """

    final_time: float
    splits: tuple[float, ...] = ()
    pulses: tuple[tuple[float, float], ...] = ()
    jumps: tuple[float, ...] = ()
    is_extrapolated: bool = True

    @classmethod
    def without_control(cls, problem: FrozenProblem, *, is_extrapolated: bool = True) -> Self:
        """Return the timeline of a problem's uncontrolled run."""
        T = problem.final_time
        return cls(T, tuple(_jumps_of_the_data(problem, T)), is_extrapolated=is_extrapolated)

    @property
    def has_damped_end(self) -> bool:
        """Whether the last steps are backward Euler steps, as the first ones always are.

        A control that changes quickly excites stiff modes. Crank–Nicolson would keep them until
        T, where they would spoil an extrapolation.
        """
        return self.is_extrapolated

    @property
    def gauss_points(self) -> int:
        """The number of Gauss points with which the control is averaged over a step.

        The midpoint rule has an irregular error at a jump, which extrapolation would not remove.
        """
        return 2 if self.is_extrapolated else 1

    def nodes(self, steps: int) -> np.ndarray:
        """Return the times at which the steps begin and end."""
        return np.linspace(0, self.final_time, steps + 1)

    def cuts(self, problem: FrozenProblem, steps: int) -> np.ndarray:
        """Return the times at which the steps are split, apart from the problem's own pulses."""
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
    """Steps that divide a controller's `period`, and go on beyond T until `end`.

    A number of steps counts those in the periods that begin before T. The coarsest possible run
    has `fewest` steps. An estimate compares two runs, so its steps are a multiple of 2 `fewest`.
    The problem knows its data's pulses only until T, and `late_pulses` has those that end later.
    """

    period: float
    end: float
    fewest: int
    late_pulses: tuple[tuple[float, float], ...] = ()
    is_extrapolated: bool = False  # The amplitudes jump, so the runs may be of the first order.

    def nodes(self, steps: int) -> np.ndarray:
        length = self.period * _periods(self.final_time, self.period) / steps
        nodes = nodes_until(self.end, length)
        is_apart_from_T = abs(nodes - self.final_time) > MARGIN * length
        return np.union1d(nodes[is_apart_from_T], self.final_time)

    def cuts(self, problem: FrozenProblem, steps: int) -> np.ndarray:
        held = replace(problem, final_time=self.end, pulses=np.reshape(self.late_pulses, (-1, 2)))
        return np.union1d(super().cuts(problem, steps), pulse_cuts(held, steps))

    def at_least(self, steps: int) -> int:
        return 2 * self.fewest * math.ceil(steps / (2 * self.fewest))

    def counts(self, steps: int) -> list[int]:
        return [steps // 2, steps]

    @property
    def compared_times(self) -> np.ndarray:
        nodes = self.nodes(self.fewest)
        later = nodes[nodes > self.final_time]
        stride = math.ceil(len(later) / _MOST_COMPARISONS)
        return np.union1d(self.final_time, later[::-stride])  # Counting back includes the end.


@dataclass(frozen=True)
class StepPlan:
    """The timeline for one control, and the number of steps with which its replay begins.

    Attributes:
        pieces: the fewest equal steps that follow the control's smooth pieces. It is 0 if those
            pieces are unknown, or if the problem's data or a late jump need more steps.
    """

    timeline: Timeline
    steps: int
    pieces: int = 0

    @classmethod
    def of(
        cls, control: Control, problem: FrozenProblem, requirement: Requirement, steps: int | None
    ) -> Self:
        """Return the plan for a control. `steps` is the user's own number of steps, or None."""
        if isinstance(control, SampledControl):
            sampled = _sampled_timeline(control, problem, requirement, steps)
            splits = _splits(control, problem, sampled.end)
            return cls(replace(sampled, splits=splits), 2 * sampled.fewest)
        T = problem.final_time
        splits = _splits(control, problem, T)
        if steps is not None:
            return cls(Timeline(T, splits, is_extrapolated=False), steps)
        timeline = Timeline(T, splits)
        if isinstance(control, OpenLoop):
            pieces, coarsest_steps = _steps_for_the_pieces(control.stated_times)
        else:  # A feedback law needs a step for each of its time constants.
            pieces = coarsest_steps = math.ceil(control.problem.final_time * control.rate)
        for_the_control = 4 * coarsest_steps  # The coarsest run has a quarter of the steps.
        steps = max(for_the_control or CAUTIOUS_STEPS, steps_for_the_data(problem))
        if isinstance(control, OpenLoop):
            changes = ControlPieces(control)
            jumps = changes.jumps if problem.watched_data else ()
            timeline = replace(timeline, pulses=changes.pulses, jumps=jumps)
            # The runs converge irregularly, and can agree by chance, until each of them has a whole
            # step between the last jump and T.
            while changes.jumps_in_the_last_step(steps // 4):
                steps *= 2
        return cls(timeline, min(steps, MOST_STEPS), pieces if steps == for_the_control else 0)


def steps_for_the_data(problem: FrozenProblem) -> int:
    """Return the fewest steps that follow the problem's data, or 0 if those are steady."""
    if not any(depends_on(data, problem.time) for data in problem.expressions):
        return 0
    # The error estimate covers a snapshot of a time series only if the finest run sees it.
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
    end = requirement.hold * T
    late = tuple((start, stop) for start, stop in pulses_until(problem, end).tolist() if stop > T)
    return SampledTimeline(T, period=period, end=end, fewest=fewest, late_pulses=late)


def _periods(final_time: float, period: float) -> int:
    """Return the number of periods that begin before T."""
    return max(math.ceil(final_time / period - MARGIN), 1)


def _steps_for_the_pieces(times: np.ndarray) -> tuple[int, int]:
    """Return the fewest equal steps that follow a control's pieces, and the coarsest run's steps.

    The pieces lie between the `times`. If they are equal, apart from a few that are subdivided,
    the steps are chosen so that they end where the equal pieces do.
    """
    pieces = max(len(times) - 1, 0)
    longest = np.diff(times).max(initial=0.0)
    equal = (times[-1] - times[0]) / longest if longest else 0.0
    longest_divides_all = abs(equal - round(equal)) < MARGIN
    few_are_subdivided = round(equal) < pieces <= 4 * equal
    if longest_divides_all and few_are_subdivided and round(equal) >= _FEWEST_EQUAL_PIECES:
        return round(equal), 2 * round(equal)
    return pieces, pieces


def _splits(control: Control, problem: FrozenProblem, end: float) -> tuple[float, ...]:
    """Return the times at which the steps of a controlled run until the time `end` are split."""
    return tuple(sorted({*_jumps_of_the_data(problem, end), *_watched_times(control, problem)}))


def _jumps_of_the_data(problem: FrozenProblem, end: float) -> list[float]:
    """Return the times before `end` at which the problem's data may jump.

    A step sees the data only at its middle, and so would move a jump to one of its ends. Runs with
    different steps may then move it to the same time, and agree although they are all wrong.
    """
    changing = [data for data in problem.expressions if depends_on(data, problem.time)]
    return jump_times(changing, problem.time, end).tolist()


def _watched_times(control: Control, problem: FrozenProblem) -> list[float]:
    """Return the times at which the state's bounds or a profile switch, or the control does.

    The state is often furthest outside its bounds at such a time.
    """
    if not problem.watched_data:
        return []
    times = switching_times(problem.watched_data, problem.time, problem.final_time)
    if isinstance(control, OpenLoop):
        # A profile's replay has so many steps that only a true jump needs a split.
        jumps = control.jumps if problem.state_data else ControlPieces(control).jumps
        times = np.union1d(times, jumps)
    return times[(times > 0) & (times < problem.final_time)].tolist()
