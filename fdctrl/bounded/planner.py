"""The best bounded schedule for a problem, on models that are improved until the answer settles."""

import math

import numpy as np

from fdctrl.bounded.chooser import Chooser, confirms
from fdctrl.bounded.gauss_newton import GaussNewton
from fdctrl.bounded.programme import Plan
from fdctrl.bounded.schedule import Schedule
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import largest

_MOST_ROUNDS = 25
# Finer nodes are taken if they lower the norm, a miss that fails, or the least time, by this much.
_GAIN_IN_NORM = 1.07
_GAIN_IN_MISS = 1.08
_GAIN_IN_TIME = 1.01
_COST_OF_THE_MARGIN = 1.08  # Aiming below the tolerance may raise the norm by this factor.
_HIGHEST_AIM = 0.995
_SAMPLES_AT_ONCE = 16


class Planner:
    """Grows the basis, refines the nodes in time and adjusts the aim, until none of them matters.

    Attributes:
        settled: whether a better model has confirmed the last plan.
        unlimited_miss: the miss of the last plan that ignored the bounds on the state.
    """

    def __init__(self, chooser: Chooser) -> None:
        self.chooser = chooser
        self._reduction = chooser.reduction
        self.iteration = None if chooser.reduction.exact else GaussNewton(chooser)
        self.settled = False
        self.unlimited_miss = math.inf
        self._last: Plan | None = None

    def plan(self) -> Plan:
        """Return the plan of least norm that reaches the aim or, if none does, the nearest.

        A later call plans again for the chooser's aim and limits as they are then.
        """
        if self._last is not None:
            return self._final_plan()
        plan = self._on_the_frozen_model()
        while self._finer_nodes_pay(plan):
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
            is_worse = plan.miss > 1 > unlimited.miss or plan.norm > _GAIN_IN_NORM * unlimited.norm
            while is_worse and not self.iteration and self._finer_nodes_pay(plan):
                plan = self._final_plan()
        while self._margin_is_costly(plan):
            plan = self._final_plan()
        return self._calmer(plan) or plan

    def _calmer(self, plan: Plan) -> Plan | None:
        """Return a plan that rests just before T, if its norm is hardly above the least.

        Fast modes have then died out by T, so its replay needs a quarter of the steps.
        """
        chooser = self.chooser
        present = self.chooser.resolution
        is_plain = not (chooser.fastest or chooser.limits or self.iteration or present.level)
        if not (
            is_plain and self.settled and plan.miss < 1 and self._reduction.problem.span.shapes
        ):
            return None
        least = chooser.programme(chooser.time).least_norm(1.0)
        chooser.resolution = present._replace(calm=True)
        try:
            calm = chooser.programme(chooser.time).least_norm(chooser.aim)
            if not (least and calm and calm.norm < _COST_OF_THE_MARGIN * least.norm):
                return None
            change = self._grow(calm.schedule)[0]
            judged = chooser.judged(calm)
            return judged if confirms(judged, calm) and change <= 0.5 else None
        finally:
            chooser.resolution = present

    def _final_plan(self) -> Plan:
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
            change = self._grow(plan.schedule)[0]
            judged = self.chooser.judged(plan)
            self.settled = confirms(judged, plan) and change <= max(0.5, plan.miss / 20)
            if self.settled or self._reduction.is_full:
                break
        return judged

    def _grow(self, schedule: Schedule) -> tuple[float, np.ndarray]:
        """Grow the basis. Return the change at T, as a miss, and the changes of all the states."""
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
        """Grow the basis until no error of its own could seem to break the state's bounds."""
        assert self.chooser.limits is not None
        for _ in range(_MOST_ROUNDS):
            changes = self._grow(schedule)[1]
            points = self._reduction.points
            parts = np.array_split(changes, len(changes) // _SAMPLES_AT_ONCE)
            error = largest(points.comm, [abs(points.basis @ x.T).max(initial=0) for x in parts])
            if error <= 3 * self.chooser.limits.watch.unit or self._reduction.is_full:
                return

    def _finer_nodes_pay(self, plan: Plan) -> bool:
        """Move to the next resolution in time, if that makes a clearly better plan."""
        chooser = self.chooser
        coarse = self.chooser.resolution
        time = plan.schedule.final_time
        is_sharp = not plan.norm or _GAIN_IN_MISS * plan.floor > max(plan.miss, _GAIN_IN_MISS)
        if coarse.level == self._reduction.unknowns.finest or is_sharp:
            return False
        is_far = plan.miss > _GAIN_IN_MISS**2 and bool(self._reduction.problem.span.shapes)
        if is_far and self._coarser_nodes_do_as_well(plan):
            return False
        chooser.resolution = coarse._replace(level=coarse.level + 1)
        if plan.miss > 1:
            miss = chooser.programme(time).nearest().miss
            pays = miss < 1 or _GAIN_IN_MISS * miss < plan.miss
        elif chooser.fastest:
            pays = chooser.gauge(time / _GAIN_IN_TIME) <= chooser.aim
        else:
            finer = chooser.programme(time).least_norm(max(chooser.aim, plan.miss))
            pays = finer is not None and _GAIN_IN_NORM * finer.norm < plan.norm
        chooser.resolution = chooser.resolution if pays else coarse
        return pays

    def _coarser_nodes_do_as_well(self, plan: Plan) -> bool:
        """If so, finer ones would gain still less. For actuators, this is the far cheaper test."""
        chooser = self.chooser
        present = self.chooser.resolution
        chooser.resolution = present._replace(level=present.level - 1)
        miss = chooser.programme(plan.schedule.final_time).nearest().miss
        chooser.resolution = present
        return miss < _GAIN_IN_MISS**2 * plan.miss

    def _margin_is_costly(self, plan: Plan) -> bool:
        """Raise the aim, if the norm is far above the least that just meets the tolerance."""
        chooser = self.chooser
        if chooser.fastest or plan.miss > 1 or chooser.aim >= _HIGHEST_AIM or not self.settled:
            return False
        least = chooser.programme(chooser.time).least_norm(1.0)
        if least is None or plan.norm <= _COST_OF_THE_MARGIN * least.norm or plan.miss < 0.5:
            return False
        share = (_COST_OF_THE_MARGIN - 1) * least.norm / (plan.norm - least.norm)
        chooser.aim = min(1 - 0.8 * share * (1 - chooser.aim), _HIGHEST_AIM)
        return True
