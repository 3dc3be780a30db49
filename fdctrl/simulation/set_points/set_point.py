"""`SetPoint`: a desired state, on a part of the domain or at some probes."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr
from ufl.domain import extract_domains

from fdctrl.dynamics.amplitudes import is_uniform_scalar, uniform_value_at
from fdctrl.dynamics.probes import (
    Probe,
    probe_component,
    probe_names,
    probe_place,
    probe_rows,
    probe_weight,
)
from fdctrl.numerics.fem.expressions import StateData, as_shaped, at_time, depends_on
from fdctrl.numerics.fem.markers import as_list
from fdctrl.numerics.fem.sampling import Sampler
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.fem.views import scalar_entries
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.actuation.actuators import constant_components
from fdctrl.problem.actuation.boundary import Boundary
from fdctrl.problem.computed_target import TARGET_DEGREE, ComputedTarget
from fdctrl.problem.extents import as_extent
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.gaps import Gap, Gauge, Shortfall
from fdctrl.problem.model import Model
from fdctrl.problem.passing_loads import instant_of_rest
from fdctrl.problem.regions import Region
from fdctrl.problem.state_space import StateSpace
from fdctrl.simulation.set_points.gauges import ProbeGauge, field_gauge
from fdctrl.simulation.set_points.holding import SetPointSolve
from fdctrl.simulation.set_points.objectives import FieldObjective, Objective, ProbeObjective
from fdctrl.simulation.targets import SteadyState

# Before any tolerance is known, a user is warned if the bounds leave this share of the initial gap.
_FAR_SHORT = 0.1


class SetPoint(SteadyState):
    """The target that is the steady state nearest to `desired` that the `Actuators` can hold.

    The problem's `holding` then gives their amplitudes, which are within its `bounds`. A report's
    `set_point_distance` and `largest_set_point_gap` say how near that state is, and a warning says
    if the bounds keep it far away. Building the problem raises `IterationError` if none is found.
    The amplitudes also keep the problem's `total_limit`.

    If `desired` depends on the problem's time, it is a *profile*. Then `within` asks that the state
    stay that near to it at all times, in `where`. After T a profile keeps its value at T, and the
    problem's target and `holding` are those of that value.

    The source and the coefficients may depend on time, as when a cold part is put on a plate. The
    held state is that of the data once this load has passed, long after T. If the data never come
    to rest, it is that of the data at T.

    Args:
        desired: the wanted state, as data on the mesh. With probes, it is a scalar that does not
            vary in space for each probe, or one for all.
        where: the region or the `Boundary` on which the distance from `desired` is measured, in
            L². The default is the whole domain. It may instead be a `Probe` or several, and the
            distance is then the root mean square over their readings, without any lag or
            delay.
        guess: data that give the values on the Dirichlet walls, as in `SteadyState`.

    Examples:
        >>> mesh = UnitIntervalMesh(10)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> warm = fdctrl.SetPoint(5, where=fdctrl.Boundary(1))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=0, target=warm, region=heater, final_time=4
        ... )
        >>> print(problem.holding.round(3))
        [0.5]
    """

    # Once the target is settled, `distance` is the root mean square gap on the problem's own mesh.
    # If the bounds matter, the rows of `gaps` are the `Gap`s with and without them, and
    # `total_limit` is that of the problem, if it has one.
    desired: Expr
    distance: Expr | None = None
    gaps: Expr | None = None
    total_limit: Expr | None = None

    def __init__(
        self,
        desired: StateData,
        *,
        where: Region | Boundary | Probe | Sequence[Probe] | None = None,
        guess: StateData = 0,
    ) -> None:
        super().__init__(guess)
        self.desired = desired
        self.where = ufl.as_ufl(1.0) if where is None else where

    def read(self, mesh: fd.MeshGeometry, model: Model, actuators: int) -> ComputedTarget:
        if not actuators:
            raise ValueError(
                "a SetPoint needs region=Actuators(...), whose amplitudes it chooses. For a "
                "control that is a free field, pass SteadyState(guess, control=...)"
            )
        places = as_list(self.where)
        if any(isinstance(place, Probe) for place in places):
            return SetPointAtProbes.of(self, places, mesh, model)

        def as_ufl(name: str, value: Any) -> Expr:
            if name == "where":
                return as_extent(value, mesh)
            return as_shaped(f"the target's {name}", value, model.shape)

        return self.mapped(as_ufl)

    def _check_dependence_on_time(self, problem: FrozenProblem) -> None:
        fixed = [value for name, value in self.data.items() if name != "desired"]
        if any(depends_on(data, problem.time) for data in (*fixed, problem.place.indicator)):
            raise ValueError(
                "a SetPoint's where and guess, and the actuators' region, must not depend on time. "
                "Its desired value, the source and the equation's coefficients may. To change the "
                "values on a wall in time, use a Trajectory, or put an actuator on that wall"
            )

    def settled(self, problem: FrozenProblem, *, warns: bool = True) -> tuple[Self, Expr]:
        instant = instant_of_rest(problem)
        with progress.task("finding the set-point"):
            objective = self.objective(problem, TARGET_DEGREE)
            solve = SetPointSolve(
                replace(problem, computed=None), objective, self.boundary, instant
            )
            state = solve.solution()
        gap = objective.gap(state)
        target = copy.copy(self)
        target.control = Parameter(solve.amplitudes)
        target.distance = Parameter(gap.mean)
        target.instant = Parameter(instant) if problem.changing_data else None
        target.gaps = None
        target.total_limit = None
        # A control follows a profile itself, and not the state that is held at the profile's end.
        if not problem.has_profile and (unbounded := solve.without_bounds()) is not None:
            target.gaps = Parameter(np.array([gap, objective.gap(unbounded)]))
            if problem.limits.total is not None:
                target.total_limit = Parameter(problem.limits.total)
            shortfall = target.shortfall
            assert shortfall is not None
            start = fd.Function(objective.states.V)
            start.interpolate(at_time(problem.initial, problem.time, 0.0))
            if warns and shortfall.exceeds(_FAR_SHORT * objective.gap(start).largest):
                warn(shortfall.message)
        return target, state

    def gap_on(self, problem: FrozenProblem, degree: int) -> Gap:
        return self.objective(problem, degree).gap(problem.target)

    def gauge(self, problem: FrozenProblem, states: StateSpace) -> Gauge:
        return field_gauge(problem, states, self.desired, self.where)

    def number_at(self, problem: FrozenProblem, time: float) -> float | None:
        entries = scalar_entries(self.desired)
        if not all(map(is_uniform_scalar, entries)):
            return None
        numbers = {uniform_value_at(entry, problem, time) for entry in entries}
        return numbers.pop() if len(numbers) == 1 else None

    def asking_for(self, desired: Any) -> Self:
        shape = self.desired.ufl_shape
        if shape and not getattr(desired, "ufl_shape", np.shape(desired)):
            desired = [desired] * shape[0]
        other = copy.copy(self)
        other.desired = as_shaped("the set-point", desired, shape)
        return other

    @property
    def shortfall(self) -> Shortfall | None:
        if self.gaps is None:
            return None
        bounded, unbounded = self.gaps.values().reshape(2, 2).tolist()
        limits = "the bounds" if self.total_limit is None else "the bounds and the total_limit"
        return Shortfall(Gap(*bounded), Gap(*unbounded), limits)

    def objective(self, problem: FrozenProblem, degree: int) -> Objective:
        """Return what the held state minimises, which for a profile is its gap at T."""
        states = StateSpace(problem.model, problem.mesh, degree)
        desired = at_time(self.desired, problem.time, problem.final_time)
        return FieldObjective(states, desired, self.where)


class SetPointAtProbes(SetPoint):
    """A set-point whose probes are held as UFL, so that they are copied and saved like all data.

    Attributes:
        desired: the vector of the desired readings.
        components: the vector of the numbers of the components that the probes read.
        probe_0, probe_1, …: each probe's point as a vector, or its extent as a scalar factor.
        weight_0, weight_1, …: the weight of each probe that has one.
    """

    components: Expr

    @classmethod
    def of(
        cls, given: SetPoint, probes: Sequence[Probe], mesh: fd.MeshGeometry, model: Model
    ) -> ComputedTarget:
        """Return the user's set-point, whose `where` lists these probes."""
        # Assembling the probes raises an error for any probe that cannot be read.
        states = StateSpace(model, mesh, TARGET_DEGREE)
        probe_rows(probes, states)
        data = {
            "boundary": as_shaped("the target's guess", given.boundary, model.shape),
            "desired": _desired_readings(given.desired, len(probes)),
        }
        components = []
        for k, (probe, name) in enumerate(zip(probes, probe_names(probes), strict=True)):
            subject = f"the probe {name!r}"
            if probe.component == "pressure":
                raise ValueError(
                    f"{subject} reads the pressure, but a SetPoint is a desired state: read a "
                    "component of the velocity instead"
                )
            reads_all_components = False
            if probe.weight is not None:
                data[f"weight_{k}"] = probe_weight(probe, subject, states, mesh)
                reads_all_components = bool(data[f"weight_{k}"].ufl_shape)
            components.append(
                0 if reads_all_components else probe_component(probe, subject, model.layout)
            )
            place = probe_place(probe, subject, mesh)
            data[f"probe_{k}"] = Parameter(place) if isinstance(place, tuple) else place
        return cls.restored(cls.__name__, data | {"components": Parameter(components)})

    def gauge(self, problem: FrozenProblem, states: StateSpace) -> Gauge:
        rows = probe_rows(self._probes(), states)
        return ProbeGauge(states, problem.final_time, rows, self._readings(problem))

    def objective(self, problem: FrozenProblem, degree: int) -> Objective:
        states = StateSpace(problem.model, problem.mesh, degree)
        return ProbeObjective(states, self._readings(problem)(problem.final_time), self._probes())

    def _readings(self, problem: FrozenProblem) -> Callable[[float], np.ndarray]:
        """Return the desired readings, as a function of the time."""
        if not (extract_domains(self.desired) or depends_on(self.desired, problem.time)):
            return lambda _: constant_components(self.desired)
        # On a refined mesh, uniform data have become ordinary fields.
        sampler = Sampler(problem.mesh, self.desired, problem.time)

        def readings(time: float) -> np.ndarray:
            in_a_cell = sampler(time)[:1, : len(self.desired)]
            return np.concatenate(problem.mesh.comm.allgather(in_a_cell))[0]

        return readings

    def _probes(self) -> list[Probe]:
        probes = []
        for k, component in enumerate(self.components.values()):
            place = getattr(self, f"probe_{k}")
            where = place.values().tolist() if place.ufl_shape else place
            weight = getattr(self, f"weight_{k}", None)
            reads_all_components = weight is not None and weight.ufl_shape
            probes.append(
                Probe(where, None if reads_all_components else int(component), weight=weight)
            )
        return probes


def _desired_readings(desired: Any, count: int) -> Expr:
    """Return the vector of the readings that are desired of `count` probes."""
    is_sequence = isinstance(desired, Iterable) and not isinstance(desired, Expr)
    if is_sequence:
        desired = list(desired)
    elif not getattr(desired, "ufl_shape", ()):
        desired = [desired] * count
    readings = as_shaped("the desired readings", desired, (count,))
    if not all(map(is_uniform_scalar, scalar_entries(readings))):
        raise ValueError(
            "the desired readings must be numbers or Constants, or depend on the time alone, and "
            "not be data that vary on the mesh. For a TimeSeries, use Functions in the space 'R'"
        )
    return readings
