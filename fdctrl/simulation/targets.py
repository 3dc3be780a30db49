"""Targets that have no formula: a steady state, a set-point, and the run from another state."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr
from ufl.domain import extract_domains

from fdctrl.dynamics.stepping.march import March
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.expressions import StateData, as_field, as_shaped, depends_on
from fdctrl.numerics.fem.terminals import OnWalls, Parameter, Snapshots, TimeSeries
from fdctrl.numerics.support import progress
from fdctrl.problem.actuation.boundary import Boundary
from fdctrl.problem.computed_target import TARGET_DEGREE, ComputedTarget
from fdctrl.problem.data_checks import check_data
from fdctrl.problem.extents import Extent, as_extent
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.regions import Region
from fdctrl.simulation.steady import SetPointSolve, SteadySolve

_TRAJECTORY_STEPS = 400


class Trajectory(ComputedTarget):
    """The target that is the uncontrolled run from another initial state.

    Args:
        initial: the target's state at t = 0.
        boundary: data that give the target's values on the Dirichlet walls. They may depend on
            the problem's time. The default is `initial`.

    Examples:
        >>> mesh, region = UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> cooling = fdctrl.Trajectory(2, boundary=0)
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, target=cooling, region=region, final_time=1
        ... )
        >>> print(f"{norm(problem.target_at(1)):.2f}")
        0.67
    """

    def __init__(self, initial: StateData, boundary: StateData | None = None) -> None:
        self.start = initial
        self.boundary = initial if boundary is None else boundary

    def solve(self, problem: FrozenProblem, degree: int) -> Expr:
        system = System(problem.for_stepping(degree), degree)
        start = system.initial(system.problem.target_start)
        march = March(system, _TRAJECTORY_STEPS, [start], [])
        rows = [march.states[0, ~system.states.is_pressure]]
        with progress.task("computing the target"):
            for _ in march.plan:
                march.advance_finitely("the target Trajectory", ": shorten final_time")
                rows.append(march.states[0, ~system.states.is_pressure])
        march.destroy()
        return TimeSeries.of(Snapshots(system.states.V, march.times, np.array(rows)))


class SteadyState(ComputedTarget):
    """The target that is a steady solution, stable or not, with the boundary values of `guess`.

    Newton's method starts from `guess`, which therefore selects one of several steady solutions.
    Building the problem raises `IterationError` if none is found.

    Args:
        guess: data like the state.
        control: a steady control that holds this state. With `Actuators` it is their amplitudes,
            and otherwise data like the state, which act where the control does. Wall values are
            added to those of `guess`.

    Examples:
        >>> mesh, region = UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> data = {"initial": 0, "source": 1.2, "region": region, "final_time": 1}
        >>> steady = fdctrl.SteadyState()
        >>> problem = fdctrl.ControlProblem(fdctrl.Heat(0.1), mesh, target=steady, **data)
        >>> print(f"{assemble(problem.target_at(0) * dx):.3f}")
        1.000
    """

    def __init__(
        self, guess: StateData = 0, control: StateData | Sequence[float] | None = None
    ) -> None:
        self.boundary = guess
        self.control = control

    def read(self, mesh: fd.MeshGeometry, shape: tuple[int, ...], actuators: int) -> Self:
        def as_ufl(name: str, value: Any) -> Expr:
            if name == "control" and actuators:
                return _as_amplitudes(value, actuators)
            subject = "target" if name == "boundary" else f"the target's {name}"
            return as_shaped(subject, value, shape)

        return self.mapped(as_ufl)

    def check(self, problem: FrozenProblem) -> None:
        region = [] if self.control is None else [problem.place.indicator]
        if any(depends_on(data, problem.time) for data in (*problem.target_sources, *region)):
            raise ValueError(
                f"a {self.kind} needs an equation, a source and data of its own that do not depend "
                "on time, and a region that does not move if a control holds it: use a Trajectory"
            )
        for name, value in self.data.items():
            if name == "control" and not problem.span.shapes:
                problem.place.check_data("the target's control", value, problem.mesh, problem.time)
            elif not isinstance(value, OnWalls):
                check_data(f"the target's {name}", value, problem.mesh, problem.time, np.zeros(1))

    def settled(self, problem: FrozenProblem) -> tuple[Self, Expr]:
        """Return the target and its steady state, once a holding field is confined to its region.

        Like every control, that field acts on whole cells of the user's mesh.
        """
        target = self
        if self.control is not None and not problem.span.shapes:
            controls = problem.controls(TARGET_DEGREE)
            cells = problem.control_cells().at(0.0)
            field = controls.function(controls.confined(controls.of_holding(self.control), cells))
            target = self.mapped(lambda name, value: field if name == "control" else value)
        return target, target.solve(replace(problem, computed=target), TARGET_DEGREE)

    def solve(self, problem: FrozenProblem, degree: int) -> Expr:
        with progress.task("finding the steady state"):
            return SteadySolve(problem, degree, problem.target, self.boundary).solution()


class SetPoint(SteadyState):
    """The target that is the steady state nearest to `desired` that the `Actuators` can hold.

    The problem's `holding` then gives their amplitudes, which are within its `bounds`. A report's
    `set_point_distance` says how near that state is. Building the problem raises `IterationError`
    if none is found.

    Args:
        desired: the wanted state, as data on the mesh.
        where: the region or the `Boundary` on which the distance from `desired` is measured, in
            L². The default is the whole domain.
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

    def __init__(
        self, desired: StateData, *, where: Region | Boundary | None = None, guess: StateData = 0
    ) -> None:
        super().__init__(guess)
        self.desired = desired
        self.where = ufl.as_ufl(1.0) if where is None else where

    def read(self, mesh: fd.MeshGeometry, shape: tuple[int, ...], actuators: int) -> Self:
        if not actuators:
            raise ValueError(
                "a SetPoint needs region=Actuators(...), whose amplitudes it chooses. For a "
                "control that is a free field, pass SteadyState(guess, control=...)"
            )

        def as_ufl(name: str, value: Any) -> Expr:
            if name == "where":
                return as_extent(value, mesh)
            return as_shaped(f"the target's {name}", value, shape)

        return self.mapped(as_ufl)

    def settled(self, problem: FrozenProblem) -> tuple[Self, Expr]:
        with progress.task("finding the set-point"):
            extent = self._extent(problem, TARGET_DEGREE)
            unheld = replace(problem, computed=None)
            solve = SetPointSolve(unheld, TARGET_DEGREE, self.desired, extent, self.boundary)
            state = solve.solution()
        target = copy.copy(self)
        target.control = Parameter(solve.amplitudes)
        target.distance = Parameter(self._distance(state, extent, problem.mesh))
        return target, state

    def distance_on(self, problem: FrozenProblem, degree: int) -> float:
        return self._distance(problem.target, self._extent(problem, degree), problem.mesh)

    def _extent(self, problem: FrozenProblem, degree: int) -> Extent:
        return Extent("the SetPoint's where", self.where, problem.model, problem.mesh, degree)

    def _distance(self, state: Expr, extent: Extent, mesh: fd.MeshGeometry) -> float:
        """Return the root mean square of `state` − `desired` on the extent."""
        gap = state - as_field(self.desired, mesh)
        return math.sqrt(extent.mean(ufl.inner(gap, gap)))


def _as_amplitudes(value: Any, actuators: int) -> Expr:
    """Return a holding control as a vector of amplitudes. One actuator may be given a scalar."""
    is_scalar = isinstance(value, Real) or getattr(value, "ufl_shape", None) == ()
    if actuators == 1 and is_scalar:
        value = [value]
    amplitudes = as_shaped("the target's control", value, (actuators,))
    if extract_domains(amplitudes):
        raise ValueError("with Actuators the target's control must be numbers or Constants")
    return amplitudes
