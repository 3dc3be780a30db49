"""`find_predictive_controller`, and the checks of its arguments."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fdctrl.controller.arguments import check_actuators, checked_noise
from fdctrl.controller.limits import check_delays, checked_period
from fdctrl.controller.plants import checked_plants, has_moving_target
from fdctrl.controller.predictive.controller import PredictiveController
from fdctrl.controller.predictive.search import PredictiveSearch
from fdctrl.controller.predictive.specifications import specifications_of
from fdctrl.controller.probes import frozen_probes
from fdctrl.controller.safety.guard import checked_safe
from fdctrl.dynamics.probes import Probe, probe_sensors
from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import LOOSE
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement


@untaped
@progress.task("finding a predictive controller")
def find_predictive_controller(
    problem: ControlProblem,
    probes: Probe | Iterable[Probe],
    *,
    period: float,
    tolerance: float = LOOSE,
    within: float | None = None,
    noise: float | Iterable[float] | None = None,
    set_points: tuple[float, float] | None = None,
    plants: Iterable[ControlProblem] = (),
    safe: float | Iterable[float] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> PredictiveController:
    """Design a controller that plans ahead, for any start and set-point and within all the limits.

    It keeps the problem's `bounds`, `rate_limit` and `total_limit` exactly. It plans for the
    `state_bounds`, with enough room for all the plants. fdctrl chooses its order, its horizon and
    its weights, by trials on small models.

    Args:
        problem: a problem with `Actuators`, whose equation and bounds are constant in time. Its
            target is steady, or else a `SetPoint` that is one number at each time.
        probes: the `Probe` objects that the controller reads.
        period: the time from one reading to the next, as in `find_controller`.
        tolerance: the largest distance from the target that passes, as in `find_controller`. For
            a profile, it is the largest root mean square distance at any time, as a fraction of
            the profile's greatest distance from the initial state.
        within: in place of `tolerance`, the largest `|y − ȳ|` that passes, in the state's units.
            For a profile, it is the largest distance at any time and anywhere in its `where`.
        noise: the standard deviation of the readings, or one for each probe.
        set_points: the least and the greatest set-point that `step` will be given. By default they
            are the least and the greatest that the problem and the plants have.
        plants: further problems on which the controller must pass, as in `find_controller`. Each
            may have its own set-point or profile.
        safe: the amplitudes, or one for all actuators, to which the controller switches at once,
            until `reset`, if a probe fails.
        solver_parameters: PETSc options for the solves in space, as in `find_control`.

    Returns:
        A `PredictiveController`, whose `report` is a passed replay of the loop with a row for each
        case. The problem and each plant are run as stated, and from a start on the target. With a
        range of set-points they are also run to each end, and through a step between the ends.
        Those runs get the least multiple of T that they need, up to 8 T, which their rows name.
        There is a warning if the loop misses with the noise, or its disk margin is below 0.5.

    Raises:
        ToleranceError: if no controller passes. The message names the case and the cause.
        MemoryError: if the replay would not fit in memory.
        TypeError, ValueError: if an argument is invalid, or the problem is not as described.

    Examples:
        >>> mesh = UnitIntervalMesh(10)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> warm = dict(initial=0, target=fdctrl.SetPoint(1), bounds=(0, 2), final_time=4)
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.5), mesh, region=heater, rate_limit=4, **warm
        ... )
        >>> controller = fdctrl.find_predictive_controller(problem, fdctrl.Probe(0.3), period=0.1)
        >>> controller.step([0.0]).round(2)  # The heater rises as fast as it may.
        array([0.4])
    """
    data = frozen(problem)
    requirement = Requirement.of_search(tolerance, within)
    _check_problem(data)
    probes = frozen_probes(probes, data)
    period = checked_period(period, data.final_time)
    noises = checked_noise(noise, len(probes))
    delays = probe_sensors(probes).delays
    if delays.min() < data.final_time:  # Otherwise the search says that no reading arrives.
        check_delays(delays, period)
    amplitudes = checked_safe(safe, data)
    others = checked_plants(plants, data, probes)
    for k, plant in enumerate(others):
        _check_limits(plant, f"plants[{k}]", data)
        checked_period(period, plant.final_time)
    with solving_with(solver_parameters):
        specifications = specifications_of(data, others, set_points)
        held = requirement.held(tuple(noises.tolist()))
        return PredictiveSearch(specifications, held, probes, period, amplitudes).find()


def _check_problem(problem: FrozenProblem) -> None:
    check_actuators(problem, "find_predictive_controller")
    fixed = [value for name, value in problem.target_data.items() if name != "desired"]
    data = *problem.changing_data, *fixed, *problem.state_data.values()
    if has_moving_target(problem) or any(depends_on(each, problem.time) for each in data):
        raise ValueError(
            "find_predictive_controller needs an equation and bounds that are constant in time, "
            "and a target that is steady or a SetPoint. To follow a trajectory, call "
            "find_feedback. To design for a passing load, state the problem without it, and list "
            "the problem with the load in `plants`"
        )


def _check_limits(plant: FrozenProblem, label: str, problem: FrozenProblem) -> None:
    """Raise ValueError if the plant has a tighter limit than the controller will keep."""
    own = plant.limits
    kept = problem.limits
    pairs = {"rate_limit": (own.rate, kept.rate), "total_limit": (own.total, kept.total)}
    for name, (tight, loose) in pairs.items():
        if tight is not None and (loose is None or np.any(tight < loose)):
            raise ValueError(
                f"{label} has a tighter {name} than the problem, whose limits are the ones that "
                f"the controller keeps. Give the problem that {name}"
            )
