"""One cheap run of a design on a nonlinear equation, by which the designer picks among many."""

import math
from dataclasses import replace

import numpy as np

from fdctrl.controller.design.goal import Goal
from fdctrl.dynamics.sampled import MARGIN, SampledControl
from fdctrl.dynamics.stepping.newton import NewtonAccuracy
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import TimeStepError
from fdctrl.verification.replay.replay import Replay
from fdctrl.verification.replay.runs import Solves
from fdctrl.verification.replay.timeline import FEWEST_STEPS, StepPlan

_ROUGH_SOLVES = Solves(NewtonAccuracy(of_increment=1e-3, of_prediction_error=0.02))
# A run has stalled if, after T/2, its distance is still above this share of its greatest so far.
_STALLED = 0.75


@np.errstate(over="ignore", invalid="ignore")
def trial_miss(
    replay: Replay, control: SampledControl, goal: Goal, is_unstable: bool, multiple: float
) -> float:
    """Return the greatest distance from T on, as a multiple of the allowed distance.

    If the violation of the state's bounds is a greater multiple of the slack, that is returned.

    The run starts from this `multiple` of the initial deviation. It is on the control's own space,
    and its readings have the goal's noise. The run ends as soon as it has failed, or feedback
    alone has stalled on the way to a target that `is_unstable`. The last distance then counts.
    """
    space = replay.spaces.for_degree(control.degree)[0]
    step_plan = StepPlan.of(control, replay.problem, replay.requirement, 2 * FEWEST_STEPS)
    start = space.controlled(control.with_noise(goal.noise), points=1)
    start = replace(start, state=start.state + (multiple - 1) * space.initial_deviation)
    march = space.march(step_plan.timeline, step_plan.steps // 2, [start], _ROUGH_SOLVES)
    record = start.new_record()
    measure = space.system.peak if goal.pointwise else space.system.size
    may_stall = is_unstable and not control.program.law.last_step
    T = goal.final_time
    miss = 0.0
    greatest = 0.0
    try:
        for step in march.plan:
            progress.report(f"trying a design, t = {step.end:.3g}")
            distance = measure(march.advance()[0])
            if not math.isfinite(distance):
                return math.inf
            greatest = max(greatest, distance)
            if record:
                record.add(step.end, march.whole_states[0])
            is_far = distance > max(_STALLED * greatest, goal.allowed)
            is_stalled = may_stall and step.end > T / 2 and is_far
            if step.end > T - MARGIN * step.length or is_stalled:
                miss = max(miss, distance / goal.allowed)
            if miss > 1:
                break
    except TimeStepError:
        return math.inf
    finally:
        march.destroy()
    if record and goal.slack:
        return max(miss, record.violation / goal.slack)
    return miss
