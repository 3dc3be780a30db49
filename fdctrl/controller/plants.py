"""Checks that one controller can act on a problem and on each of the plants that a user lists."""

from collections.abc import Iterable, Mapping, Sequence

from fdctrl.controller.arguments import amplitude_bounds
from fdctrl.dynamics.controls import check_plant
from fdctrl.dynamics.probes import Probe, probe_rows
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.state_space import StateSpace


def checked_plants(
    plants: object, problem: FrozenProblem, probes: Sequence[Probe]
) -> list[FrozenProblem]:
    """Return copies of the user's plants, or raise an error that names an unsuitable one.

    A plant may have its own equation, start, final time, bounds on the state and passing load. It
    may have its own mesh too, if the probes are points.
    """
    if isinstance(plants, ControlProblem):
        plants = [plants]
    if isinstance(plants, Mapping | str) or not isinstance(plants, Iterable):
        raise TypeError(f"plants must be a list of ControlProblems, not {type(plants).__name__}")
    copies = [frozen(plant, f"plants[{k}]") for k, plant in enumerate(plants)]
    for k, plant in enumerate(copies):
        try:
            _check_actuators(plant, problem)
            check_plant(plant, problem, endless=True)
            _check_bounds(plant, problem)
            _check_probes(plant, problem, probes)
            _check_target(plant)
        except ValueError as error:
            raise ValueError(f"plants[{k}] does not fit the problem: {error}") from None
    return copies


def has_moving_target(problem: FrozenProblem) -> bool:
    """Return whether the target changes in time."""
    is_trajectory = problem.computed is not None and not problem.computed.is_steady
    return is_trajectory or depends_on(problem.target, problem.time)


def _check_actuators(plant: FrozenProblem, problem: FrozenProblem) -> None:
    own = plant.span
    wanted = problem.span
    if len(own.shapes) != len(wanted.shapes):
        raise ValueError(
            f"it has {len(own.shapes)} actuators, but the problem has {len(wanted.shapes)}. Give "
            "it Actuators with a shape for each of the problem's, which may be weaker or elsewhere"
        )
    if own.labels != wanted.labels and sorted(own.labels) == sorted(wanted.labels):
        raise ValueError(
            f"its actuators are in the order {own.labels}, but the controller gives the amplitudes "
            f"in the order {wanted.labels}. List them in that order"
        )


def _check_bounds(plant: FrozenProblem, problem: FrozenProblem) -> None:
    own_lower, own_upper = amplitude_bounds(plant)
    lower, upper = amplitude_bounds(problem)
    is_narrower = (own_lower > lower) | (own_upper < upper)
    if is_narrower.any():
        name = problem.span.labels[is_narrower.argmax()]
        raise ValueError(
            f"its bounds on the actuator {name!r} are narrower than the problem's, which are the "
            "ones that the controller keeps. Give the problem the narrower bounds or, if the "
            "plant's actuator is weaker, scale its shape instead"
        )


def _check_probes(plant: FrozenProblem, problem: FrozenProblem, probes: Sequence[Probe]) -> None:
    if plant.mesh is problem.mesh:
        return
    if plant.mesh.comm.size != problem.mesh.comm.size:
        raise ValueError("its mesh must be on the same MPI ranks as the problem's")
    if not all(isinstance(probe.where, tuple) for probe in probes):
        raise ValueError(
            "it is on another mesh, where only probes at points can be read. Build it on the "
            "problem's mesh, or use such probes"
        )
    # Assembling the probes raises an error for a point that is outside the plant's mesh.
    probe_rows(probes, StateSpace(plant.model, plant.mesh, 2))


def _check_target(plant: FrozenProblem) -> None:
    if has_moving_target(plant):
        raise ValueError("its target changes in time. Give it a steady target, such as a SetPoint")
    if any(depends_on(bound, plant.time) for bound in plant.state_data.values()):
        raise ValueError("its state_bounds change in time. Give it bounds that are constant")
