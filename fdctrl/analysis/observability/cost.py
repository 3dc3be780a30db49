"""`control_cost`: the least norm of a null control for the worst initial state.

The equation becomes a dense model on spaces of several degrees (`dense.py`). Each gives the
penalised cost (`gramian.py`). The penalties on which they agree form a curve (`curve.py`), which is
extrapolated (`limit.py`). A very high cost has the same curve as an infinite one, so the constant
is called infinite only for a cause that is found (`missed_modes.py`, `degeneracy.py`).
"""

import math

from fdctrl.analysis.observability.curve import Curve, resolved_curves
from fdctrl.analysis.observability.degeneracy import has_fading_diffusion
from fdctrl.analysis.observability.degrees import degrees_for
from fdctrl.analysis.observability.dense import WholeModel
from fdctrl.analysis.observability.limit import Limit, limit_of, lower_bound
from fdctrl.analysis.observability.missed_modes import MissedMode, missed_mode
from fdctrl.analysis.observability.result import ControlCost
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import on_root
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.balance import balanced
from fdctrl.problem.checks.steady import what_changes_in_time
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem

_INFINITE = Limit(math.inf, 0.0)
_NOT_CONTROLLABLE = "The equation is not null controllable"
_FADING = (
    f"{_NOT_CONTROLLABLE}: away from the control, its diffusion vanishes like the square of a "
    "distance, or faster. The control cannot see a state there, such as worst_initial."
)
_UNSEEN = (
    _NOT_CONTROLLABLE + ": the control cannot see a mode that {}, which worst_initial excites."
)
_PERHAPS_UNSEEN = (
    "To round-off, the control misses a fast mode that {}. If the miss is exact, the constant is "
    "infinite. To avoid it, move an actuator a little: find_placement chooses among places."
)
_FEW_ACTUATORS = (
    "In more than one dimension, a few actuators cannot in general bring every state exactly to "
    "rest, so the costs are not extrapolated."
)
_UNDETERMINED = "The costs do not determine their limit, which may be far greater."


@untaped
@progress.task("cost of control")
def control_cost(problem: ControlProblem) -> ControlCost:
    """Compute the least L² norm of an exact null control, for the worst initial state of norm 1.

    This is the constant K of the observability inequality ‖φ(0)‖ ≤ K ‖B*φ‖ for the adjoint states
    φ. It is the limit of the penalised cost as the penalty tends to zero. That cost is computed
    exactly in time, and on spaces of several degrees. Only the penalties on which the two richest
    spaces agree are used. If those do not determine the limit, the result is a lower bound.

    A nonlinear equation is linearised about its steady target. The problem's initial state plays no
    part. The error does not cover a mesh that misses the shape of the domain or of the region.

    Args:
        problem: a problem without bounds, whose coefficients and region are constant in time. The
            matrices are dense, so use a coarse mesh, such as 40 cells or 10 × 10 squares.

    Returns:
        A `ControlCost`.

    Raises:
        TypeError: if `problem` is no `ControlProblem`.
        ValueError: if the problem has bounds or changes in time, if the mesh is too large, or if
            the growth or the decay until T is beyond double precision.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=0.1)
        >>> round(fdctrl.control_cost(problem).constant, 1)
        4.4
    """
    data = frozen(problem)
    if cause := what_changes_in_time(data):
        raise ValueError(
            f"control_cost needs a problem that is constant in time, but {cause}. For the cost "
            "from one initial state, call minimum_norm_control"
        )
    data.limits.refuse("control_cost", "its constant is that of a linear problem. Set it to None")
    if data.is_bounded:
        raise ValueError(
            "control_cost cannot keep bounds or state_bounds, since the constant is that of a "
            "linear problem. Set both to None"
        )
    degrees = degrees_for(data)
    data = balanced(data, with_start=False)
    progress.report("assembling the dense models", always=True)
    models = [WholeModel(data, degree) for degree in degrees]
    richest = models[-1]
    comm = data.mesh.comm
    curve, scaled_curve = on_root(comm, lambda: resolved_curves(models, data.final_time))
    worst = scaled_curve.worst_initial
    missed = on_root(comm, lambda: missed_mode(*models[-2:]))
    if has_fading_diffusion(richest.system.problem):
        limit = _INFINITE
        explanation = _FADING
    elif missed and missed.matters:
        limit = _INFINITE
        explanation = _UNSEEN.format(missed.mode.behaviour)
        worst = missed.state
    else:
        limit, explanation = _from_curve(data, scaled_curve, degrees, missed)
    state = richest.function(worst, "worst_initial")
    return ControlCost(*limit, curve.penalties, curve.costs[-1], state, explanation)


def _from_curve(
    problem: FrozenProblem, curve: Curve, degrees: tuple[int, ...], missed: MissedMode | None
) -> tuple[Limit, str]:
    """Return the limit of the curve or a lower bound, with the sentences that explain a bound."""
    if curve.underflows:
        raise ValueError(
            "every state decays so far by itself that the cost is too small for double precision. "
            "Shorten final_time: the cost for a shorter time is an upper bound"
        )
    if not len(curve.penalties):
        return Limit(0.0, math.inf), "The mesh resolves no penalty: refine it."
    if problem.span.shapes and problem.mesh.topological_dimension > 1:
        return lower_bound(curve.costs, degrees), _FEW_ACTUATORS
    if missed:
        return lower_bound(curve.costs, degrees), _PERHAPS_UNSEEN.format(missed.mode.behaviour)
    has_shapes_in_cells = bool(problem.span.shapes) and not problem.place.markers
    limit = limit_of(curve.costs, degrees, curve.greatest, is_uneven=has_shapes_in_cells)
    if math.isfinite(limit.error):
        return limit, ""
    if curve.ends_at_round_off:
        return limit, f"{_UNDETERMINED} Smaller penalties are beyond double precision."
    return limit, f"{_UNDETERMINED} A finer mesh may resolve smaller penalties."
