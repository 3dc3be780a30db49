"""The search for a predictive controller whose loop passes its replay in every case."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdctrl.controller.arguments import amplitude_bounds
from fdctrl.controller.design.advice import PLACEMENT, TOO_DIFFERENT
from fdctrl.controller.design.causes import defeat_by
from fdctrl.controller.design.choice import LEAST_MARGIN
from fdctrl.controller.goals import plant_goal, stated_goal
from fdctrl.controller.predictive.causes import cause_in_rehearsal
from fdctrl.controller.predictive.controller import PredictiveController
from fdctrl.controller.predictive.dense_plant import Survey
from fdctrl.controller.predictive.design import LONGEST, PredictiveDesign, designed
from fdctrl.controller.predictive.duties import Duty
from fdctrl.controller.predictive.errands import Errand
from fdctrl.controller.predictive.terms import Terms
from fdctrl.controller.safety.guard import guarded
from fdctrl.controller.search import NO_INITIAL_DISTANCE, fault_in
from fdctrl.dynamics.probes import Probe, probe_names
from fdctrl.dynamics.program import Program
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.parallel import on_root
from fdctrl.numerics.support.warn import warn
from fdctrl.results.assessment import broken_bound, defeating_case, miss_with_noise, target_drift
from fdctrl.results.report import case_outcomes
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.cases import CaseReplay
from fdctrl.verification.replay.step_control import SEARCH
from fdctrl.verification.search import FIRST_DEGREE, TARGET_DRIFTS, Attempt, Search

_LEAST_RATE = 3.0  # However loose the tolerance is, the loop is to decay at this rate, times 1/T.
_CAUTIOUS_SHARE = 0.4  # After a failed replay, the design aims at this share of the distance.
_MOST_WIDENINGS = 2  # The room inside the state's bounds is widened at most so many times.


class _Revision(NamedTuple):
    """The parameters of one attempt, which earlier replays have corrected.

    Attributes:
        degree: the degree of the elements from which the small models are made.
        share: the share of the allowed distance at which the design aims.
        clearances: by how much the replays have found the state nearer to its bounds than the
            small models did.
        prolonged: the number of each errand whose time is doubled, once for each doubling.
    """

    degree: int = FIRST_DEGREE
    share: float = 1.0
    clearances: tuple[float, ...] = ()
    prolonged: tuple[int, ...] = ()


class PredictiveSearch(Search[PredictiveController]):
    sought = "predictive controller"

    def __init__(
        self,
        duties: Sequence[Duty],
        requirement: Requirement,
        probes: Sequence[Probe],
        period: float,
        safe: np.ndarray | None,
    ) -> None:
        # The first case of each plant that has a constant set-point sets its allowed distance.
        firsts = [duty.cases(duty.errands[: 1 + duty.case.plant.has_profile]) for duty in duties]
        super().__init__(duties[0].case.plant, requirement, sum(firsts, []))
        assert self.cases
        self._duties = duties
        self._probes = probes
        self._safe = safe
        self._comm = self.problem.mesh.comm
        goal = stated_goal(self, period)
        rate = max(goal.rate, _LEAST_RATE / goal.final_time)
        replays = [self.cases.replays[cases[-1]] for cases in firsts]
        self._goals = [plant_goal(replace(goal, rate=rate), replay) for replay in replays]
        self._excursions = [
            self.cases.replays[duty.case].spaces.coarsest.profile.excursion
            if duty.case.plant.has_profile
            else 0.0
            for duty in duties
        ]
        self._is_linear = all(duty.case.plant.model.linear for duty in duties)
        self._surveys: list[Survey] = []
        self._degree = 0
        self._designs = dict[_Revision, PredictiveDesign | None]()

    @property
    def has_no_initial_distance(self) -> bool:
        return super().has_no_initial_distance and not self.problem.has_profile

    def find(self) -> PredictiveController:
        controller = super().find()
        for caution in self._surveys[0].hidden.cautions():
            warn(caution)
        plan = next(each.plan for each in self.attempts if each.solution is controller)
        if (margin := self._design(plan).candidate.margin) < LEAST_MARGIN:
            warn(
                f"The controller's disk margin is only {margin:.2g}, so a small error of the model "
                "may make the loop unstable. Raise the final time, shorten the period, use probes "
                f"with less lag or delay, or add or move a probe or an actuator. {PLACEMENT}"
            )
        return controller

    def first_plan(self) -> _Revision | Failure:
        if self.has_no_initial_distance:
            return NO_INITIAL_DISTANCE
        self._survey(FIRST_DEGREE)
        own, *others = (survey.obstacle() for survey in self._surveys)
        reasons = {f"plants[{k}]": each.message for k, each in enumerate(others) if each}
        if own or reasons:
            return own or defeat_by(reasons)
        if self._surveys[0].goal.is_blind_until_T:
            message = "The probes' delay is too long, as no reading arrives by the final time."
            return Failure("sensing", f"{message} Shorten the delay, or raise the final time.")
        return self._end_out_of_reach() or _Revision()

    def attempt(self, plan: _Revision) -> Attempt[PredictiveController] | Failure:
        self._survey(plan.degree)
        key = plan._replace(prolonged=())
        if key not in self._designs:
            plants = [survey.plant for survey in self._surveys]
            arguments = plants, self._terms(), self._errands(plan.share), sum(plan.clearances)
            self._designs[key] = on_root(self._comm, lambda: designed(*arguments))
        if self._designs[key] is None:
            return self._cause_in_rehearsal()
        errands = self._timed_errands(plan)
        cases = [case for duty in self._duties for case in duty.cases(errands)]
        names = tuple(probe_names(self._probes)), tuple(self.problem.span.labels)
        program = Program(self._goals[0].period, self._design(plan).law, *names)
        noise = self.requirement.noise
        controller = PredictiveController(self.problem, plan.degree, program, self._probes, noise)
        controller._errands = errands
        controller._plants = [duty.case.plant for duty in self._duties[1:]]
        controller = guarded(controller, self._safe, cases, self.requirement.within)
        self.cases = CaseReplay(cases, self.requirement, SEARCH, self.replay)
        with progress.task(f"replaying a predictive controller of order {controller.order}"):
            return self.judged(plan, controller)

    def is_final(self, attempt: Attempt[PredictiveController]) -> bool:
        """A pass gets another try if it uses the bounds' slack, or misses with the noise."""
        is_too_noisy = miss_with_noise(attempt.report) > 1 and self._may_aim_lower(attempt.plan)
        return attempt.report.passed and not (is_too_noisy or self._further_clearance(attempt))

    def rank(self, attempt: Attempt[PredictiveController]) -> tuple[bool, float]:
        """Of the attempts that pass, the last is the best, as it has mended the others' flaws."""
        if attempt.report.passed:
            return False, -next(k for k, each in enumerate(self.attempts) if each is attempt)
        return super().rank(attempt)

    def improved(self, attempt: Attempt[PredictiveController]) -> _Revision | Failure:
        plan: _Revision = attempt.plan
        is_rehearsed = plan.share < 1 or self._design(plan).candidate.passes
        if self._is_linear and not (is_rehearsed or attempt.report.passed):
            return self._cause_in_rehearsal()
        if fault := fault_in(attempt):
            return fault
        if clearance := self._further_clearance(attempt):
            return plan._replace(clearances=(*plan.clearances, clearance))
        if not attempt.report.passed:
            number = list(case_outcomes(attempt.report)).index(self._defeat(attempt))
            errand = attempt.solution._errands[number]
            longest = LONGEST * self._duties[errand.plant].stated.arrival
            if errand.may_take_longer and not self._is_linear and 2 * errand.arrival <= longest:
                return plan._replace(prolonged=(*plan.prolonged, number))
        if self._may_aim_lower(plan):
            return plan._replace(share=_CAUTIOUS_SHARE, prolonged=())
        if self._is_linear and plan.degree == FIRST_DEGREE and not attempt.report.passed:
            return plan._replace(degree=self.higher_degree(plan.degree), share=1.0)
        return self._cause_of_failed_replay(attempt)

    def _survey(self, degree: int) -> None:
        """Make the small models from the elements of this degree, unless that has been done."""
        if degree != self._degree:
            self._degree = degree
            self._surveys = [
                Survey(duty.holders, duty.base, self._probes, goal, degree, is_loaded=k > 0)
                for k, (duty, goal) in enumerate(zip(self._duties, self._goals, strict=True))
            ]

    def _design(self, plan: _Revision) -> PredictiveDesign:
        design = self._designs[plan._replace(prolonged=())]
        assert design
        return design

    def _terms(self) -> Terms:
        problem = self.problem
        goal = self._goals[0]
        limits = problem.limits
        lower, upper = amplitude_bounds(problem)
        rates = np.full_like(lower, math.inf) if limits.rate is None else limits.rate
        allowed = goal.allowed * goal.unit_norm if goal.pointwise else goal.allowed
        return Terms(
            period=goal.period,
            final_time=goal.final_time,
            rate=goal.rate,
            distance=max(self._surveys[0].plant.widest_distance, allowed),
            pointwise=goal.pointwise,
            noise=goal.noise,
            set_point=self._duties[0].base,
            lower=lower,
            upper=upper,
            step_limit=goal.period * rates,
            total_limit=math.inf if limits.total is None else limits.total,
            rest=problem.amplitudes_before,
        )

    def _errands(self, share: float = 1.0) -> list[Errand]:
        """Return all the errands, each with this share of what its replay will allow."""
        errands = []
        requirement = self.requirement
        for duty, survey, excursion in zip(
            self._duties, self._surveys, self._excursions, strict=True
        ):
            plant = survey.plant
            stated_distance = plant.distance_between(None, duty.base)
            for errand in duty.errands:
                scale = 1.0
                if stated_distance and not requirement.within:
                    scale = max(
                        plant.distance_between(errand.start, errand.goal) / stated_distance, 1
                    )
                allowed = scale * survey.goal.allowed
                if errand.profile:
                    allowed = requirement.within or requirement.goal * excursion
                errands.append(errand._replace(allowed=share * allowed, slack=survey.goal.slack))
        return errands

    def _timed_errands(self, plan: _Revision) -> list[Errand]:
        errands = list(self._design(plan).errands)
        for k in plan.prolonged:
            errands[k] = errands[k]._replace(arrival=2 * errands[k].arrival - errands[k].switch)
        return errands

    def _end_out_of_reach(self) -> Failure | None:
        """Return the failure, if a plant cannot be held at an end of `set_points`."""
        for duty, goal in zip(self._duties, self._goals, strict=True):
            allowed = goal.allowed if goal.pointwise else goal.allowed / goal.unit_norm
            for end in duty.further_ends:
                shortfall = duty.holder(end).computed.shortfall
                if shortfall and shortfall.exceeds(allowed):
                    return Failure(
                        "bounds",
                        f"The actuators cannot hold {duty.case.label} at the set-point {end:g}: "
                        f"{shortfall.limits} keep it {shortfall.bounded.mean:.3g} away. Narrow "
                        f"`set_points`, or widen {shortfall.limits}.",
                    )
        for duty, survey in zip(self._duties, self._surveys, strict=True):
            for end in duty.ends:
                if (violation := survey.plant.violation_at(end)) > survey.goal.slack:
                    return Failure(
                        "state_bounds",
                        f"At the set-point {end:g}, the held state of {duty.case.label} is outside "
                        f"its bounds by {violation:.3g}: narrow `set_points`, or widen "
                        "state_bounds.",
                    )
        return None

    def _may_aim_lower(self, plan: _Revision) -> bool:
        """Whether the cautious share would ask for more than the last design has achieved."""
        is_near = max(self._design(plan).candidate.misses) > _CAUTIOUS_SHARE
        return plan.share > _CAUTIOUS_SHARE and (is_near or not self._is_linear)

    def _further_clearance(self, attempt: Attempt[PredictiveController]) -> float:
        """Return by how much more the design should stay inside the state's bounds, or 0."""
        candidate = self._design(attempt.plan).candidate
        outcomes = case_outcomes(attempt.report).values()
        checks = [each.extremes.check for each in outcomes if each.extremes and each.extremes.slack]
        worst = max(checks, key=lambda check: check.greatest, default=None)
        if worst is None or len(attempt.plan.clearances) >= _MOST_WIDENINGS:
            return 0.0
        rehearsed = candidate.violation * worst.limit
        # More room does not help where the start or a held state lies on the bound.
        is_avoidable = worst.greatest > (0.0 if rehearsed < 0 else worst.limit)
        return worst.greatest - rehearsed if is_avoidable and worst.greatest < math.inf else 0.0

    def _defeat(self, attempt: Attempt[PredictiveController]) -> str:
        return defeating_case(attempt.report) or self._duties[0].case.label

    def _cause_in_rehearsal(self) -> Failure:
        progress.report("finding out why no controller passes", always=True)
        arguments = [survey.plant for survey in self._surveys], self._terms(), self._errands()
        own = self._surveys[0]
        cause = on_root(self._comm, lambda: cause_in_rehearsal(*arguments))
        return cause or own.long_period() or self._far_from_profile() or own.hidden.weakest_link()

    def _far_from_profile(self) -> Failure | None:
        if not self.problem.has_profile:
            return None
        return Failure(
            "actuation",
            "The actuators cannot keep the state so near the profile. Allow a greater distance, "
            "slow the profile down, or add or move an actuator. With `within`, find_control says "
            "how near any schedule can come.",
        )

    def _cause_of_failed_replay(self, attempt: Attempt[PredictiveController]) -> Failure:
        if target_drift(attempt.report) > 1:
            return TARGET_DRIFTS
        if breach := broken_bound(attempt.report):
            return Failure("state_bounds", f"{breach} Widen state_bounds, or refine the mesh.")
        label = self._defeat(attempt)
        outcome = case_outcomes(attempt.report)[label]
        errand = attempt.solution._errands[list(case_outcomes(attempt.report)).index(label)]
        if outcome.verdict == "failed" and errand.plant:
            return defeat_by({self._duties[errand.plant].case.label: TOO_DIFFERENT})
        if outcome.verdict == "failed" and not self._is_linear:
            return Failure(
                "nonlinearity",
                "The controller plans with the equation linearised about the target, and no design "
                "brought the equation itself near enough. Allow a greater distance, raise the "
                "final time, narrow `set_points`, or add or move a probe.",
            )
        if outcome.verdict == "failed" and outcome.profile and (cause := self._far_from_profile()):
            return cause
        return Failure(
            "resolution",
            "The controllers pass on the problem's mesh, but not on a finer one: refine the mesh, "
            "above all near the actuators and the probes.",
        )
