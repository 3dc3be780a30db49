"""The replay of a controller, which must also hold the target from T until 1.5 T."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.goal import HOLD, Goal
from fdctrl.dynamics.controls import Control
from fdctrl.dynamics.pointwise import peaks
from fdctrl.dynamics.sampled import MARGIN, SampledControl, nodes_until
from fdctrl.dynamics.stepping.march import March, trajectory_start
from fdctrl.dynamics.stepping.newton import ACCURATE, NewtonAccuracy
from fdctrl.results.assessment import excess, lasting_obstacle
from fdctrl.results.report import ErrorFloor, VerificationReport
from fdctrl.support import progress
from fdctrl.support.errors import TimeStepError
from fdctrl.verification.replay.accuracy import (
    CAUTIOUS_STEPS,
    FEWEST_STEPS,
    MOST_STEPS,
    Estimate,
    steps_for_the_data,
)
from fdctrl.verification.replay.demand import yardstick
from fdctrl.verification.replay.extremes import StateRecord
from fdctrl.verification.replay.replay import Replay, makes_runs
from fdctrl.verification.replay.runs import Run, Start

_COMPARISONS = 24  # The most times in the hold at which two runs' states are compared.
# Newton's error relative to each step's change: in a rough run, and as a share of the tolerance.
_ROUGH_NEWTON, _NEWTON_SHARE = 1e-3, 1e-2
_FREE_ERROR = 0.2  # The relative error that is accepted in a nonlinear uncontrolled distance.
_CLEAR_MISS = 2.0  # A run that ends this many times too far away has failed, whatever its phase.
_STALLED = 0.75  # Feedback that leaves this share of the greatest distance at T/2 is given up.


class _Held(NamedTuple):
    """A run until 1.5 T, and what it did from T on."""

    run: Run
    steps: int  # Until T.
    arrival: int  # The index of T in its times.
    peak: float  # The largest |y − ȳ| at any point.
    states: np.ndarray  # y − ȳ at the times of comparison.


class SampledReplay(Replay):
    """Replays the sampled, held and clipped loop by plain Crank–Nicolson steps.

    Every period has the same number of steps. The amplitudes jump, so the scheme may be of only
    the first order, and the whole difference from a run with half the steps counts as its error.
    """

    @makes_runs
    def report(
        self,
        control: Control,
        tolerance: float,
        steps: int | None = None,
        within: float | None = None,
    ) -> VerificationReport:
        """Return the report from at least `steps` steps until T, or from enough steps if None."""
        assert isinstance(control, SampledControl)
        T, fewest = self._problem.final_time, FEWEST_STEPS
        if for_the_data := steps_for_the_data(self._problem):  # The finer run has twice the steps.
            fewest = max(CAUTIOUS_STEPS, for_the_data // 2)
        length = self._length(control, fewest if steps is None else math.ceil(steps / 2))
        later = nodes_until(HOLD * T, length)
        later = later[later > T + MARGIN * length]
        compared = np.append(T, later[:: -math.ceil(len(later) / _COMPARISONS)])
        free = self.uncontrolled(within=within)
        allowed = within * math.sqrt(self.volume) if within else tolerance * yardstick(free)
        share = min(allowed / (free.run.distances[0] or math.inf), 1.0 if within else tolerance)
        newton = min(max(ACCURATE.of_increment, _NEWTON_SHARE * share), _ROUGH_NEWTON)
        coarse = self._held(control, length, newton, compared, within)
        while True:
            fine = self._held(control, length := length / 2, newton, compared, within)
            report = self._judged(control, fine, coarse, free, tolerance, within)
            if excess(report) > _CLEAR_MISS:
                # On a limit cycle the runs agree on the distance long before they do on the phase.
                report = self._judged(control, fine, coarse, free, tolerance, within, phase=False)
            if steps or fine.steps >= MOST_STEPS or _is_settled(report):
                return report
            coarse = fine

    @makes_runs
    def uncontrolled(
        self, first_steps: int = FEWEST_STEPS, within: float | None = None
    ) -> Estimate:
        """Return the uncontrolled run, which for a nonlinear equation may be rough.

        On a limit cycle an accurate one would cost more than all the other runs together. Its
        error enters the report's floor, so it cannot cause a false pass.
        """
        if not (self._system.linear or steps_for_the_data(self._problem)):
            if self._coarsest:  # Runs with too few steps are the slowest of all.
                first_steps = self._coarsest.uncontrolled(first_steps, within).steps
            with suppress(TimeStepError):
                if rough := self._rough_run(max(first_steps, 2 * FEWEST_STEPS)):
                    return rough
        return self._free.accurate(self.resolution, within, first_steps)

    def _rough_run(self, steps: int) -> Estimate | None:
        """Return the first plain run that agrees with one of half the steps, if one soon does."""
        newton = NewtonAccuracy(_ROUGH_NEWTON)
        (run,) = self._runner.runs(steps // 2, [self._rough_start], newton)
        while math.isfinite(earlier := run.distances[-1]) and steps <= 2 * CAUTIOUS_STEPS:
            (run,) = self._runner.runs(steps, [self._rough_start], newton)
            if (error := abs(run.distances[-1] - earlier)) <= _FREE_ERROR * earlier:
                return Estimate(run, steps, float(error))
            steps *= 2
        return None

    @cached_property
    def _rough_start(self) -> Start:
        """It keeps the rough uncontrolled runs apart from any accurate ones."""
        return Start(self._runner.free.state)

    @makes_runs
    def rough_excess(self, control: SampledControl, goal: Goal, is_unstable: bool) -> float:
        """Return the greatest distance from T on as a multiple of that allowed, from one cheap run.

        The readings have the goal's noise. The run ends as soon as it has failed, or has stalled
        on the way to a target that `is_unstable`, and its last distance then counts.
        """
        T, limit, worst, greatest = goal.final_time, goal.allowed, 0.0, 0.0
        measure = self._system.peak if goal.pointwise else self._system.size
        length = self._length(control, FEWEST_STEPS)
        may_stall = is_unstable and not control.program.schedule.last_step
        march, record = self._march(control.with_noise(goal.noise), length, _ROUGH_NEWTON)
        for step in march.plan[:-1]:
            progress.report(f"trying a design, t = {step.end:.3g}")
            distance = measure(march.advance()[0])
            greatest = max(greatest, distance)
            if record:
                record.add(step.end, march.whole_states[0])
            is_stalled = (
                may_stall and step.end > T / 2 and distance > max(_STALLED * greatest, limit)
            )
            if step.end > T - MARGIN * step.length or is_stalled or not math.isfinite(distance):
                worst = max(worst, distance / limit) if math.isfinite(distance) else math.inf
            if worst > 1:
                break
        march.destroy()
        return max(worst, record.excess / goal.slack if record and goal.slack else 0.0)

    def _length(self, control: SampledControl, steps: int) -> float:
        return control.program.period / control.steps_per_period(self._problem.final_time, steps)

    def _march(
        self, control: SampledControl, length: float, newton_tolerance: float
    ) -> tuple[March, StateRecord | None]:
        """Return a run with steps that end on T, 1.5 T and each period.

        `March` switches wall values off after its last step, so there is one more, never taken.
        """
        T, start = self._problem.final_time, self._runner.controlled(control, points=1)
        nodes = nodes_until(HOLD * T, length)
        nodes = np.union1d(nodes[abs(nodes - T) > MARGIN * length], [T, HOLD * T + length])
        beside, drives = trajectory_start(self._system), [start.new_drive()]
        march = March(
            self._system, nodes, [start.state], drives, beside, NewtonAccuracy(newton_tolerance)
        )
        return march, start.new_record()

    def _held(
        self,
        control: SampledControl,
        length: float,
        newton: float,
        compared: np.ndarray,
        within: float | None,
    ) -> _Held:
        system, T = self._system, self._problem.final_time
        march, record = self._march(control, length, newton)
        times, distances = march.times[:-1], [system.size(march.deviations[0])]
        states, peak, size = [], 0.0, system.size(march.states[0])
        for n, time in enumerate(times[1:]):
            progress.report(f"step {n + 1} of {len(times) - 1}")
            deviations = march.advance()
            distances.append(system.size(deviations[0]))
            if record:
                record.add(float(time), march.whole_states[0])
            if is_compared := abs(compared - time).min() < MARGIN * length:
                states.append(deviations[0])
                size = max(size, system.size(march.whole_states[0] - deviations[0]))
            if is_compared or (within and time > T):
                peak = max(peak, float(peaks(system.states, deviations)[0]))
        march.destroy()
        ends = states[-1], size, march.blow_ups[0], march.drives[0], record
        run = Run(times, np.array(distances), *ends)
        return _Held(
            run,
            len(nodes_until(T, length)) - 1,
            int(np.searchsorted(times, T)),
            peak,
            np.array(states),
        )

    def _judged(
        self,
        control: SampledControl,
        fine: _Held,
        coarse: _Held,
        free: Estimate,
        tolerance: float,
        within: float | None,
        phase: bool = True,
    ) -> VerificationReport:
        """Return the report on the run until T, with the worst of the hold in the place of T.

        The error is that of the state if its `phase` counts, and else that of its size alone.
        """
        system, run, arrival = self._system, fine.run, fine.arrival
        differences = fine.states - coarse.states
        until_T = np.append(run.distances[:arrival], run.distances[arrival:].max())
        error = abs(until_T[-1] - coarse.run.distances[coarse.arrival :].max())
        peak_error = abs(fine.peak - coarse.peak)
        if phase:
            error = system.norms(differences).max()
            peak_error = peaks(system.states, differences).max()
        ours, theirs = run.record, coarse.run.record
        controlled = Estimate(
            replace(run, times=run.times[: arrival + 1], distances=until_T),
            fine.steps,
            float(error),
            excess_error=abs(ours.excess - theirs.excess) if ours and theirs else 0.0,
        )
        report = self._report([controlled], free, None if within else tolerance)
        round_off = controlled.round_off / math.sqrt(self.volume)
        hold = np.full(len(run.times) - arrival - 1, np.nan)
        return replace(
            report,
            times=run.times,
            controlled_curve=run.distances,
            uncontrolled_curve=np.append(report.uncontrolled_curve, hold),
            within=within,
            largest_deviation=fine.peak,
            _peak_floor=ErrorFloor(float(peak_error), round_off, 0.0),
            _extremes=self._extremes(
                control, controlled._replace(run=run), self.slack(tolerance, within)
            ),
            _index_of_T=arrival,
        )


def _is_settled(report: VerificationReport) -> bool:
    """Whether more steps would not change the verdict."""
    if not math.isfinite(report.controlled):  # Too long a step may be the cause.
        return report.steps >= CAUTIOUS_STEPS
    return report.verdict != "inconclusive" or lasting_obstacle(report) is not None
