"""The search for a predictive controller whose loop passes its replay in every case."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdctrl.controller.arguments import amplitude_bounds
from fdctrl.controller.design.advice import PLACEMENT
from fdctrl.controller.design.causes import defeat_by
from fdctrl.controller.design.choice import LEAST_MARGIN
from fdctrl.controller.goals import plant_goal, stated_goal
from fdctrl.controller.predictive.causes import (
    FAR_FROM_PROFILE,
    cause_in_replay,
    cause_in_trials,
    end_out_of_reach,
    worst_row,
)
from fdctrl.controller.predictive.controller import PredictiveController
from fdctrl.controller.predictive.dense_plant import HeldExamination
from fdctrl.controller.predictive.design import LONGEST, PredictiveDesign, designed
from fdctrl.controller.predictive.episodes import Episode
from fdctrl.controller.predictive.specifications import Specification
from fdctrl.controller.predictive.terms import Terms
from fdctrl.controller.safety.guard import guarded
from fdctrl.controller.search import NO_INITIAL_DISTANCE, fault_in
from fdctrl.dynamics.probes import Probe, probe_names
from fdctrl.dynamics.program import Program
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.parallel import on_root
from fdctrl.numerics.support.warn import warn
from fdctrl.results.assessment import miss_with_noise
from fdctrl.results.report import case_outcomes
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.cases import CaseReplay
from fdctrl.verification.replay.step_control import SEARCH
from fdctrl.verification.search import FIRST_DEGREE, Attempt, Search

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
        prolonged: the number of each episode whose time is doubled, once for each doubling.
    """

    degree: int = FIRST_DEGREE
    share: float = 1.0
    clearances: tuple[float, ...] = ()
    prolonged: tuple[int, ...] = ()


class PredictiveSearch(Search[PredictiveController]):
    sought = "predictive controller"

    def __init__(
        self,
        specifications: Sequence[Specification],
        requirement: Requirement,
        probes: Sequence[Probe],
        period: float,
        safe: np.ndarray | None,
    ) -> None:
        # The first case of each plant that has a constant set-point sets its allowed distance.
        firsts = [
            specification.cases(specification.episodes[: 1 + specification.case.plant.has_profile])
            for specification in specifications
        ]
        super().__init__(specifications[0].case.plant, requirement, sum(firsts, []))
        assert self.cases
        self._specifications = specifications
        self._probes = probes
        self._safe = safe
        self._comm = self.problem.mesh.comm
        goal = stated_goal(self, period)
        rate = max(goal.rate, _LEAST_RATE / goal.final_time)
        replays = [self.cases.replays[cases[-1]] for cases in firsts]
        self._goals = [plant_goal(replace(goal, rate=rate), replay) for replay in replays]
        self._profile_limits = [self._profile_limit(each) for each in specifications]
        self._is_linear = all(
            specification.case.plant.model.linear for specification in specifications
        )
        self._examined: list[HeldExamination] = []
        self._degree = 0
        self._designs = dict[_Revision, PredictiveDesign | None]()

    @property
    def has_no_initial_distance(self) -> bool:
        return super().has_no_initial_distance and not self.problem.has_profile

    def find(self) -> PredictiveController:
        controller = super().find()
        for caution in self._examined[0].hidden.cautions():
            warn(caution)
        plan = next(each.plan for each in self.attempts if each.solution is controller)
        candidate = self._design(plan).candidate
        if self._is_linear and plan.share * candidate.lasting > 1:
            warn(
                "On some plant the controller passes until 1.5 T, but later comes to rest further "
                "from the target than is allowed. Raise the tolerance, or add or move a probe or "
                f"an actuator. {PLACEMENT}"
            )
        if (margin := candidate.margin) < LEAST_MARGIN:
            warn(
                f"The controller's disk margin is only {margin:.2g}, so a small error of the model "
                "may make the loop unstable. Raise the final time, shorten the period, use probes "
                f"with less lag or delay, or add or move a probe or an actuator. {PLACEMENT}"
            )
        return controller

    def first_plan(self) -> _Revision | Failure:
        if self.has_no_initial_distance:
            return NO_INITIAL_DISTANCE
        for specification, limit in zip(self._specifications, self._profile_limits, strict=True):
            if limit < math.inf and limit <= specification.held_gap:
                return Failure(
                    "actuation",
                    f"At the end of the profile, the state that the actuators hold on "
                    f"{specification.case.label} is {specification.held_gap:.3g} from it (root "
                    f"mean square), but only {limit:.3g} is allowed. Allow a greater distance, or "
                    "narrow the SetPoint's `where`.",
                )
        self._examine(FIRST_DEGREE)
        own, *others = (examination.obstacle() for examination in self._examined)
        reasons = {f"plants[{k}]": each.message for k, each in enumerate(others) if each}
        if own or reasons:
            return own or defeat_by(reasons)
        if self._examined[0].goal.is_blind_until_T:
            message = "The probes' delay is too long, as no reading arrives by the final time."
            return Failure("sensing", f"{message} Shorten the delay, or raise the final time.")
        return end_out_of_reach(self._specifications, self._examined) or _Revision()

    def attempt(self, plan: _Revision) -> Attempt[PredictiveController] | Failure:
        self._examine(plan.degree)
        key = plan._replace(prolonged=())
        if key not in self._designs:
            plants = [examination.plant for examination in self._examined]
            arguments = plants, self._terms(), self._episodes(plan.share), sum(plan.clearances)
            self._designs[key] = on_root(self._comm, lambda: designed(*arguments))
        if self._designs[key] is None:
            return self._cause_in_trials()
        episodes = self._timed_episodes(plan)
        cases = [
            case for specification in self._specifications for case in specification.cases(episodes)
        ]
        names = tuple(probe_names(self._probes)), tuple(self.problem.span.labels)
        program = Program(self._goals[0].period, self._design(plan).law, *names)
        noise = self.requirement.noise
        controller = PredictiveController(self.problem, plan.degree, program, self._probes, noise)
        controller._episodes = episodes
        controller._plants = [
            specification.case.plant for specification in self._specifications[1:]
        ]
        controller = guarded(controller, self._safe, cases, self.requirement.within)
        assert self.cases
        self.cases = CaseReplay(cases, self.requirement, SEARCH, self.cases.replays)
        with progress.task(f"replaying a predictive controller of order {controller.order}"):
            return self.judged(plan, controller)

    def is_final(self, attempt: Attempt[PredictiveController]) -> bool:
        """A pass is not final if the state is just outside a bound, or noise makes it miss."""
        is_too_noisy = miss_with_noise(attempt.report) > 1 and self._may_aim_lower(attempt.plan)
        return attempt.report.passed and not (is_too_noisy or self._further_clearance(attempt))

    def rank(self, attempt: Attempt[PredictiveController]) -> tuple[bool, float]:
        """Of the attempts that pass, the last is the best, as it has mended the others' flaws."""
        if attempt.report.passed:
            return False, -next(k for k, each in enumerate(self.attempts) if each is attempt)
        return super().rank(attempt)

    def improved(self, attempt: Attempt[PredictiveController]) -> _Revision | Failure:
        plan: _Revision = attempt.plan
        passes_trials = plan.share < 1 or self._design(plan).candidate.passes
        if self._is_linear and not (passes_trials or attempt.report.passed):
            return self._cause_in_trials()
        if fault := fault_in(attempt):
            return fault
        if clearance := self._further_clearance(attempt):
            return plan._replace(clearances=(*plan.clearances, clearance))
        if not attempt.report.passed:
            number = worst_row(attempt.report)
            episode = attempt.solution._episodes[number]
            longest = LONGEST * self._specifications[episode.plant].stated.arrival
            if episode.may_take_longer and not self._is_linear and 2 * episode.arrival <= longest:
                return plan._replace(prolonged=(*plan.prolonged, number))
        if self._may_aim_lower(plan):
            return plan._replace(share=_CAUTIOUS_SHARE, prolonged=())
        may_refine = self._is_linear and plan.degree == FIRST_DEGREE and not attempt.report.passed
        if may_refine and (degree := self.higher_degree(plan.degree)):
            return plan._replace(degree=degree, share=1.0)
        return cause_in_replay(
            attempt.report, attempt.solution._episodes, is_linear=self._is_linear
        )

    def _examine(self, degree: int) -> None:
        """Make the small models from the elements of this degree, unless that has been done."""
        if degree != self._degree:
            self._degree = degree
            further = [
                *self._specifications[0].starting_set_points,
                *(each.first for each in self._specifications if each.ends),
            ]
            self._examined = [
                HeldExamination(
                    specification.plants_at_knots(further),
                    specification.base,
                    self._probes,
                    goal,
                    degree,
                    is_loaded=k > 0,
                )
                for k, (specification, goal) in enumerate(
                    zip(self._specifications, self._goals, strict=True)
                )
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
            distance=max(self._examined[0].plant.widest_distance, allowed),
            pointwise=goal.pointwise,
            noise=goal.noise,
            set_point=self._specifications[0].base,
            set_points=self._specifications[0].ends or (self._specifications[0].base,) * 2,
            lower=lower,
            upper=upper,
            step_limit=goal.period * rates,
            total_limit=math.inf if limits.total is None else limits.total,
            rest=problem.amplitudes_before,
        )

    def _profile_limit(self, specification: Specification) -> float:
        """Return the greatest root mean square distance from a plant's profile that can pass."""
        assert self.cases
        record = self.cases.replays[specification.case].spaces.coarsest.profile
        if record is None:
            return math.inf
        return self.requirement.within or self.requirement.goal * record.excursion

    def _episodes(self, share: float = 1.0) -> list[Episode]:
        """Return all the episodes, each with this share of what its replay will allow."""
        episodes = []
        for k, specification in enumerate(self._specifications):
            goal = self._examined[k].goal
            plant = self._examined[k].plant
            stated_distance = plant.distance_between(None, specification.base)
            for episode in specification.episodes:
                allowed = goal.allowed
                if episode.profile:
                    # The trials measure from the held state, which is itself this far away.
                    allowed = math.sqrt(self._profile_limits[k] ** 2 - specification.held_gap**2)
                elif stated_distance and not self.requirement.within:
                    distance = plant.distance_between(episode.start, episode.goal)
                    allowed *= max(distance / stated_distance, 1.0)
                episodes.append(episode._replace(allowed=share * allowed, slack=goal.slack))
        return episodes

    def _timed_episodes(self, plan: _Revision) -> list[Episode]:
        episodes = list(self._design(plan).episodes)
        for k in plan.prolonged:
            episodes[k] = episodes[k].prolonged(2)
        return episodes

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
        in_trials = candidate.violation * worst.limit
        # More room does not help where the start or a held state lies on the bound.
        is_avoidable = worst.greatest > (0.0 if in_trials < 0 else worst.limit)
        return worst.greatest - in_trials if is_avoidable and worst.greatest < math.inf else 0.0

    def _cause_in_trials(self) -> Failure:
        progress.report("finding out why no controller passes", always=True)
        arguments = (
            [examination.plant for examination in self._examined],
            self._terms(),
            self._episodes(),
        )
        own = self._examined[0]
        cause = on_root(self._comm, lambda: cause_in_trials(*arguments))
        last_resort = FAR_FROM_PROFILE if self.problem.has_profile else own.hidden.weakest_link()
        return cause or own.long_period() or last_resort
