"""`find_control`: an open-loop control that passes its replay."""

import math

from pyadjoint import no_annotations
from ufl.classes import Expr

from fdctrl.algebra.basis import Basis
from fdctrl.automatic.plan import Plan
from fdctrl.automatic.weighted_search import WeightedSearch
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.solution.control_solution import ControlSolution
from fdctrl.support import progress
from fdctrl.support.arguments import TIGHT, checked_goal

_SOLVER_ERROR = 0.1  # The subspace solver's `ksp_rtol`, whose square is about the cost's error.
_SOLVER_SHARE = 0.05  # The share of the tolerance that the solver's error may use.
_UNSTABLE = (
    "The equation is unstable, so it magnifies every error of a control that is fixed in advance. "
    "Call find_feedback, whose law corrects its own errors; or shorten final_time."
)


@no_annotations
@progress.task("finding a control")
def find_control(problem: ControlProblem, *, tolerance: float = TIGHT, within: float | None = None) -> ControlSolution:
    """Compute a control that brings the state to the target at T, and verify it by a replay.

    The weights, the stop, the time layers and the degrees are all chosen for you. If a replay
    fails, the discretisation is improved in space, in time or at the stop, whichever is at fault.
    The result is the same in any units of time and length.

    Args:
        problem: the control problem.
        tolerance: the largest final distance from the target that passes, as a fraction both of
            the uncontrolled run's final distance and of the initial distance.
        within: in place of `tolerance`, the largest |y − ȳ| at T that passes, anywhere in the
            domain and in the state's own units.

    Returns:
        A `ControlSolution`, whose `report` is a passed replay at this tolerance.

    Raises:
        ToleranceError: if the tolerance is out of reach. The message says why, and
            what to change. The error's `solution` is the best attempt, with its `report`, or None
            if no solve succeeded.
        MemoryError: if even the first attempt would not fit in memory.
        TypeError, ValueError: if an argument is invalid, such as a tolerance outside (0, 1).
    """
    return _ControlSearch(frozen(problem), *checked_goal(tolerance, within)).find()


class _ControlSearch(WeightedSearch[ControlSolution]):
    sought = "control"

    def _first_plan(self, growth: float) -> Plan:
        return self._planner.first(self.tolerance / growth)

    def _solve(
        self, plan: Plan, deviation: Expr, basis: Basis | None
    ) -> tuple[ControlSolution, float, Basis]:
        options = {
            "ksp_rtol": _SOLVER_ERROR,
            "snes_stol": max(_SOLVER_SHARE * self.tolerance, 1e-12),
        }
        solver = self._solver(plan, options, basis, _SOLVER_SHARE * self.allowed)
        outcome = solver.solve(deviation)
        solution = ControlSolution(self.problem, solver.domain, *outcome)
        left = solver.state_after_the_stop()
        return solution, left and left / self.allowed, solver.model.basis

    def _hints(self) -> list[str]:
        return [_UNSTABLE] if self.change > 1 or not math.isfinite(self.free.distance) else []
