"""Which checks apply to which of a problem's data, in the order in which they run."""

from dataclasses import replace

import numpy as np

from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.features import thin_feature
from fdctrl.numerics.fem.sampling import Sampler, check_in_cells
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.actuation.actuators import CandidateShapes
from fdctrl.problem.bounds import control_violation
from fdctrl.problem.checks.incompressibility import check_initial_flow
from fdctrl.problem.checks.mass import check_mass
from fdctrl.problem.checks.reachability import check_reachable
from fdctrl.problem.computed_target import TARGET_DEGREE
from fdctrl.problem.data_checks import (
    check_data,
    check_domain,
    check_elements,
    check_region,
    check_series,
)
from fdctrl.problem.equations import BuiltIn
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.pulses import pulses_until


def check_expressions(problem: FrozenProblem) -> None:
    """Refuse data that cannot be evaluated on the problem's mesh, from 0 to T."""
    data = problem.coefficients | {
        "initial": problem.initial,
        "target": problem.target,
        "source": problem.source,
        "the equation's data": problem.model.operator.integrand,
        "the equation's mass": (problem.model.mass or problem.model.operator).integrand,
        "region": problem.place.indicator,
    }
    data |= problem.span.data_by_leaf | problem.state_data
    data |= {f"the target's {name}": value for name, value in problem.target_data.items()}
    for name, value in data.items():
        check_domain(name, value, problem.mesh)
        check_elements(name, value, problem.time)
        check_series(name, value, problem.final_time)


def check_values(problem: FrozenProblem) -> None:
    """Refuse values that are not finite, or not positive where they must be, or an empty region."""
    mesh = problem.mesh
    time = problem.time
    times = problem.sample_times
    positive = problem.equation.positive if isinstance(problem.equation, BuiltIn) else ()
    for name, value in problem.coefficients.items():
        check_data(name, value, mesh, time, times, positive=name in positive)
    for value in problem.model.data:
        if value not in set(problem.coefficients.values()):
            check_data("the equation's data", value, mesh, time, times)
    check_data("initial", problem.initial, mesh, time, times[:1])
    check_data("target", problem.target, mesh, time, times)
    check_data("source", problem.source, mesh, time, times)
    for name, value in problem.state_data.items():
        check_data(name, value, mesh, time, times)
    if len(problem.state_data) == 2:
        lower, upper = problem.state_data.values()
        gaps_by_time = Sampler(mesh, upper - lower, time).over(times)
        if any(anywhere(mesh.comm, gaps < 0) for gaps in gaps_by_time):
            raise ValueError("state_bounds must have lower ≤ upper, everywhere and at all times")
    check_region(problem.place.indicator, mesh, time, times)
    check_mass(problem.model, mesh, time)
    for name, value in problem.span.data_by_leaf.items():
        if depends_on(value, time):
            raise ValueError(f"{name} must not depend on time: its amplitude does")
        if not problem.place.markers:
            check_in_cells(name, value)
    # The control space refuses shapes that are not finite, zero, or linearly dependent.
    shapes = problem.controls(2).shapes
    problem.place.check(problem.model, mesh, shapes, list(problem.span.data))
    total = None if isinstance(problem.span, CandidateShapes) else problem.limits.total
    if total is not None and (when_off := problem.amplitudes_before.sum()) > total:
        raise ValueError(
            f"the bounds keep the amplitudes' sum at {when_off:g} when the actuators are off, "
            f"which is above the total_limit of {total:g}: raise that, or lower the lower bounds"
        )
    if problem.computed:
        problem.computed.check(problem)


def check_dynamics(problem: FrozenProblem) -> None:
    """Check that the initial state and the controlled components suit the equation."""
    model = problem.model
    mesh = problem.mesh
    components = problem.place.components
    if not all(components):
        target = problem.resolved(TARGET_DEGREE).target
        times = problem.sample_times
        check_reachable(model, components, mesh, target, problem.time, times, problem.mean_capacity)
    if model.has_pressure:
        check_initial_flow(model, mesh, problem.initial_deviation, problem.initial)
    if problem.bounds:
        _check_holding_control(problem)
    if problem.limits.total is not None:
        _check_holding_total(problem, problem.limits.total)
    if problem.unresolved:
        warn(problem.unresolved)


def _check_holding_control(problem: FrozenProblem) -> None:
    """Refuse a target that is held by a control outside the problem's bounds."""
    if problem.computed is None or problem.computed.control is None:
        return
    cells = problem.control_cells().at(0.0)
    extremes = problem.controls(TARGET_DEGREE).extremes(problem.holding(TARGET_DEGREE), cells)
    if violation := control_violation(extremes, problem.bounds):
        raise ValueError(
            f"the control that holds the target is outside the bounds, by {violation:.3g}: the "
            "bounds are on the whole control, with the holding part included"
        )


def _check_holding_total(problem: FrozenProblem, total: float) -> None:
    """Refuse a target whose holding amplitudes have a greater sum than `total`."""
    needed = problem.holding(TARGET_DEGREE).sum()
    if control_violation(np.full((2, 1), needed), (np.array([-np.inf]), np.array([total]))):
        raise ValueError(
            f"the amplitudes that hold the target add up to {needed:g}, which is above the "
            f"total_limit of {total:g}. Raise that limit, or pass a SetPoint, which keeps it"
        )


def with_features(problem: FrozenProblem) -> FrozenProblem:
    """Return a copy of the problem whose `pulses` and `unresolved` are found from its data."""
    problem = replace(problem, pulses=pulses_until(problem, problem.final_time))
    return replace(problem, unresolved=find_unresolved(problem))


def find_unresolved(problem: FrozenProblem) -> str | None:
    """Return a message if a coefficient or the source has a feature thinner than a cell."""
    names = {value: f"the {name}" for name, value in problem.coefficients.items()}
    data = dict.fromkeys(problem.model.data, "the equation's data") | names
    times = [*np.linspace(0, problem.final_time, 11), *problem.pulses.mean(axis=1)]
    for value, name in (data | {problem.source: "the source"}).items():
        if (point := thin_feature(problem.mesh, value, problem.time, times)) is not None:
            return unresolved_message(name, point)
    return None


def unresolved_message(name: str, point: np.ndarray) -> str:
    """Return the message that the data `name` have a feature thinner than a cell near `point`."""
    place = ", ".join(f"{x:.3g}" for x in point)
    return (
        f"The mesh does not resolve {name}, which has a feature thinner than a cell "
        f"near ({place}). Refine the mesh there, or fit it to the feature."
    )
