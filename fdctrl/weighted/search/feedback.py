"""The search for a feedback law whose closed loop passes its replay."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from ufl.classes import Expr

from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import TIGHT
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.results.assessment import broken_bound, overflows
from fdctrl.results.report import VerificationReport
from fdctrl.results.requirement import Requirement
from fdctrl.verification.search import Attempt
from fdctrl.weighted.feedback.law import FeedbackLaw
from fdctrl.weighted.petrov_galerkin.subspace.subspace_solver import SubspaceSolver
from fdctrl.weighted.search.discretisation import Discretisation
from fdctrl.weighted.search.weighted_search import Solve, WeightedSearch
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder

# With a greater χ/T than an open loop's, the law acts earlier, and so has time to correct errors.
_LEAST_CHI = 2.0
# The first attempt's `ksp_rtol`, which applies to the problem's own initial state.
_SOLVER_ERROR = 0.03
# With actuators the solver tests its error before it last enlarges the basis, so more is allowed.
_SOLVER_ERROR_WITH_ACTUATORS = 0.1
# The first attempt has at least this many time layers, with a gain at the end of each.
_LAYERS = 60
# A layer hides any faster growth from the law, which then lets the state diverge.
_E_FOLDS_IN_A_LAYER = 2.0
# A control counts as clipped if it comes within this fraction of a bound.
_NEAR_A_BOUND = 0.05
# A miss above this is too large to be due to the law's discretisation.
_LARGEST_MISS_OF_DISCRETISATION = 5.0


@untaped
@progress.task("finding a feedback law")
def find_feedback(
    problem: ControlProblem,
    *,
    tolerance: float = TIGHT,
    within: float | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> FeedbackLaw:
    """Compute a feedback law that brings the state to the target at T, and verify it.

    The law is the optimal one for the equation linearised about the target. Unlike the control
    from `find_control`, it also serves an unstable equation, other initial states, and a plant
    that differs a little from the model. It clips its control to the problem's `bounds`. It cannot
    steer clear of `state_bounds`, so it fails unless its closed loop happens to keep them. It
    refuses a `rate_limit`, a `total_limit` and a `SetPoint` that depends on time.

    Args:
        problem: the control problem.
        tolerance: the largest final distance from the target that passes, as a fraction both of
            the uncontrolled run's final distance and of the initial distance.
        within: in place of `tolerance`, the largest `|y − ȳ|` at T that passes, anywhere in the
            domain and in the state's own units.
        solver_parameters: PETSc options for the solves in space, as in `find_control`.

    Returns:
        A `FeedbackLaw`, whose `report` is a passed replay of the closed loop on the full equation.
        There is a warning if actuators miss a slow, stable mode that the start does not excite.

    Raises:
        ToleranceError: if the tolerance is out of reach, or actuators miss a mode that is unstable,
            or slow and excited. Its `solution` is the best law, with its `report`, or None.
        MemoryError: if even the first attempt would not fit in memory.
        TypeError, ValueError: if an argument is invalid, such as a tolerance outside (0, 1).

    Examples:
        Without control, the state of this rod would grow.

        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1, potential=-3),
        ...     UnitIntervalMesh(10),
        ...     initial=1,
        ...     region=fdctrl.Box((0.2, 0.6)),
        ...     final_time=1,
        ... )
        >>> law = fdctrl.find_feedback(problem, tolerance=1e-2)
        >>> law.report.uncontrolled > 1, law.report.passed
        (True, True)
    """
    with solving_with(solver_parameters):
        data = frozen(problem)
        data.refuse_profile("find_feedback")
        data.limits.refuse("find_feedback", "call find_predictive_controller, or find_control")
        return _FeedbackSearch(data, Requirement.of_search(tolerance, within)).find()


class _FeedbackSearch(WeightedSearch[FeedbackLaw]):
    sought = "feedback law"

    def _first_discretisation(self) -> Discretisation:
        """Feedback removes an unstable equation's growth, so that asks for no more accuracy."""
        return self._discretiser.first(self.tolerance, _LEAST_CHI)

    def first_plan(self) -> Discretisation | Failure:
        # A replay may not show a missed mode that is unstable, so that fails the law at once.
        return (self._slow_modes.fatal and self._missed_mode) or self._first

    def find(self) -> FeedbackLaw:
        law = super().find()
        if caution := self._slow_modes.caution("The actuators cannot reach", "an actuator"):
            warn(caution)
        return law

    def _solve(
        self, plan: Discretisation, deviation: Expr, model: ReducedModel | None
    ) -> Solve[FeedbackLaw]:
        refinement = plan.fineness / self._first.fineness
        error = _SOLVER_ERROR_WITH_ACTUATORS if self.problem.span.shapes else _SOLVER_ERROR
        solver = self._solver(plan, {"ksp_rtol": error / refinement**4}, model)
        solver.solve_linearised(deviation)
        return Solve(solver, partial(self._law, solver, refinement))

    def _law(self, solver: SubspaceSolver, refinement: float) -> FeedbackLaw:
        """Return the law on the solver's basis, with `refinement` times as many time layers."""
        coarse = solver.domain
        layers = _LAYERS
        if self.problem.model.linear and self.grows_by_itself:
            layers = max(layers, math.ceil(self.free.e_folds / _E_FOLDS_IN_A_LAYER))
        times = _subdivided(coarse.times, coarse.times[-1] / (refinement * layers))
        fine = WeightedCylinder(
            self.problem, times, coarse.base_chi, coarse.degree, 2, coarse.units
        )
        return FeedbackLaw(self.problem, solver.gains(fine), float(coarse.base_chi))

    def _hint(self) -> str | None:
        return None if self.problem.model.linear else _LOCAL

    def obstacle(self, report: VerificationReport) -> Failure | None:
        # A law that resolves more of the growing modes may keep its loop from overflowing.
        return None if overflows(report) else super().obstacle(report)

    def improved(self, attempt: Attempt[FeedbackLaw]) -> Discretisation | Failure:
        if breach := broken_bound(attempt.report):
            remedy = "A law cannot steer clear of state_bounds: call find_control."
            return Failure("state_bounds", f"{breach} {remedy}")
        if self._is_clipped(attempt) and self.miss_on_own_space() > _LARGEST_MISS_OF_DISCRETISATION:
            return _CLIPPED
        return super().improved(attempt)

    def _is_clipped(self, attempt: Attempt[FeedbackLaw]) -> bool:
        if not self.problem.bounds:
            return False
        extremes = np.asarray(attempt.report.control_range)
        bounds = np.array(self.problem.bounds)
        return bool(np.isclose(extremes, bounds, rtol=_NEAR_A_BOUND, atol=0).any())


def _subdivided(times: np.ndarray, longest: float) -> np.ndarray:
    """Cut each layer into equal parts no longer than `longest`."""
    lengths = np.diff(times)
    counts = np.ceil(lengths / longest).astype(int)
    parts = [
        start + length * np.arange(count) / count
        for start, length, count in zip(times, lengths, counts, strict=False)
    ]
    return np.concatenate([*parts, times[-1:]])


_CLIPPED = Failure(
    "bounds",
    "The bounds clip the law's control, and the law does not plan for that. Widen them, lengthen "
    "final_time, or call find_control, which plans within them.",
)
_LOCAL = (
    "The law is designed for the equation linearised about the target, so the initial state may "
    "also be too far from it."
)
