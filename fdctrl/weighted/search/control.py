"""The search for a weighted control that is fixed in advance, and passes its replay."""

from functools import partial

from ufl.classes import Expr

from fdctrl.reduction.reduced import ReducedModel
from fdctrl.results.assessment import grows_by_itself
from fdctrl.weighted.search.discretisation import Discretisation
from fdctrl.weighted.search.weighted_search import Solve, WeightedSearch
from fdctrl.weighted.solution.control_solution import ControlSolution

# The subspace solver's `ksp_rtol`. The relative error of the cost is about its square.
_SOLVER_ERROR = 0.1
# The error of the basis may use this share of the allowed distance.
_BASIS_SHARE = 0.1
# The nonlinear iteration stops at a relative change of this share of the tolerance.
_ITERATION_SHARE = 0.05
_SMALLEST_RELATIVE_CHANGE = 1e-12
_UNSTABLE = (
    "The equation is unstable, so it magnifies every error of a control that is fixed in advance. "
    "Call find_feedback, whose law corrects its own errors; or shorten final_time."
)


class ControlSearch(WeightedSearch[ControlSolution]):
    """The search of `find_control`, for a problem without bounds."""

    sought = "control"

    def _first_discretisation(self) -> Discretisation:
        """An unstable equation magnifies the control's errors, so they must be that much less."""
        return self._discretiser.first(self.tolerance / max(self.change, 1))

    def _solve(
        self, plan: Discretisation, deviation: Expr, model: ReducedModel | None
    ) -> Solve[ControlSolution]:
        options = {
            "ksp_rtol": _SOLVER_ERROR,
            "snes_stol": max(_ITERATION_SHARE * self.tolerance, _SMALLEST_RELATIVE_CHANGE),
        }
        solver = self._solver(plan, options, model, _BASIS_SHARE * self.allowed)
        solved = solver.solve(deviation)
        return Solve(solver, partial(ControlSolution, self.problem, solver.domain, *solved))

    def _hint(self) -> str | None:
        # A drifting target also makes the distance grow. The replays tell the two apart.
        replays_agree = all(grows_by_itself(attempt.report) for attempt in self.attempts)
        return _UNSTABLE if self.grows_by_itself and replays_agree else None
