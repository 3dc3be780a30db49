"""The best bounded schedule for a problem, on models that are improved until the answer settles."""

import math

import numpy as np

from fdctrl.bounded.chooser import Chooser, confirms
from fdctrl.bounded.gauss_newton import GaussNewton
from fdctrl.bounded.programme import Plan
from fdctrl.bounded.schedule import Schedule
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import largest

_MOST_ROUNDS = 25  # The basis grows at most this many times in one loop.
# Finer nodes are taken if they lower the norm, a miss above 1, or the least time by these factors.
_GAIN_IN_NORM = 1.07
_GAIN_IN_MISS = 1.08
_GAIN_IN_TIME = 1.01
_COST_OF_THE_MARGIN = 1.08  # Aiming at a miss below 1 may raise the norm by this factor.
_SAFETY_FACTOR = 0.8  # A new aim is chosen to use only this share of the permitted rise in norm.
_HIGHEST_AIM = 0.995
_FAR_BELOW_THE_AIM = 0.5  # A plan with a smaller miss is not held back by its aim.
# The basis is large enough once its growth moves the final state by at most this fraction of the
# allowed distance.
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
        settled: whether a better model has confirmed the last plan.
        unlimited_miss: the miss of the last plan that ignored the bounds on the state.
    """

    def __init__(self, chooser: Chooser) -> None:
        self.chooser = chooser
        self._reduction = chooser.reduction
        self.iteration = None if chooser.reduction.exact else GaussNewton(chooser)
        self._has_actuators = bool(chooser.reduction.problem.span.shapes)
        self.settled = False
        self.unlimited_miss = math.inf
        self._last: Plan | None = None

    def plan(self) -> Plan:
        """Return the plan of least norm that reaches the aim or, if none does, the nearest.

        A later call keeps the basis and the nodes, and plans again for the chooser's present aim
        and limits.
        """
        if self._last is not None:
            return self._final_plan()
        plan = self._on_the_frozen_model()
        while self._refine_nodes_if_it_pays(plan):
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
            no_longer_passes = unlimited.miss < 1 and plan.miss > 1
            is_worse = no_longer_passes or plan.norm > _GAIN_IN_NORM * unlimited.norm
            may_refine = is_worse and self.iteration is None
            while may_refine and self._refine_nodes_if_it_pays(plan):
                plan = self._final_plan()
        while self._raise_aim_if_it_pays(plan):
            plan = self._final_plan()
        return self._ending_at_rest(plan) or plan

    def _ending_at_rest(self, plan: Plan) -> Plan | None:
        """Return a plan that is zero just before T, or None if that would cost too much norm.

        The fast modes of such a plan have died out by T, so its replay needs a quarter of the
        steps. It is tried only for actuators, in the simplest kind of problem.
        """
        chooser = self.chooser
        present = chooser.grid
        complications = chooser.fastest, chooser.limits, self.iteration, present.level > 0
        if any(complications) or not self._has_actuators:
            return None
        if not (self.settled and plan.miss < 1):
            return None
        least = chooser.programme(chooser.time).least_norm(1.0)
        chooser.grid = present._replace(ends_at_rest=True)
        try:
            resting = chooser.programme(chooser.time).least_norm(chooser.aim)
            if least is None or resting is None:
                return None
            is_cheap = resting.norm < _COST_OF_THE_MARGIN * least.norm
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
            accepted_change = max(_SETTLED_CHANGE, _SETTLED_RELATIVE_CHANGE * plan.miss)
            self.settled = confirms(judged, plan) and change <= accepted_change
            if self.settled or self._reduction.is_full:
                break
        return judged

    def _grow(self, schedule: Schedule) -> tuple[float, np.ndarray]:
        """Grow the basis to suit a schedule, and return how much that changes the predicted run.

        The results are the change of the final state, as a multiple of the allowed distance, and
        the changes of the model's states at all the samples.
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
        change = float(np.linalg.norm(chooser.model.norm @ changes[-1]))
        return change / chooser.allowed(response), changes

    def _resolve_the_whole_run(self, schedule: Schedule) -> None:
        """Grow the basis until its error at any point and time is too small to seem a violation."""
        assert self.chooser.limits is not None
        for _ in range(_MOST_ROUNDS):
            _, changes = self._grow(schedule)
            points = self._reduction.points
            parts = np.array_split(changes, len(changes) // _SAMPLES_AT_ONCE)
            error = largest(points.comm, [abs(points.basis @ x.T).max(initial=0) for x in parts])
            is_resolved = error <= _SETTLED_POINTWISE_CHANGE * self.chooser.limits.watch.unit
            if is_resolved or self._reduction.is_full:
                return

    def _refine_nodes_if_it_pays(self, plan: Plan) -> bool:
        """Move to the next finer grid if that gives a clearly better plan. Return True if so."""
        chooser = self.chooser
        coarse = chooser.grid
        time = plan.schedule.final_time
        if coarse.level == self._reduction.unknowns.finest or plan.norm == 0:
            return False
        # A lower bound above 1 that is close to the miss proves that no grid can gain much.
        is_proved_nearest = _GAIN_IN_MISS * plan.lower_bound > max(plan.miss, _GAIN_IN_MISS)
        if is_proved_nearest:
            return False
        is_far = plan.miss > _GAIN_IN_MISS**2
        has_a_cheaper_test = is_far and self._has_actuators
        if has_a_cheaper_test and self._coarser_nodes_do_as_well(plan):
            return False
        chooser.grid = coarse._replace(level=coarse.level + 1)
        if plan.miss > 1:
            miss = chooser.programme(time).nearest().miss
            pays = miss < 1 or _GAIN_IN_MISS * miss < plan.miss
        elif chooser.fastest:
            pays = chooser.rough_miss(time / _GAIN_IN_TIME) <= chooser.aim
        else:
            finer = chooser.programme(time).least_norm(max(chooser.aim, plan.miss))
            pays = finer is not None and _GAIN_IN_NORM * finer.norm < plan.norm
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

    def _raise_aim_if_it_pays(self, plan: Plan) -> bool:
        """Raise the aim if its margin below 1 costs too much norm. Return True if it was raised."""
        chooser = self.chooser
        if chooser.fastest or chooser.aim >= _HIGHEST_AIM:
            return False
        if plan.miss > 1 or not self.settled:
            return False
        least = chooser.programme(chooser.time).least_norm(1.0)
        if least is None or plan.miss < _FAR_BELOW_THE_AIM:
            return False
        if plan.norm <= _COST_OF_THE_MARGIN * least.norm:
            return False
        # The extra norm is about proportional to the margin 1 − aim, so this share is affordable.
        share = (_COST_OF_THE_MARGIN - 1) * least.norm / (plan.norm - least.norm)
        chooser.aim = min(1 - _SAFETY_FACTOR * share * (1 - chooser.aim), _HIGHEST_AIM)
        return True
