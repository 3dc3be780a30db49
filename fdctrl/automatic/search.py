"""The search that `find_control` and `find_feedback` share: solve, replay, and improve."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import firedrake as fd
from ufl.classes import Expr

from fdctrl.algebra.basis import Basis
from fdctrl.automatic.plan import (
    FIRST_DEGREE,
    LEAST_GROWTH,
    SHARE,
    Faults,
    Plan,
    Planner,
    advice,
    improved,
    with_later_stop,
)
from fdctrl.feedback.law import FeedbackLaw
from fdctrl.petrov_galerkin.subspace import estimates
from fdctrl.petrov_galerkin.subspace.discretisation import SubspaceDiscretisation
from fdctrl.petrov_galerkin.subspace.growth import BasisTooLarge
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.solution.control_solution import ControlSolution
from fdctrl.solving.memory import available_memory, system_size
from fdctrl.support import progress
from fdctrl.verification.replay.replay import Replay, yardstick
from fdctrl.verification.replay.report import (
    VerificationReport,
    excess,
    lasting_obstacle,
    target_drift,
)

_MOST_ATTEMPTS, _MOST_STOPS, _MOST_VECTORS = 8, 3, 1500
# The search ends after this many attempts in a row that do not cut the best miss by this factor.
_PATIENCE, _PROGRESS = 2, 1.5
_REPLAY_SHARE = 0.1  # The share of the tolerance that the replay's time-stepping error may use.
_SMALLEST_BASIS = 100
# The replay has an error in space too. A control that only just passes is improved, if it can be.
_SAFE_MISS = 0.8
_Found = TypeVar("_Found", ControlSolution, FeedbackLaw)


class _Attempt(NamedTuple, Generic[_Found]):
    plan: Plan
    solution: _Found
    report: VerificationReport
    stop_fault: float

    @property
    def miss(self) -> float:
        """The final distance from the target, as a multiple of the allowed distance."""
        return excess(self.report)


class Search(ABC, Generic[_Found]):
    """Solves and replays, and improves whatever made the replay miss, until one passes."""

    sought: ClassVar[str]  # What it finds, as its errors call it.

    def __init__(self, problem: ControlProblem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._replays: dict[tuple[int, bool], Replay] = {}
        self._attempts: list[_Attempt[_Found]] = []
        self._check_memory(Plan(FIRST_DEGREE, 2, 1, 1, 1), layers=10)

        # The uncontrolled run says how far the state must fall.
        free = self._replay(FIRST_DEGREE, richer=False).uncontrolled()
        self._free_steps = free.steps
        start, end = float(free.run.distances[0]), yardstick(free)
        change = end / start if 0 < end < math.inf else 1.0
        self._unstable = change > 1 or not math.isfinite(free.distance)
        self._allowed = tolerance * min(change, 1) * start
        self._planner = Planner(problem.resolved(FIRST_DEGREE), abs(math.log(change)))
        self._first = self._first_plan(max(change, 1))
        self._slow_rate = (
            math.log(start / self._allowed) / problem.final_time if self._allowed else 0.0
        )

    @abstractmethod
    def _first_plan(self, growth: float) -> Plan:
        """Return the first plan, for an uncontrolled state that grows by this factor."""

    @abstractmethod
    def _solve(
        self, plan: Plan, deviation: Expr, basis: Basis | None
    ) -> tuple[_Found, float, Basis]:
        """Return the solution, the part of its miss that is due to the stop, and its basis."""

    @abstractmethod
    def _hints(self) -> list[str]:
        """Return further possible causes of a failure, as sentences."""

    def run(self) -> _Found:
        try:
            reason = self._improve()
        except (fd.ConvergenceError, MemoryError) as error:
            if not self._passes:
                raise self._after_a_failed_solve(error) from error
        if not self._passes:
            raise self._out_of_reach(reason)
        return min(self._passes, key=lambda attempt: attempt.miss).solution

    @property
    def _passes(self) -> list[_Attempt[_Found]]:
        return [attempt for attempt in self._attempts if attempt.report.passed]

    def _improve(self) -> str:
        """Make attempts until one passes with a margin or none can. Return why they ended."""
        plan, dimension = self._first, self._problem.mesh.topological_dimension
        while True:
            attempt = self._attempt(plan)
            if attempt.report.passed and (attempt.miss <= _SAFE_MISS or len(self._passes) > 1):
                return "It passed"
            if obstacle := lasting_obstacle(attempt.report):
                return obstacle
            faults = self._faults(attempt)
            plan = improved(attempt.plan, faults, dimension)
            if plan == attempt.plan or self._has_stalled():
                drifts = target_drift(attempt.report) > SHARE
                return _DRIFT if drifts else advice(faults, attempt.plan)

    def _attempt(self, plan: Plan, stops: int = _MOST_STOPS) -> _Attempt[_Found]:
        """Solve and replay. Too early a stop shows without a replay, so it is moved first."""
        title, basis = f"attempt {len(self._attempts) + 1} with degree {plan.degree}", None
        with progress.task(f"{title}, solving"):
            deviation = self._deviation(plan.degree)
            for remaining in reversed(range(stops)):
                solution, stop_fault, basis = self._solve(plan, deviation, basis)
                later = with_later_stop(plan, stop_fault) if stop_fault > 2 * SHARE else plan
                if later == plan or not remaining:
                    break
                plan = later
        del basis  # Free the memory of the basis for the replay.
        with progress.task(f"{title}, replaying"):
            replay = self._replay(plan.degree, richer=True)
            if not self._problem.model.linear:  # Runs with too few steps are the slowest of all.
                replay.uncontrolled(self._free_steps)
            solution.report = report = replay.report(solution, self._tolerance)
        self._attempts.append(_Attempt(plan, solution, report, stop_fault))
        return self._attempts[-1]

    def _discretisation(
        self, plan: Plan, options: dict[str, Any], basis: Basis | None, miss: float = math.inf
    ) -> SubspaceDiscretisation:
        """Return the solver for a plan. It takes over `basis`, if there is one."""
        domain = self._planner.domain(plan)
        problem, most = self._problem.resolved(plan.degree), self._check_memory(plan, domain.layers)
        discretisation = SubspaceDiscretisation(problem, domain, most, options, miss=miss)
        if basis is not None:
            discretisation.basis.take_over(basis)
        return discretisation

    @cached_property
    def _missed_mode(self) -> str | None:
        """A message, if actuators miss a mode that free decay leaves above the tolerance."""
        if self._problem.actuation.is_pointwise:
            return None
        rate = self._discretisation(self._first, {}, None).unreached_rate(self._slow_rate)
        if rate is None:
            return None
        change = f"decays at the rate {rate:.3g}" if rate > 0 else f"grows at the rate {-rate:.3g}"
        return (
            f"The actuators cannot reach a slow mode of the equation, which {change}. That happens "
            "if they lie on a line of symmetry, or if several modes share a rate and there are "
            "fewer actuators. Move them, or add more"
        )

    def _deviation(self, degree: int) -> Expr:
        """Return y0 − ȳ(0), projected onto divergence-free fields for a flow."""
        problem = self._problem.resolved(degree)
        if not problem.model.has_pressure:
            return problem.initial_deviation
        projection = Projection(StateSpace(problem.model, problem.mesh, degree))
        return projection(problem.initial_deviation).subfunctions[0]

    def _faults(self, attempt: _Attempt[_Found]) -> Faults:
        """Split the miss by source. A replay on the control's own space omits the spatial error."""
        with progress.task(f"attempt {len(self._attempts)} missed, finding out why"):
            replay = self._replay(attempt.plan.degree, richer=False)
            own = replay.miss(attempt.solution, self._tolerance) / self._allowed
        if not math.isfinite(own + attempt.miss):  # After a blow-up, blame both space and time.
            return Faults(10.0, 10.0, attempt.stop_fault)
        in_space, in_time = abs(attempt.miss - own), max(own - attempt.stop_fault, 0)
        faults = Faults(in_space, in_time, attempt.stop_fault)
        # Errors within their shares can still sum to too much, so scale the largest past its share.
        return Faults(*(part * max(1.1 * SHARE / max(faults), 1) for part in faults))

    def _replay(self, degree: int, *, richer: bool) -> Replay:
        if (degree, richer) not in self._replays:
            self._replays = {key: old for key, old in self._replays.items() if key[0] == degree}
            replay = Replay(self._problem, degree, None if richer else 0, _REPLAY_SHARE)
            self._replays[degree, richer] = replay
        return self._replays[degree, richer]

    def _check_memory(self, plan: Plan, layers: int) -> int:
        """Return the largest basis size that fits. Raise MemoryError if no solve or replay does."""
        problem, available = self._problem, available_memory(self._problem.mesh.comm)
        size, richer = (
            system_size(problem, plan.degree + n, layers, plan.time_degree) for n in (0, 1)
        )
        needed = max(
            estimates.subspace_memory(size, _SMALLEST_BASIS),
            estimates.subspace_memory(richer._replace(layers=1), 0),
        )
        if needed > available:
            raise MemoryError(
                f"with degree {plan.degree} there are {size.in_space:,} unknowns in space, whose "
                f"solve and replay need at least {needed / 1e9:.1f} GB, and there are "
                f"{available / 1e9:.1f} GB. Use a coarser mesh or more machines"
            )
        return min(estimates.most_vectors(size, available), _MOST_VECTORS)

    def _has_stalled(self) -> bool:
        misses = [attempt.miss for attempt in self._attempts]
        if len(misses) <= _PATIENCE:
            return False
        progressed = _PROGRESS * min(misses[-_PATIENCE:]) < min(misses[:-_PATIENCE])
        return len(misses) >= _MOST_ATTEMPTS or not progressed

    def _after_a_failed_solve(self, error: Exception) -> Exception:
        """Return the error to raise. If no attempt has finished, first try earlier stops."""
        plan, diverged = self._first, getattr(error, "history", None)
        while not (self._attempts or diverged) and plan.growth > LEAST_GROWTH:
            plan = replace(plan, growth=max(math.sqrt(plan.growth), LEAST_GROWTH))
            try:
                self._attempt(plan, stops=1)
            except (fd.ConvergenceError, MemoryError):
                continue
        if diverged or not isinstance(error, fd.ConvergenceError | BasisTooLarge):
            reason = f"The next attempt failed: {error}"
        else:
            reason = _TOO_COSTLY
        failure = self._out_of_reach(reason)
        if diverged:
            failure.history = diverged
        return failure

    def _out_of_reach(self, reason: str) -> fd.ConvergenceError:
        best = min(self._attempts, key=lambda attempt: attempt.miss, default=None)
        lines = [f"no {self.sought} was found that passes at the tolerance {self._tolerance:.1e}."]
        lines += [(self._missed_mode or reason).rstrip(".") + ".", *self._hints()]
        if best and math.isfinite(best.miss):
            lines.append(
                f"The best attempt reached {best.miss * self._tolerance:.1e}, and is this "
                "error's `solution`. A tolerance above that can be met."
            )
        error = fd.ConvergenceError("\n".join(lines))
        error.solution = best and best.solution
        return error


_DRIFT = (
    "A run that starts on the target drifts from it by more than the tolerance allows. Check that "
    "the target solves the equation and, if it is a Function, compute it more accurately; or "
    "refine the mesh"
)
_TOO_COSTLY = (
    "The control that this needs is too costly to compute, as when diffusion barely links the "
    "region to the rest of the domain within T. Lengthen final_time or widen the region"
)
