"""Finds whether the equation, linearised about its target, is the same at all times."""

from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.problem.frozen import FrozenProblem


def what_changes_in_time(problem: FrozenProblem) -> str | None:
    """Return a clause that says why the linearised equation changes in time, if it does."""
    model = problem.model
    form = model.operator
    is_trajectory = problem.computed is not None and not problem.computed.is_steady
    has_moving_target = is_trajectory or depends_on(problem.target, problem.time)
    if depends_on(form.tangent(form.y, form.w, form.y), problem.time):
        return "the equation's coefficients depend on time"
    if depends_on(problem.place.indicator, problem.time):
        return "the region moves in time"
    if has_moving_target and not model.linear:
        return "the nonlinear equation's target is not steady"
    return None
