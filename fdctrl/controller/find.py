"""`find_controller`, and the checks of its arguments."""

from collections.abc import Iterable, Mapping
from typing import Any

from fdctrl.controller.arguments import check_actuators, checked_noise
from fdctrl.controller.controller import Controller
from fdctrl.controller.limits import check_delays, checked_order, checked_period
from fdctrl.controller.plants import checked_plants, has_moving_target
from fdctrl.controller.probes import frozen_probes
from fdctrl.controller.safety.guard import checked_safe
from fdctrl.controller.search import ControllerSearch, Wishes
from fdctrl.dynamics.probes import Probe, probe_sensors
from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import LOOSE, truth_value
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement


@untaped
@progress.task("finding a controller")
def find_controller(
    problem: ControlProblem,
    probes: Probe | Iterable[Probe],
    *,
    period: float,
    tolerance: float = LOOSE,
    within: float | None = None,
    noise: float | Iterable[float] | None = None,
    order: int | None = None,
    integral: bool = False,
    plants: Iterable[ControlProblem] = (),
    safe: float | Iterable[float] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Controller:
    """Design a small controller that reads the probes, reaches the target by T, and holds it.

    It has a schedule only if feedback alone does not pass. Of the designs that pass, it prefers
    one with a disk margin of at least 0.5, both at the actuators and at the probes. Next it
    prefers one that also passes from half way, from the target, and from a little beyond.

    Args:
        problem: a problem with `Actuators`, whose target and other data are constant in time.
        probes: the `Probe` objects that the controller reads. The design allows for each one's
            `lag` and `delay`. Together the delays may hold at most 250 periods.
        period: the time from one reading to the next. The amplitudes are held in between. It
            must be at least T/200,000, and at most 100 T.
        tolerance: the largest distance from the target that passes, from T until 1.5 T. It is a
            fraction both of the uncontrolled run's distance at T and of the initial distance.
        within: in place of `tolerance`, the largest `|y − ȳ|` that passes in that time, anywhere in
            the domain and in the state's own units.
        noise: the standard deviation of the readings, or one for each probe.
        order: the number of the controller's states, which is at most 1,000. By default it is the
            least at which the design is as good as at any, or above 12 within a quarter of that.
        integral: whether the probes must settle on their target values even if the model is
            wrong. That needs at least as many actuators as probes. The controller may have
            such integral action anyway, if the plants need it.
        plants: other problems, on each of which the controller must pass too. Each has the same
            number of actuators, and bounds that are no narrower. It is judged against its own
            target, from its own start and final time, and may have a passing load. It may have its
            own mesh if the probes are points. A plant that starts near its target is allowed the
            problem's distance.
        safe: the amplitudes, or one for all actuators, to which the controller switches if a probe
            fails. It keeps them until `reset`. Without them it does not look for faults.
        solver_parameters: PETSc options for the solves in space, as in `find_control`.

    Returns:
        A `Controller`, whose `report` is a passed replay of the sampled, held and clipped loop on
        the full equation, with a row for each plant. There is a warning if that loop is unstable,
        or misses with the noise. There is also one if the controller is tied to its start, if its
        disk margin is below 0.5, or below 0.25 on a plant, or if a plant drifts away after 1.5 T.

    Raises:
        ToleranceError: if no controller passes. The message names the cause, such as a slow mode
            that the probes cannot see or the actuators cannot reach, too long a period or a delay,
            or the plant that defeats the design.
        MemoryError: if the replay would not fit in memory.
        TypeError, ValueError: if an argument is invalid, or the problem is not as described.

    Examples:
        >>> mesh = UnitIntervalMesh(10)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=heater, final_time=4
        ... )
        >>> controller = fdctrl.find_controller(problem, fdctrl.Probe(0.3), period=0.1)
        >>> controller.report.passed
        True
    """
    data = frozen(problem)
    requirement = Requirement.of_search(tolerance, within)
    _check_problem(data)
    probes = frozen_probes(probes, data)
    period = checked_period(period, data.final_time)
    noises = checked_noise(noise, len(probes))
    order = None if order is None else checked_order(order)
    if truth_value("integral", integral):
        _check_integral_action(len(probes), len(data.span.shapes), order)
    delays = probe_sensors(probes).delays
    if delays.min() < data.final_time:  # Otherwise the search finds a delay that would serve.
        check_delays(delays, period)
    others = checked_plants(plants, data, probes)
    for k, plant in enumerate(others):
        _check_plant(plant, f"plants[{k}]", period)
    wishes = Wishes(probes, period, order, bool(integral), checked_safe(safe, data))
    with solving_with(solver_parameters):
        held = requirement.held(tuple(noises.tolist()))
        return ControllerSearch(data, others, held, wishes).find()


def _check_problem(problem: FrozenProblem) -> None:
    check_actuators(problem, "find_controller")
    _refuse_limits_and_profile(problem)
    data = *problem.target_sources, *problem.state_data.values()
    if has_moving_target(problem) or any(depends_on(each, problem.time) for each in data):
        raise ValueError(
            "find_controller needs a steady target, and an equation and bounds that are constant "
            "in time. To follow a trajectory, call find_feedback. To design for a passing load, "
            "state the problem without it, and list the problem with the load in `plants`"
        )


def _check_plant(plant: FrozenProblem, label: str, period: float) -> None:
    try:
        _refuse_limits_and_profile(plant)
        checked_period(period, plant.final_time)
    except ValueError as error:
        raise ValueError(f"{label} does not suit this call: {error}") from None


def _refuse_limits_and_profile(problem: FrozenProblem) -> None:
    problem.limits.refuse("find_controller", "call find_predictive_controller")
    problem.refuse_profile("find_controller")


def _check_integral_action(probes: int, actuators: int, order: int | None) -> None:
    if probes > actuators:
        raise ValueError(
            f"integral action cannot set {probes} probes with only {actuators} actuators: use "
            "fewer probes, or leave `integral` out"
        )
    if order is not None and order < probes:
        raise ValueError(f"integral action needs a state for each probe, so order ≥ {probes}")
