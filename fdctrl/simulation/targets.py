"""Targets that have no formula: a steady state, and the run from another state."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import firedrake as fd
import numpy as np
from ufl.classes import Expr
from ufl.domain import extract_domains

from fdctrl.dynamics.stepping.march import March
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.expressions import StateData, as_shaped, depends_on
from fdctrl.numerics.fem.terminals import OnWalls, Snapshots, TimeSeries
from fdctrl.numerics.support import progress
from fdctrl.problem.computed_target import TARGET_DEGREE, ComputedTarget
from fdctrl.problem.data_checks import check_data
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.model import Model
from fdctrl.simulation.steady import SteadySolve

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

    def read(self, mesh: fd.MeshGeometry, model: Model, actuators: int) -> ComputedTarget:
        def as_ufl(name: str, value: Any) -> Expr:
            if name == "control" and actuators:
                return _as_amplitudes(value, actuators)
            subject = "target" if name == "boundary" else f"the target's {name}"
            return as_shaped(subject, value, model.shape)

        return self.mapped(as_ufl)

    def check(self, problem: FrozenProblem) -> None:
        self._check_dependence_on_time(problem)
        for name, value in self.data.items():
            if name == "control" and not problem.span.shapes:
                problem.place.check_data("the target's control", value, problem.mesh, problem.time)
            elif not isinstance(value, OnWalls):
                times = problem.sample_times
                check_data(f"the target's {name}", value, problem.mesh, problem.time, times)

    def _check_dependence_on_time(self, problem: FrozenProblem) -> None:
        region = [] if self.control is None else [problem.place.indicator]
        if any(depends_on(data, problem.time) for data in (*problem.target_sources, *region)):
            raise ValueError(
                "a SteadyState needs an equation, a source and data of its own that do not depend "
                "on time, and a region that does not move if a control holds it: use a Trajectory. "
                "With Actuators, a SetPoint may follow a profile in time, or have a passing load"
            )

    def settled(self, problem: FrozenProblem, *, warns: bool = True) -> tuple[Self, Expr]:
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
            instant = 0.0 if self.instant is None else float(self.instant)
            return SteadySolve(problem, degree, problem.target, self.boundary, instant).solution()


def _as_amplitudes(value: Any, actuators: int) -> Expr:
    """Return a holding control as a vector of amplitudes. One actuator may be given a scalar."""
    is_scalar = isinstance(value, Real) or getattr(value, "ufl_shape", None) == ()
    if actuators == 1 and is_scalar:
        value = [value]
    name = "the target's control"
    vector = as_shaped(name, value, (actuators,))
    if extract_domains(vector):
        raise ValueError(f"{name} must be numbers or Constants, and not data on the mesh")
    return vector
