"""The best bounded schedule for a problem, on models that are improved until the answer settles."""

import math

import numpy as np

from fdctrl.bounded.chooser import Chooser, confirms
from fdctrl.bounded.gauss_newton import GaussNewton
from fdctrl.bounded.margin import Margin
from fdctrl.bounded.points import Points
from fdctrl.bounded.programme import Plan
from fdctrl.bounded.schedule import Schedule
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import largest

_MOST_ROUNDS = 25  # The basis grows at most this many times in one loop.
# Finer nodes are taken if they lower the norm, a miss above 1, or the least time by these factors.
_GAIN_IN_NORM = 1.07
_GAIN_IN_MISS = 1.08
_GAIN_IN_TIME = 1.01
# All further refinements together gain at most about as much as this many of the next one. That,
# and the cost of the margin, may raise the norm by the second factor.
_FURTHER_GAINS = 3
_RISE_IN_NORM = 1.2
# The basis is large enough once its growth moves the final state by at most this fraction of the
# allowed distance, or by less if the aim has been raised.
_SETTLED_CHANGE = 0.5
_SETTLED_RELATIVE_CHANGE = 0.05  # A move by this fraction of the final distance is accepted too.
# If the state has bounds, the growth must change no value by more than this many negligible
# violations.
_SETTLED_POINTWISE_CHANGE = 3
_SAMPLES_AT_ONCE = 16  # This limits the memory of the states that are expanded on the mesh.


class Planner:
    """Grows the basis, refines the nodes in time and adjusts the aim, until the plan settles.

    The first plans ignore the bounds on the state, and use the *frozen* model, which is the
    linearisation about the target at t = 0. The state's bounds and any nonlinearity come
    afterwards.

    Attributes:
        chooser: holds the present model and the aim, and solves the programmes.
        iteration: the Gauss–Newton iteration, or None if the frozen model describes the equation.
        margin: measures what the aim costs, and raises it.
        settled: whether a better model has confirmed the last plan.
        nodes_suffice: False if finer nodes than the finest might come clearly nearer the target.
        unlimited_miss: the miss of the last plan that ignored the bounds on the state.
    """

    def __init__(self, chooser: Chooser) -> None:
        self.chooser = chooser
        self._reduction = chooser.reduction
        self.iteration = None if chooser.reduction.exact else GaussNewton(chooser)
        self._has_actuators = bool(chooser.reduction.problem.span.shapes)
        self.margin = Margin(chooser)
        self.settled = False
        self.nodes_suffice = True
        self.unlimited_miss = math.inf
        self._last: Plan | None = None
        self._declined_gain = 1.0  # The gain in norm of the finer nodes that were last declined.

    def plan(self) -> Plan:
        """Return the plan of least norm that reaches the aim or, if none does, the nearest.

        A later call keeps the basis and the nodes, and plans again for the chooser's present aim
        and limits.
        """
        if self._last is not None:
            return self._final_plan()
        plan = self._on_the_frozen_model()
        while self._refine_nodes_if_it_pays(plan) or self.chooser.sample_more_closely(plan):
            plan = self._on_the_frozen_model()
        self.unlimited_miss = plan.miss
        self._last = plan
        if self.chooser.limits:
            self.chooser.watching = True
            self._resolve_the_whole_run(plan.schedule)
        if self.chooser.limits or self.iteration:
            unlimited = plan
            plan = self._final_plan()
            # Limits that make a plan much worse may call for finer nodes than it needed before.
            is_further = plan.miss > 1 and (
                unlimited.miss < 1 or plan.miss > _GAIN_IN_MISS * unlimited.miss
            )
            is_larger = plan.norm > _GAIN_IN_NORM * unlimited.norm
            is_later = plan.schedule.final_time > _GAIN_IN_NORM * unlimited.schedule.final_time
            if is_further or is_larger or is_later or self._breaks_the_limits(plan):
                plan = self._on_finer_nodes(plan)
        first_aim = self.chooser.aim
        plan = self._with_an_affordable_margin(plan)
        if self.chooser.aim > first_aim or self._declined_gain > self._least_gain_in_norm(plan):
            finer = self._on_finer_nodes(plan)
            plan = plan if finer is plan else self._with_an_affordable_margin(finer)
        return self._ending_at_rest(plan) or plan

    def _with_an_affordable_margin(self, plan: Plan) -> Plan:
        while self.settled and self.margin.raise_aim_if_it_pays(plan):
            plan = self._final_plan()
        return plan

    def _on_finer_nodes(self, plan: Plan) -> Plan:
        """Refine the nodes while that pays. The model of a Gauss–Newton step keeps its nodes."""
        while self.iteration is None and self._refine_nodes_if_it_pays(plan):
            plan = self._final_plan()
        return plan

    def _least_gain_in_norm(self, plan: Plan) -> float:
        """Return the factor by which finer nodes must lower the norm, to be worth their cost."""
        if not self.margin.price:
            return _GAIN_IN_NORM
        cost = min(self.margin.cost(plan), self.margin.budget.planned)
        return (_RISE_IN_NORM / (1 + cost)) ** (1 / _FURTHER_GAINS)

    def _breaks_the_limits(self, plan: Plan) -> bool:
        limits = self.chooser.limits
        return limits is not None and limits.outside(plan.violation) > limits.slack

    def _ending_at_rest(self, plan: Plan) -> Plan | None:
        """Return a plan that is zero just before T, or None if that would cost too much norm.

        The fast modes of such a plan have died out by T, so its replay needs a quarter of the
        steps. It is tried only for actuators, in the simplest kind of problem.
        """
        chooser = self.chooser
        present = chooser.grid
        has_rate_limit = self._reduction.problem.limits.rate is not None
        complications = chooser.fastest, chooser.critical, self.iteration, has_rate_limit
        if any(complications) or present.level > 0 or not self._has_actuators:
            return None
        if not (self.settled and plan.miss < 1):
            return None
        least_norm = self.margin.least_norm(plan)
        chooser.grid = present._replace(ends_at_rest=True)
        try:
            resting = chooser.programme(chooser.time).least_norm(chooser.aim)
            if resting is None or not resting.is_least:
                return None
            is_cheap = resting.norm < (1 + self.margin.budget.planned) * least_norm
            if not is_cheap:
                return None
            change, _ = self._grow(resting.schedule)
            judged = chooser.judged(resting)
            return judged if confirms(judged, resting) and change <= _SETTLED_CHANGE else None
        finally:
            chooser.grid = present

    def _final_plan(self) -> Plan:
        """Plan for the whole problem, with its bounds on the state and any nonlinearity."""
        assert self._last is not None
        if self.iteration:
            self._last, self.settled = self.iteration.solve(self._last)
        else:
            self._last = self._on_the_frozen_model()
        return self._last

    def _on_the_frozen_model(self) -> Plan:
        """Plan and grow the basis in turn, until the larger basis confirms the plan."""
        for _ in range(_MOST_ROUNDS):
            plan = self.chooser.best()
            progress.report(f"{len(self._reduction)} vectors, miss {plan.miss:.2g}", always=True)
            change, _ = self._grow(plan.schedule)
            judged = self.chooser.judged(plan)
            accepted_change = max(
                _SETTLED_CHANGE * self.chooser.precision, _SETTLED_RELATIVE_CHANGE * plan.miss
            )
            self.settled = confirms(judged, plan) and change <= accepted_change
            if self.settled or self._reduction.is_full:
                break
        return judged

    def _grow(self, schedule: Schedule) -> tuple[float, np.ndarray]:
        """Grow the basis to suit a schedule, and return how much that changes the predicted run.

        The results are the change of the final state, as a multiple of the allowed distance, and
        the changes of the model's states at all the samples. For a profile, the first result is the
        largest change of the gap from it, at any time.
        """
        chooser = self.chooser
        values = schedule.values
        response = chooser.response(schedule.times)
        before = response.states(values)
        self._reduction.grow(response, values)
        chooser.model = self._reduction.frozen
        response = chooser.response(schedule.times)
        changes = response.states(values)
        changes[:, : before.shape[1]] -= before
        if profile := chooser.profile:
            return _largest_value(
                profile.own(self._reduction.points), changes
            ) / profile.unit, changes
        change = float(np.linalg.norm(chooser.model.norm @ changes[-1]))
        return change / chooser.allowed(response), changes

    def _resolve_the_whole_run(self, schedule: Schedule) -> None:
        """Grow the basis until its error at any point and time is too small to seem a violation."""
        assert self.chooser.limits is not None
        for _ in range(_MOST_ROUNDS):
            _, changes = self._grow(schedule)
            error = _largest_value(self._reduction.points, changes)
            is_resolved = error <= _SETTLED_POINTWISE_CHANGE * self.chooser.limits.watch.unit
            if is_resolved or self._reduction.is_full:
                return

    def _refine_nodes_if_it_pays(self, plan: Plan) -> bool:
        """Move to the next finer grid if that gives a clearly better plan. Return True if so."""
        chooser = self.chooser
        coarse = chooser.grid
        time = plan.schedule.final_time
        breaks_the_limits = self._breaks_the_limits(plan)
        if coarse.level >= self._reduction.unknowns.finest:
            self.nodes_suffice = plan.miss <= 1 or self._coarser_nodes_do_as_well(plan)
            return False
        if plan.norm == 0 and not breaks_the_limits:
            return False
        # A field's lower bound includes the controls that are not tapered off. If it is above 1 and
        # close to the miss, then no grid can gain much.
        is_sharp = _GAIN_IN_MISS * plan.lower_bound > max(plan.miss, _GAIN_IN_MISS)
        if is_sharp and not self._has_actuators:
            return False
        is_far = plan.miss > _GAIN_IN_MISS**2
        has_a_cheaper_test = is_far and self._has_actuators and not breaks_the_limits
        if has_a_cheaper_test and self._coarser_nodes_do_as_well(plan):
            return False
        chooser.grid = coarse._replace(level=coarse.level + 1)
        if breaks_the_limits:
            pays = _GAIN_IN_MISS**2 * chooser.programme(time).least_violation < plan.violation
        elif plan.miss > 1:
            miss = chooser.programme(time).nearest().miss
            pays = miss < 1 or _GAIN_IN_MISS * miss < plan.miss
        elif chooser.fastest:
            pays = chooser.rough_miss(time / _GAIN_IN_TIME, chooser.aim) <= chooser.aim
        else:
            finer = chooser.programme(time).least_norm(max(chooser.aim, plan.miss))
            gain = self.margin.gain_in_norm(plan, finer) if finer else 1.0
            pays = gain > self._least_gain_in_norm(plan)
            self._declined_gain = 1.0 if pays else gain
        if not pays:
            chooser.grid = coarse
        return pays

    def _coarser_nodes_do_as_well(self, plan: Plan) -> bool:
        """Return whether the next coarser grid comes almost as near to the target as `plan`.

        If it does, a finer grid would gain still less. For actuators, the programme on a coarser
        grid is far cheaper than that on a finer one.
        """
        chooser = self.chooser
        present = chooser.grid
        chooser.grid = present._replace(level=present.level - 1)
        miss = chooser.programme(plan.schedule.final_time).nearest().miss
        chooser.grid = present
        return miss < _GAIN_IN_MISS**2 * plan.miss


def _largest_value(points: Points, states: np.ndarray) -> float:
    """Return the largest absolute value that any of a model's `states` has at the points."""
    parts = np.array_split(states, len(states) // _SAMPLES_AT_ONCE)
    return largest(points.comm, [abs(points.basis @ x.T).max(initial=0) for x in parts])
