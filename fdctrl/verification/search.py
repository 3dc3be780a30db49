"""The search that every `find_` call and the baseline share: solve, replay, and improve.

A subclass says how a control is computed from a *plan*, which holds the parameters of one attempt,
and how to improve the plan after a replay that does not pass. This module owns all the rest: the
loop, the limit on the degree, the check of memory, failed solves, and the `ToleranceError`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from firedrake import ConvergenceError

from fdctrl.dynamics.memory import check_replay_fits
from fdctrl.numerics.support.arguments import TIGHT
from fdctrl.numerics.support.errors import Cause, Failure, IterationError, ToleranceError
from fdctrl.problem.checks.target import warn_unless_a_trajectory
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.assessment import (
    broken_bound,
    defeating_case,
    lasting_obstacle,
    mesh_advice,
    miss_of,
    passing_goal,
)
from fdctrl.results.obstacles import STARTS_ON_TARGET
from fdctrl.results.report import VerificationReport, case_outcomes, warn_of_cautions
from fdctrl.results.requirement import Requirement
from fdctrl.results.result import Result
from fdctrl.verification.replay.cases import Case, CaseReplay
from fdctrl.verification.replay.evidence import Evidence
from fdctrl.verification.replay.shortcuts import QuickReplay
from fdctrl.verification.replay.step_control import SEARCH
from fdctrl.verification.unreached import unreached_by_the_field

# Every search starts with elements of this degree in space.
FIRST_DEGREE = 2
# The peak of a final deviation is usually about this multiple of its root mean square.
_PEAK_OVER_MEAN = 3.0
_LOOSEST_TOLERANCE = 0.5
# A distance below this fraction of the state's own size is round-off: the state is on the target.
_ON_TARGET = 1e-11

_LEAVES_THE_TARGET = Failure(
    "target",
    "The state starts on the target, so there is no initial distance for a tolerance to be a part "
    "of, but it drifts away. Check that the target solves the equation, or pass `within`.",
)
TARGET_DRIFTS = Failure(
    "target",
    "A run that starts on the target drifts from it by more than the tolerance allows. Check that "
    "the target solves the equation and, if it is a Function, compute it more accurately; or "
    "refine the mesh.",
)
_Found = TypeVar("_Found", bound=Result)


class Attempt(NamedTuple, Generic[_Found]):
    """A control that a search has computed from a `plan`, and the report of its replay."""

    plan: Any
    solution: _Found
    report: VerificationReport

    @property
    def miss(self) -> float:
        """The final distance from the target, as a multiple of the allowed distance."""
        return miss_of(self.report)


class Search(ABC, Generic[_Found]):
    """Computes controls and replays them, and improves the plan each time, until one passes.

    Attributes:
        cases: for a controller that must pass in several cases, their replays; otherwise None.
        free: the uncontrolled run, on the problem's own mesh.
        start: the distance from the target at t = 0, in L².
        change: the uncontrolled run's distance at T, divided by `start`.
        tolerance: the requirement's tolerance. If the requirement has `within` instead, this is a
            tolerance that should bring the state about as near.
        allowed: the largest final distance in L² that passes at `tolerance`.
        limit: the largest final deviation that passes, in the requirement's own measure: the
            norm in L² for a tolerance, or the largest value for `within`.
        limit_in_norm: the final distance in L² above which no control passes.
    """

    sought: str  # The error says "no {sought} was found".
    # The highest degree in space, by the mesh's dimension. Beyond it a finer mesh gains more.
    highest_degrees: ClassVar = {1: 6, 2: 4, 3: 4}

    def __init__(
        self, problem: FrozenProblem, requirement: Requirement, cases: Sequence[Case] = ()
    ) -> None:
        """If there are `cases`, the first must be that of the problem itself."""
        check_replay_fits(problem, FIRST_DEGREE)
        warn_unless_a_trajectory(problem)
        self.problem = problem
        self.requirement = requirement
        self.attempts: list[Attempt[_Found]] = []
        self.replay = self.new_replay(problem)
        self.free = self.replay.uncontrolled()
        self.cases = None
        if cases:
            self.cases = CaseReplay(cases, requirement, SEARCH, {cases[0]: self.replay})
        self._evidence: Evidence | None = None
        coarsest = self.replay.spaces.coarsest
        self._initial_size = coarsest.system.size(coarsest.free.state)
        self.start = self.free.start
        end = self.free.denominator
        self.change = end / self.start if self.start and 0 < end < math.inf else 1.0
        distances = self.start, self.change * self.start
        reference = requirement.reference(*distances)
        self.tolerance = requirement.tolerance or TIGHT
        if requirement.within and reference:
            norm = requirement.norm_of_within(coarsest.system.volume)
            self.tolerance = min(norm / _PEAK_OVER_MEAN / reference, _LOOSEST_TOLERANCE)
        self.allowed = Requirement(self.tolerance).allowed(*distances)
        self.limit = requirement.allowed(*distances)
        self.limit_in_norm = requirement.allowed_norm(*distances, coarsest.system.volume)

    def find(self) -> _Found:
        """Return the best control that passes its replay, or raise `ToleranceError`."""
        try:
            failure = self._search()
        except (ConvergenceError, MemoryError) as error:
            failure = self.after_a_failed_solve(error)
        best = min(self.passes or self.attempts, key=self.rank, default=None)
        if best is not None and best.report.passed:
            warn_of_cautions(best.report)
            return best.solution
        assert failure is not None
        raise self._error(self._unreached(failure) or self.explained(failure), best)

    def _search(self) -> Failure | None:
        """Make attempts until one is final, or return the reason why no further one can help."""
        plan = self.first_plan()
        while not isinstance(plan, Failure):
            attempt = self.attempt(plan)
            if isinstance(attempt, Failure):
                return attempt
            if self.is_final(attempt):
                return None
            plan = self.obstacle(attempt.report) or self.improved(attempt)
        return plan

    def _unreached(self, failure: Failure) -> Failure | None:
        """Return the failure that lies behind this one, if a control field misses a mode."""
        suspects: tuple[Cause, ...] = ("actuation",)
        if not all(self.problem.place.components):  # Then a missed mode is far more likely.
            suspects += "solver", "resolution", "bounds"
        if failure.cause not in suspects or not self.allowed:
            return None
        with suppress(ConvergenceError, MemoryError):
            return unreached_by_the_field(self.problem, self.limit_in_norm)
        return None

    # A subclass defines the next three methods, and may refine the four after them.

    @abstractmethod
    def first_plan(self) -> Any:
        """Return the plan of the first attempt, or a `Failure` if no attempt can succeed."""

    @abstractmethod
    def attempt(self, plan: Any) -> Attempt[_Found] | Failure:
        """Compute a control by this plan, and pass it to `judged`."""

    @abstractmethod
    def improved(self, attempt: Attempt[_Found]) -> Any:
        """Return the plan of the next attempt, or a `Failure` if no plan can do better."""

    def is_final(self, attempt: Attempt[_Found]) -> bool:
        """Whether the attempt has passed, and there is no reason to look for a better one."""
        return attempt.report.passed

    def rank(self, attempt: Attempt[_Found]) -> tuple[bool, float]:
        """Return a key that is least for the nearest attempt of those that keep the bounds."""
        return bool(broken_bound(attempt.report)), attempt.miss

    def after_a_failed_solve(self, error: Exception) -> Failure:
        """Return the failure that an error within an attempt stands for."""
        message = f"An attempt failed: {error}"
        if isinstance(error, IterationError):
            return Failure("nonlinearity", message, error.history)
        return Failure("memory" if isinstance(error, MemoryError) else "solver", message)

    def explained(self, failure: Failure) -> Failure:
        """Return the failure to report. A subclass may add to it, or find a deeper cause."""
        return failure

    # The subclasses use the rest.

    def new_replay(self, problem: FrozenProblem) -> QuickReplay:
        return QuickReplay(problem, self.requirement, SEARCH)

    def judged(self, plan: Any, solution: _Found) -> Attempt[_Found]:
        """Replay `solution` on a richer space, give it its report, and record the attempt."""
        self._evidence = None  # Free the runs of the last replay before the next one starts.
        if self.cases:
            # On a nonlinear equation each case takes long, and one that fails settles the attempt.
            stops_early = not self.problem.model.linear
            judgement = self.cases.judge(solution._applied, stops_early=stops_early)
        else:
            judgement = self.replay.judge(solution._applied)
        solution.report, self._evidence = judgement
        self.attempts.append(Attempt(plan, solution, solution.report))
        return self.attempts[-1]

    def miss_on_own_space(self) -> float:
        """Return the last attempt's miss without the error in space, or any drift of the target."""
        assert self._evidence is not None
        with self.replay.running():
            return self._evidence.deviation_on_own_space() / self.limit

    def higher_degree(self, degree: int) -> int | None:
        """Return the degree in space to try after this one, or None if this one is the highest.

        Raise MemoryError, which ends the search, if a control of that degree could not be replayed.
        """
        if degree >= self.highest_degrees[self.problem.mesh.topological_dimension]:
            return None
        check_replay_fits(self.problem, degree + 1)
        return degree + 1

    @property
    def passes(self) -> list[Attempt[_Found]]:
        return [attempt for attempt in self.attempts if attempt.report.passed]

    @property
    def grows_by_itself(self) -> bool:
        """Whether the uncontrolled run ends further from the target than it starts, or blows up."""
        if unfinished := self.free.unfinished:
            return unfinished.grows_from(self.start)
        return self.change > 1 or not math.isfinite(self.free.distance)

    @property
    def has_no_initial_distance(self) -> bool:
        """Whether the state starts on the target, and a tolerance is therefore meaningless."""
        has_other_scale = self.requirement.within or self.problem.has_profile
        return not has_other_scale and self.start <= _ON_TARGET * self._initial_size

    def obstacle(self, report: VerificationReport) -> Failure | None:
        """Return the reason why no control at all can pass, if this report shows one."""
        if not self.has_no_initial_distance:
            return lasting_obstacle(report)
        stays = self.free.distance <= _ON_TARGET * self.free.largest_state < math.inf
        return STARTS_ON_TARGET if stays else _LEAVES_THE_TARGET

    def _error(self, failure: Failure, best: Attempt[_Found] | None) -> ToleranceError:
        goal = self.requirement.goal
        asked = f"within {goal:.3g}" if self.requirement.within else f"at the tolerance {goal:.1e}"
        lines = [f"no {self.sought} was found that passes {asked}."]
        lines.append(failure.message.rstrip(".") + ".")
        solution = None
        reached = None
        if best is not None:
            solution = best.solution
            reached = best.miss * goal if math.isfinite(best.miss) else None
            lines += self._sentences_on(best)
        message = "\n".join(lines)
        return ToleranceError(message, solution, reached, failure.history, cause=failure.cause)

    def _sentences_on(self, best: Attempt[_Found]) -> list[str]:
        """Say how near the best attempt came, and what would let it pass."""
        sentences = []
        if len(case_outcomes(best.report)) > 1:
            sentences.append(f"The best attempt is defeated by {defeating_case(best.report)}.")
        advice = mesh_advice(best.report)
        if advice and best.miss <= 1:
            sentences.append(advice)
        if self.has_no_initial_distance or not math.isfinite(best.miss):
            return sentences
        reached = best.miss * self.requirement.goal
        sentence = f"The best attempt reached {reached:.1e}, and is this error's `solution`."
        if looser_goal := passing_goal(best.report):
            how = "with within =" if self.requirement.within else "at the tolerance"
            sentence += f" It passes `verify` {how} {looser_goal:.1e}."
        return [*sentences, sentence]
