"""The search that `find_control` and `find_feedback` share, on the weighted problem."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import firedrake as fd
from ufl.classes import Expr

from fdctrl.dynamics.memory import run_memory
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import IterationError, LinearSolveError, ToleranceError
from fdctrl.numerics.support.machine import available_memory
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.reduction.reach import unreached_rate
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.results.assessment import set_point_is_uncertain, space_error, target_drift
from fdctrl.results.requirement import Requirement
from fdctrl.results.result import Result
from fdctrl.verification.replay.step_control import is_beyond_the_replay
from fdctrl.verification.search import DRIFT, Attempt, Search
from fdctrl.weighted.petrov_galerkin.subspace import estimates
from fdctrl.weighted.petrov_galerkin.subspace.growth import BasisTooLarge
from fdctrl.weighted.petrov_galerkin.subspace.subspace_solver import SubspaceSolver
from fdctrl.weighted.search.discretisation import (
    FIRST_DEGREE,
    LEAST_GROWTH,
    MOST_GROWTH,
    SHARE,
    Faults,
    Plan,
    Planner,
    advice,
    improved,
    with_later_stop,
)
from fdctrl.weighted.solver_base.memory import system_size

_MOST_ATTEMPTS = 8
_MOST_STOPS = 3
_MOST_VECTORS = 1500
# The search ends after this many attempts in a row that do not cut the best miss by this factor.
_PATIENCE = 2
_PROGRESS = 1.5
_SMALLEST_BASIS = 100
# If a move of the stop gains less than the factor `_ALIKE`, a stop with `_FAR_LATER` times the
# growth is tried on the same basis. Later stops are futile unless that gains `_LITTLE_GAIN`.
_ALIKE = 2.0
_FAR_LATER = 1e3
_LITTLE_GAIN = 3.0
_Found = TypeVar("_Found", bound=Result)


class _Stop(NamedTuple, Generic[_Found]):
    plan: Plan
    fault: float  # The final distance that is due to the stop, relative to the allowed one.
    result: Callable[[], _Found]


class WeightedSearch(Search[_Found]):
    """Improves a `Plan` in space, in time or at the stop, whichever made the replay miss."""

    def __init__(self, problem: FrozenProblem, requirement: Requirement) -> None:
        _most_vectors(problem, Plan(FIRST_DEGREE, 2, 1, 1, 1), layers=10)
        super().__init__(problem, requirement)
        self._planner = Planner(problem.resolved(FIRST_DEGREE), abs(math.log(self.change)))
        self._first = self._first_plan(max(self.change, 1))
        self._stop_fault = 0.0
        self._stops_are_futile = False

    @abstractmethod
    def _first_plan(self, growth: float) -> Plan:
        """Return the first plan, for an uncontrolled state that grows by this factor."""

    @abstractmethod
    def _solve(
        self, plan: Plan, deviation: Expr, model: ReducedModel | None
    ) -> tuple[SubspaceSolver, float, Callable[[], _Found]]:
        """Return the solver, the final distance due to the stop, and what makes the result."""

    @abstractmethod
    def _hints(self) -> list[str]:
        """Return further possible causes of a failure, as sentences."""

    def find(self) -> _Found:
        try:
            return self.run(self._first)
        except ToleranceError:
            raise
        except (fd.ConvergenceError, MemoryError) as error:
            return self._after_a_failed_solve(error)

    def improved(self, attempt: Attempt[_Found]) -> Plan | str:
        if self._stops_are_futile:
            return (
                _FUTILE_ACTUATORS
                if self.problem.span.shapes
                else advice(Faults(0, 0, 1), self._first)
            )
        if is_beyond_the_replay(attempt.report):
            return _BEYOND_THE_REPLAY
        faults = self._faults(attempt)
        plan = improved(attempt.plan, faults, self.problem.mesh.topological_dimension)
        if plan != attempt.plan and not self._has_stalled():
            return plan
        return DRIFT if target_drift(attempt.report) > SHARE else advice(faults, attempt.plan)

    def explanation(self, reason: str) -> list[str]:
        if self._obstacle:
            return [reason]
        return [self._missed_mode] if self._missed_mode else [reason, *self._hints()]

    def attempt(self, plan: Plan, stops: int = _MOST_STOPS) -> Attempt[_Found]:
        """Solve and replay. Too early a stop shows without a replay, so it is moved first."""
        title = f"attempt {len(self.attempts) + 1} with degree {plan.degree}"
        with progress.task(f"{title}, solving"):
            plan, self._stop_fault, result = self._moved_stop(plan, stops)
            solution = result()
        del result  # Free the memory of the solver for the replay.
        with progress.task(f"{title}, replaying"):
            return self.judged(plan, solution)

    def _moved_stop(self, plan: Plan, stops: int) -> _Stop[_Found]:
        """Solve with ever later stops, until the state that is left there is small enough."""
        deviation = self._deviation(plan.degree)
        model = None
        tried: list[_Stop[_Found]] = []
        for _ in range(stops):
            solver, left, result = self._solve(plan, deviation, model)
            last = _Stop(plan, left and left / self.allowed, result)
            tried = [*(each for each in tried if each.fault <= _ALIKE * last.fault), last]
            plan = with_later_stop(plan, last.fault) if last.fault > 2 * SHARE else plan
            if plan == last.plan:
                return last
            model = solver.release()
            if len(tried) > 1 and self._is_futile(last, deviation, model):
                self._stops_are_futile = True
                return tried[0]  # The gentlest is nearly as good as any.
        return last

    def _is_futile(self, stop: _Stop[_Found], deviation: Expr, model: ReducedModel) -> bool:
        """Whether a far later stop would still miss, and gain little. That needs no new vectors."""
        if stop.fault <= 1:
            return False
        plan = replace(stop.plan, growth=min(stop.plan.growth * _FAR_LATER, MOST_GROWTH))
        try:
            left = self._solver(plan, {}, model).foreseen_after_the_stop(deviation)
        except LinearSolveError:  # A stop in between may yet serve.
            return False
        return left / self.allowed > max(1, stop.fault / _LITTLE_GAIN)

    def _solver(
        self,
        plan: Plan,
        options: dict[str, Any],
        model: ReducedModel | None,
        miss: float = math.inf,
    ) -> SubspaceSolver:
        """Return the solver for a plan. It takes over `model`, if there is one."""
        domain = self._planner.domain(plan)
        most = _most_vectors(self.problem, plan, domain.layers)
        problem = self.problem.resolved(plan.degree)
        return SubspaceSolver(problem, domain, most, options, miss=miss, model=model)

    @cached_property
    def _missed_mode(self) -> str | None:
        """A message, if actuators miss a mode that free decay leaves above the tolerance."""
        if not (self.problem.span.shapes and self.allowed):
            return None
        fastest = math.log(self.start / self.allowed) / self.problem.final_time
        rate = unreached_rate(self._solver(self._first, {}, None).model, fastest)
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
        problem = self.problem.resolved(degree)
        states = StateSpace(problem.model, problem.mesh, degree)
        return Projection(states).of_deviation(problem.initial_deviation)

    def _faults(self, attempt: Attempt[_Found]) -> Faults:
        """Split the miss by source. A replay on the control's own space omits the spatial error."""
        with progress.task(f"attempt {len(self.attempts)} missed, finding out why"):
            own = self.miss_on_own_space()
        if not math.isfinite(own + attempt.miss):  # After a blow-up, blame both space and time.
            return Faults(10.0, 10.0, self._stop_fault)
        in_space = max(abs(attempt.miss - own), min(space_error(attempt.report), attempt.miss + 1))
        in_space = max(in_space, float(set_point_is_uncertain(attempt.report)))
        in_time = max(own - self._stop_fault, 0)
        faults = Faults(in_space, in_time, self._stop_fault)
        # Errors within their shares can still sum to too much, so scale the largest past its share.
        return Faults(*(part * max(1.1 * SHARE / max(faults), 1) for part in faults))

    def _has_stalled(self) -> bool:
        misses = [attempt.miss for attempt in self.attempts]
        if len(misses) <= _PATIENCE:
            return False
        if len(misses) >= _MOST_ATTEMPTS:
            return True
        best = min(misses[-_PATIENCE:])
        earlier = min(misses[:-_PATIENCE])
        # Even if each further attempt gained as much as the last few together, it might not do.
        needed = best ** (1 / (_MOST_ATTEMPTS - len(misses)))
        return not max(_PROGRESS, needed) * best < earlier

    def _after_a_failed_solve(self, error: Exception) -> _Found:
        """Return a control that has passed, or raise. If there is no attempt, try earlier stops."""
        plan = self._first
        history = error.history if isinstance(error, IterationError) else ()
        while not (self.attempts or history) and plan.growth > LEAST_GROWTH:
            plan = replace(plan, growth=max(math.sqrt(plan.growth), LEAST_GROWTH))
            with suppress(fd.ConvergenceError, MemoryError):
                self.attempt(plan, stops=1)
        if history or not isinstance(error, fd.ConvergenceError | BasisTooLarge):
            return self.best(f"The next attempt failed: {error}", history)
        return self.best(_TOO_COSTLY)


def _most_vectors(problem: FrozenProblem, plan: Plan, layers: int) -> int:
    """Return the largest basis size that fits. Raise MemoryError if no solve or replay does."""
    available = available_memory(problem.mesh.comm)
    size, richer = (system_size(problem, plan.degree + n, layers, plan.time_degree) for n in (0, 1))
    needed = max(
        estimates.subspace_memory(size, _SMALLEST_BASIS),
        run_memory(richer.space),
    )
    if needed > available:
        raise MemoryError(
            f"with degree {plan.degree} there are {size.in_space:,} unknowns in space, whose "
            f"solve and replay need at least {needed / 1e9:.1f} GB, and there are "
            f"{available / 1e9:.1f} GB. Use a coarser mesh or more machines"
        )
    return min(estimates.most_vectors(size, available), _MOST_VECTORS)


_FUTILE_ACTUATORS = (
    "Acting harder barely brings the state nearer, so these actuators hardly reach some part of it "
    "within T. Add actuators or move them, lengthen final_time or loosen the tolerance"
)
_BEYOND_THE_REPLAY = (
    "Errors are magnified so much by T that no replay could confirm this tolerance, even with the "
    "most steps that it takes. Raise the tolerance, or widen the region"
)
_TOO_COSTLY = (
    "The control that this needs is too costly to compute, as when diffusion barely links the "
    "region to the rest of the domain within T. Lengthen final_time or widen the region"
)
