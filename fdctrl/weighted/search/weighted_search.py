"""The search that `find_control` and `find_feedback` share, on the weighted problem."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import firedrake as fd
from ufl.classes import Expr

from fdctrl.dynamics.memory import check_fits
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import Failure, LinearSolveError
from fdctrl.numerics.support.machine import available_memory
from fdctrl.problem.balance import balanced
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.state_space import Projection, StateSpace
from fdctrl.reduction.modes import SlowModes
from fdctrl.reduction.reach import slow_modes
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.results.assessment import set_point_is_uncertain, space_error, target_drift
from fdctrl.results.requirement import Requirement
from fdctrl.results.result import Result
from fdctrl.verification.replay.step_control import is_beyond_the_replay
from fdctrl.verification.search import FIRST_DEGREE, TARGET_DRIFTS, Attempt, Search
from fdctrl.weighted.petrov_galerkin.subspace import estimates
from fdctrl.weighted.petrov_galerkin.subspace.corrections import reduced_model
from fdctrl.weighted.petrov_galerkin.subspace.subspace_solver import SubspaceSolver
from fdctrl.weighted.petrov_galerkin.terms import SystemTerms
from fdctrl.weighted.search.discretisation import (
    LATER_STOPS_DO_NOT_HELP,
    LEAST_GROWTH,
    MOST_GROWTH,
    SHARE,
    Discretisation,
    Discretiser,
    ErrorSources,
    with_finer_layers,
    with_later_stop,
)
from fdctrl.weighted.search.failed_solve import failure_of_a_solve
from fdctrl.weighted.solver_base.memory import system_size

_MOST_ATTEMPTS = 8
# The search has stalled if this many attempts in a row do not cut the best miss by this factor.
_STALLED_ATTEMPTS = 2
_LEAST_PROGRESS = 1.5

# One attempt solves with at most this many stops before it is replayed.
_MOST_STOPS = 3
# Two stops do equally well if their errors differ by less than this factor.
_SIMILAR_ERRORS = 2.0
# If two stops do equally well, one with this many times the growth is tried on the same basis.
_FAR_LATER = 1e3
# Later stops are futile unless that one cuts the error by this factor.
_LEAST_GAIN_OF_A_FAR_LATER_STOP = 3.0

# A solve needs room for at least the smallest basis, and is given up at the largest.
_SMALLEST_BASIS = 100
_LARGEST_BASIS = 1500
# Memory is first checked for this many layers, before the true number is known.
_FEWEST_LAYERS = 10
# The cost is the plain one, unless a system's components differ in size by more than this factor.
_WIDEST_SPREAD = 200.0

_Found = TypeVar("_Found", bound=Result)


class Solve(NamedTuple, Generic[_Found]):
    """One solve of the weighted problem.

    Attributes:
        solver: the solver, whose basis a later solve can take over.
        result: builds the control or the law. That is put off until the stop has been accepted.
    """

    solver: SubspaceSolver
    result: Callable[[], _Found]


class _Stop(NamedTuple, Generic[_Found]):
    """A stop that has been tried. Its `error` is the miss that is due to stopping before T."""

    plan: Discretisation
    error: float
    result: Callable[[], _Found]


class WeightedSearch(Search[_Found]):
    """Refines a `Discretisation` in space, in time or at the stop, wherever the error is large."""

    # Only this method reaches tolerances of 1e-6 and less, at which higher degrees still pay.
    highest_degrees: ClassVar = {1: 8, 2: 6, 3: 4}

    def __init__(self, problem: FrozenProblem, requirement: Requirement) -> None:
        _largest_basis(problem, FIRST_DEGREE, _FEWEST_LAYERS, time_degree=2)
        problem = balanced(problem, spread=_WIDEST_SPREAD)
        super().__init__(problem, requirement)
        self._discretiser = Discretiser(problem.resolved(FIRST_DEGREE), self.free.e_folds)
        self._first = self._first_discretisation()
        self._stop_error = 0.0
        self._stops_are_futile = False
        self._resistance = 0.0  # The greatest so far, as `failure_of_a_solve` defines it.

    @abstractmethod
    def _first_discretisation(self) -> Discretisation:
        """Return the discretisation of the first attempt."""

    @abstractmethod
    def _solve(
        self, plan: Discretisation, deviation: Expr, model: ReducedModel | None
    ) -> Solve[_Found]:
        """Solve for this initial deviation, starting from the basis of `model` if there is one."""

    @abstractmethod
    def _hint(self) -> str | None:
        """Return a further possible cause of any failure, as sentences, or None."""

    def first_plan(self) -> Discretisation | Failure:
        return self._first

    def attempt(self, plan: Discretisation, stops: int = _MOST_STOPS) -> Attempt[_Found]:
        """Solve and replay. A stop that is too early shows without a replay, and is moved first."""
        title = f"attempt {len(self.attempts) + 1} with degree {plan.degree}"
        with progress.task(f"{title}, solving"):
            plan, self._stop_error, result = self._late_enough_stop(plan, stops)
            solution = result()
        del result  # Free the memory of the solver for the replay.
        with progress.task(f"{title}, replaying"):
            return self.judged(plan, solution)

    def improved(self, attempt: Attempt[_Found]) -> Discretisation | Failure:
        if self._stops_are_futile:
            return _FUTILE_ACTUATORS if self.problem.span.shapes else LATER_STOPS_DO_NOT_HELP
        if is_beyond_the_replay(attempt.report):
            return _BEYOND_THE_REPLAY
        errors = self._error_sources(attempt)
        plan = attempt.plan if self._has_stalled() else self._refined(attempt.plan, errors)
        if plan != attempt.plan:
            return plan
        if target_drift(attempt.report) > SHARE:
            return TARGET_DRIFTS
        return errors.failure(plan.degree)

    def after_a_failed_solve(self, error: Exception) -> Failure:
        """If nothing has been replayed yet, try earlier stops, which are easier to solve for.

        That gives the error a best attempt, and may even give a control that passes.
        """
        failure = super().after_a_failed_solve(error)
        if failure.history:  # A nonlinear iteration has diverged, and would with any stop.
            return failure
        plan = self._first
        while not self.attempts and plan.growth > LEAST_GROWTH:
            plan = replace(plan, growth=max(math.sqrt(plan.growth), LEAST_GROWTH))
            with suppress(fd.ConvergenceError, MemoryError):
                self.attempt(plan, stops=1)
        stiffness = self._discretiser.stiffness
        growth = self.free.e_folds if self.grows_by_itself else 0.0
        has_actuators = bool(self.problem.span.shapes)
        cause = failure_of_a_solve(error, self._resistance, stiffness, growth, has_actuators)
        return cause or failure

    def explained(self, failure: Failure) -> Failure:
        if self.has_no_initial_distance:
            return failure
        if self._missed_mode:
            return replace(self._missed_mode, history=failure.history)
        if hint := self._hint():
            return replace(failure, message=f"{failure.message.rstrip('.')}.\n{hint}")
        return failure

    def _refined(self, plan: Discretisation, errors: ErrorSources) -> Discretisation:
        """Return the plan refined, within the limits, for each error that exceeds its share."""
        if errors.stop > SHARE:
            plan = with_later_stop(plan, errors.stop)
        if errors.space > SHARE:
            plan = replace(plan, degree=self.higher_degree(plan.degree) or plan.degree)
        if errors.time > SHARE:
            plan = with_finer_layers(plan, errors.time)
        return plan

    def _late_enough_stop(self, plan: Discretisation, stops: int) -> _Stop[_Found]:
        """Solve with ever later stops, until the state that is left there is small enough."""
        deviation = self._deviation(plan.degree)
        model = None
        similar: list[_Stop[_Found]] = []  # The stops that do about as well as the last one.
        for _ in range(stops):
            solver, result = self._solve(plan, deviation, model)
            distance = solver.stop_error()
            if self.start:
                self._resistance = max(self._resistance, plan.growth * distance / self.start)
            last = _Stop(plan, distance / self.allowed if distance else 0.0, result)
            similar = [stop for stop in similar if stop.error <= _SIMILAR_ERRORS * last.error]
            similar.append(last)
            if last.error > 2 * SHARE:
                plan = with_later_stop(plan, last.error)
            if plan == last.plan:
                return last
            model = solver.release()
            if len(similar) > 1 and self._is_futile(last, deviation, model):
                self._stops_are_futile = True
                return similar[0]  # The earliest stop needs the smallest control.
        return last

    def _is_futile(self, stop: _Stop[_Found], deviation: Expr, model: ReducedModel) -> bool:
        """Whether a far later stop would still miss, and gain little. The basis is not enlarged."""
        if stop.error <= 1:
            return False
        plan = replace(stop.plan, growth=min(stop.plan.growth * _FAR_LATER, MOST_GROWTH))
        try:
            distance = self._solver(plan, {}, model).predicted_stop_error(deviation)
        except LinearSolveError:  # A stop in between may yet serve.
            return False
        return distance / self.allowed > max(1, stop.error / _LEAST_GAIN_OF_A_FAR_LATER_STOP)

    def _solver(
        self,
        plan: Discretisation,
        options: dict[str, Any],
        model: ReducedModel | None,
        final_error: float = math.inf,
    ) -> SubspaceSolver:
        """Return the solver for a plan. It takes over the basis of `model`, if there is one.

        The solver enlarges its basis until the error that the basis leaves in y(T) is below
        `final_error`.
        """
        domain = self._discretiser.domain(plan)
        most = _largest_basis(self.problem, plan.degree, domain.layers, plan.time_degree)
        problem = self.problem.resolved(plan.degree)
        if model is None:
            self.replay.spaces.lend_matrices(plan.degree)
        return SubspaceSolver(problem, domain, most, options, final_error=final_error, model=model)

    @cached_property
    def _slow_modes(self) -> SlowModes:
        """How the actuators reach the modes that free decay could leave above the tolerance."""
        if not (self.problem.span.shapes and self.allowed):
            return SlowModes([], self.allowed)
        fastest = math.log(self.start / self.allowed) / self.problem.final_time
        system = DeviationSystem(balanced(self.problem, with_start=False), self._first.degree)
        reduced = reduced_model(SystemTerms(system, self._discretiser.domain(self._first)), None)
        return SlowModes(slow_modes(reduced, fastest), self.limit_in_norm)

    @property
    def _missed_mode(self) -> Failure | None:
        """The failure, if actuators miss a mode that is unstable, or that the start excites."""
        mode = self._slow_modes.fatal or self._slow_modes.weakest
        if not mode.is_missed:
            return None
        return Failure(
            "actuation",
            f"The actuators cannot reach a slow mode of the equation, which {mode.behaviour}. "
            "That happens if they lie on a line of symmetry, or if several modes share a rate and "
            "there are fewer actuators. Move them, or add more: find_placement chooses where.",
        )

    def _deviation(self, degree: int) -> Expr:
        """Return y0 − ȳ(0), projected onto divergence-free fields for a flow."""
        problem = self.problem.resolved(degree)
        states = StateSpace(problem.model, problem.mesh, degree)
        return Projection(states).of_deviation(problem.initial_deviation)

    def _error_sources(self, attempt: Attempt[_Found]) -> ErrorSources:
        """Split the miss by source. A replay on the control's own space omits the spatial error."""
        with progress.task(f"attempt {len(self.attempts)} missed, finding out why"):
            own_miss = self.miss_on_own_space()
        if not math.isfinite(own_miss + attempt.miss):  # After a blow-up, blame space and time.
            return ErrorSources(10.0, 10.0, self._stop_error)
        in_space = max(
            abs(attempt.miss - own_miss),
            min(space_error(attempt.report), attempt.miss + 1),
            1.0 if set_point_is_uncertain(attempt.report) else 0.0,
        )
        in_time = max(own_miss - self._stop_error, 0)
        errors = in_space, in_time, self._stop_error
        # Errors within their shares can still sum to too much, so scale the largest past its share.
        scale = max(1.1 * SHARE / max(errors), 1)
        return ErrorSources(*(scale * error for error in errors))

    def _has_stalled(self) -> bool:
        misses = [attempt.miss for attempt in self.attempts]
        if len(misses) <= _STALLED_ATTEMPTS:
            return False
        if len(misses) >= _MOST_ATTEMPTS:
            return True
        recent = min(misses[-_STALLED_ATTEMPTS:])
        earlier = min(misses[:-_STALLED_ATTEMPTS])
        # To pass, each of the attempts that remain must cut the miss by this factor.
        needed = recent ** (1 / (_MOST_ATTEMPTS - len(misses)))
        is_progressing = max(_LEAST_PROGRESS, needed) * recent < earlier
        return not is_progressing


def _largest_basis(problem: FrozenProblem, degree: int, layers: int, time_degree: int) -> int:
    """Return the size of the largest basis that fits in memory, or raise MemoryError."""
    comm = problem.mesh.comm
    size = system_size(problem, degree, layers, time_degree)
    needed = estimates.subspace_memory(size, _SMALLEST_BASIS)
    check_fits(f"the solve with degree {degree}", size.space, needed, comm)
    return min(estimates.most_vectors(size, available_memory(comm)), _LARGEST_BASIS)


_FUTILE_ACTUATORS = Failure(
    "actuation",
    "Acting harder barely brings the state nearer, so these actuators hardly reach some part of it "
    "within T. Add actuators or move them, lengthen final_time or loosen the tolerance. To choose "
    "their places, call find_placement.",
)
_BEYOND_THE_REPLAY = Failure(
    "tolerance",
    "Errors are magnified so much by T that no replay could confirm this tolerance, even with the "
    "most steps that it takes. Raise the tolerance, or widen the region.",
)
