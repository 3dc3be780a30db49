"""States the `Goal` of a design, from what the replay of a problem or of a plant will allow."""

import math
from dataclasses import replace

import numpy as np

from fdctrl.controller.arguments import amplitude_bounds
from fdctrl.controller.design.goal import Goal
from fdctrl.numerics.support.arguments import LOOSE
from fdctrl.verification.replay.replay import Replay
from fdctrl.verification.search import FIRST_DEGREE, Search


def stated_goal(search: Search, period: float, *, integral: bool = False) -> Goal:
    """Return the goal for the problem of this search."""
    final_time = search.problem.final_time
    reduction = search.allowed / search.start if search.allowed else LOOSE
    return _goal(search.replay, period, max(-math.log(reduction), 1.0) / final_time, integral)


def plant_goal(goal: Goal, replay: Replay) -> Goal:
    """Return the goal for the plant of this replay, given the problem's `goal`."""
    rate = goal.rate * goal.final_time / replay.problem.final_time
    own = _goal(replay, goal.period, rate, goal.integral)
    shift = goal.holding - own.holding  # The controller keeps the problem's bounds.
    return replace(own, lower=goal.lower + shift, upper=goal.upper + shift)


def _goal(replay: Replay, period: float, rate: float, integral: bool) -> Goal:
    problem = replay.problem
    requirement = replay.requirement
    space = replay.spaces.coarsest
    free = replay.uncontrolled()
    holding = problem.holding(FIRST_DEGREE)
    lower, upper = amplitude_bounds(problem)
    initial_peak = replay.reference_space(space).initial_peak or space.initial_peak
    return Goal(
        final_time=problem.final_time,
        period=period,
        allowed=requirement.allowed(free.start, free.denominator or free.start),
        pointwise=bool(requirement.within),
        rate=rate,
        lower=lower - holding,
        upper=upper - holding,
        holding=holding,
        noise=np.array(requirement.noise),
        integral=integral,
        slack=requirement.slack(initial_peak) if problem.state_data else 0.0,
        unit_norm=math.sqrt(space.system.volume),
    )
