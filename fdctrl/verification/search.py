"""The search that every `find_` call and the baseline share: solve, replay, and improve."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from fdctrl.numerics.support.arguments import TIGHT
from fdctrl.numerics.support.errors import ToleranceError
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.assessment import (
    STARTS_ON_TARGET,
    broken_bound,
    lasting_obstacle,
    mesh_advice,
    miss_of,
    passing_goal,
)
from fdctrl.results.report import VerificationReport, warn_of_cautions
from fdctrl.results.requirement import Requirement
from fdctrl.results.result import Result
from fdctrl.verification.replay.evidence import Evidence
from fdctrl.verification.replay.replay import Replay
from fdctrl.verification.replay.shortcuts import QuickReplay
from fdctrl.verification.replay.step_control import SEARCH

_PEAK_OVER_MEAN = 3.0  # A final deviation's usual peak, over its root mean square.
_LOOSEST = 0.5
_ROUND_OFF = 1e-11
_LEAVES_THE_TARGET = (
    "The state starts on the target, so there is no initial distance for a tolerance to be a part "
    "of, but it drifts away. Check that the target solves the equation, or pass `within`"
)
DRIFT = (
    "A run that starts on the target drifts from it by more than the tolerance allows. Check that "
    "the target solves the equation and, if it is a Function, compute it more accurately; or "
    "refine the mesh"
)
_Found = TypeVar("_Found", bound=Result)


class Attempt(NamedTuple, Generic[_Found]):
    plan: Any  # The parameters from which it was computed.
    solution: _Found
    report: VerificationReport

    @property
    def miss(self) -> float:
        """The final distance from the target, as a multiple of the allowed distance."""
        return miss_of(self.report)


class Search(ABC, Generic[_Found]):
    """Solves and replays, and improves whatever made the replay miss, until one passes.

    Attributes:
        free: the uncontrolled run, on the problem's own mesh.
        start, change: its distance from the target at t = 0, and the factor on that by T.
        tolerance: that of the requirement. With `within`, it is one that should do as well.
        allowed: the largest final distance in L² that passes at that tolerance.
        limit: the largest deviation that passes, in the requirement's own measure.
    """

    sought: ClassVar[str]  # What it finds, as its errors call it.

    def __init__(self, problem: FrozenProblem, requirement: Requirement) -> None:
        self.problem = problem
        self.requirement = requirement
        self.attempts: list[Attempt[_Found]] = []
        self.replay = self.new_replay(problem)
        self.free = self.replay.uncontrolled()
        self._evidence: Evidence | None = None
        coarsest = self.replay.spaces.coarsest
        self._initial_size = coarsest.system.size(coarsest.free.state)
        self.start = self.free.start
        end = self.free.denominator
        self.change = end / self.start if 0 < end < math.inf and self.start else 1.0
        reference = requirement.reference(self.start, self.change * self.start)
        self.tolerance = requirement.tolerance or TIGHT
        if requirement.within and reference:
            norm = requirement.allowed_norm(self.start, end, coarsest.system.volume)
            self.tolerance = min(norm / _PEAK_OVER_MEAN / reference, _LOOSEST)
        self.allowed = self.tolerance * reference
        self.limit = requirement.allowed(self.start, reference)

    def new_replay(self, problem: FrozenProblem) -> Replay:
        return QuickReplay(problem, self.requirement, SEARCH)

    @abstractmethod
    def attempt(self, plan: Any) -> Attempt[_Found]:
        """Compute a control by this plan, and return what `judged` makes of it."""

    @abstractmethod
    def improved(self, attempt: Attempt[_Found]) -> Any:
        """Return the next plan or, if none can help, the reason as a sentence."""

    def run(self, plan: Any) -> _Found:
        """Return the best control that passes, starting from `plan`, or raise `ToleranceError`."""
        while not isinstance(plan, str):
            attempt = self.attempt(plan)
            if self.is_final(attempt):
                break
            plan = self._obstacle or lasting_obstacle(attempt.report) or self.improved(attempt)
        return self.best(plan)

    def is_final(self, attempt: Attempt[_Found]) -> bool:
        """Whether there is no reason to look for a better control."""
        return attempt.report.passed

    @property
    def _obstacle(self) -> str | None:
        """The reason why no tolerance can be met, if the state starts on the target."""
        if self.requirement.within or not self.start <= _ROUND_OFF * self._initial_size:
            return None
        stays = self.free.distance <= _ROUND_OFF * self.free.largest_state < math.inf
        return STARTS_ON_TARGET if stays else _LEAVES_THE_TARGET

    def best(self, reason: str, history: Any = ()) -> _Found:
        """Return the best control that has passed, or raise `ToleranceError` with this reason."""
        best = min(self.passes or self.attempts, key=self.rank, default=None)
        if best and best.report.passed:
            warn_of_cautions(best.report)
            return best.solution
        within = self.requirement.within
        goal = self.requirement.goal
        asked = f"within {goal:.3g}" if within else f"at the tolerance {goal:.1e}"
        lines = [f"no {self.sought} was found that passes {asked}."]
        lines += [sentence.rstrip(".") + "." for sentence in self.explanation(reason)]
        if best and best.miss <= 1 and (advice := mesh_advice(best.report)):
            lines.append(advice)
        reached = best.miss * goal if best and math.isfinite(best.miss) else None
        if best and reached is not None and not self._obstacle:
            lines.append(f"The best attempt reached {reached:.1e}, and is this error's `solution`.")
            if met := passing_goal(best.report):
                how = "with within =" if within else "at the tolerance"
                lines[-1] += f" It passes `verify` {how} {met:.1e}."
        raise ToleranceError("\n".join(lines), best and best.solution, reached, history)

    def rank(self, attempt: Attempt[_Found]) -> tuple[bool, float]:
        """The best attempt is the nearest of those that keep the bounds."""
        return bool(broken_bound(attempt.report)), attempt.miss

    def explanation(self, reason: str) -> list[str]:
        """Return the likely causes of a failure, as sentences."""
        return [reason]

    @property
    def passes(self) -> list[Attempt[_Found]]:
        return [attempt for attempt in self.attempts if attempt.report.passed]

    def judged(self, plan: Any, solution: _Found) -> Attempt[_Found]:
        """Replay `solution` on a richer space, give it its report, and record the attempt."""
        self._evidence = None  # Its runs need not outlive the last attempt.
        solution.report, self._evidence = self.replay.judge(solution._applied)
        self.attempts.append(Attempt(plan, solution, solution.report))
        return self.attempts[-1]

    def miss_on_own_space(self) -> float:
        """Return the last attempt's miss without the error in space, or any drift of the target."""
        assert self._evidence is not None
        with self.replay.running():
            return self._evidence.miss_on_own_space() / self.limit
