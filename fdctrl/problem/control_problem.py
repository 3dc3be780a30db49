"""`ControlProblem`: an equation, its data, a control region and a final time."""

import copy
from collections.abc import Callable
from typing import Self

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.classes import Expr

from fdctrl.equations import BuiltIn, Equation
from fdctrl.fem.expressions import (
    StateData,
    as_field,
    as_shaped,
    assignables,
    at_time,
    copy_of,
    fingerprint,
    lazy_fields,
    series_in,
)
from fdctrl.fem.features import short_pulses
from fdctrl.fem.markers import Markers
from fdctrl.fem.terminals import Parameter
from fdctrl.problem.actuation.base import ActuatedRegion, Actuation
from fdctrl.problem.actuation.interior import InteriorActuation
from fdctrl.problem.checks.data import check_domain, check_mesh, checked_time
from fdctrl.problem.checks.problem import (
    check_dynamics,
    check_expressions,
    check_values,
    find_unresolved,
)
from fdctrl.problem.computed_target import TARGET_DEGREE, ComputedTarget
from fdctrl.problem.model import Dirichlet, Model
from fdctrl.problem.regions import Region, WholeCells, as_indicator
from fdctrl.support.arguments import positive_number, time_within
from fdctrl.support.parallel import anywhere
from fdctrl.support.warn import warn

DATA = ("initial", "target", "source")


class ControlProblem:
    """The problem of finding a control that takes the state from `initial` to `target` at time T.

    *Data* are numbers, UFL expressions, or `Constant`, `Function` or `TimeSeries` objects on
    `mesh`. For a flow or a system, the initial state, the target and the source are vectors, and
    may be given as tuples of data. fdctrl never changes the data. Each solve sees the values that
    were last assigned to them, and evaluates any `interpolate(...)` in them again. Functions in
    macro or quadrature elements are refused.

    Args:
        equation: the PDE: a built-in one such as `Heat`, or your own subclass of `Equation`.
        mesh: a mesh of intervals, triangles, quadrilaterals or tetrahedra.
        initial: y0, the state at t = 0. It need not be smooth, nor meet the boundary condition.
            A flow's is projected, with a warning, if it breaks that condition or is not
            divergence-free. It may be a function of the target at t = 0, such as
            `lambda steady: steady + vortex`.
        region: where the control acts. A region ω is a `Box`, a `Ball`, one or several cell markers
            (numbers or names), or a UFL condition or 0/1 indicator; only the cells wholly inside ω
            are used. On a `Boundary` the control is instead the Dirichlet data of y − ȳ, or a
            flux. With `Actuators` the control is a sum of fixed shapes.
        final_time: the time T, as a number or a `Constant`.
        target: the trajectory ȳ to reach, zero by default. It gives the boundary values, and must
            solve the uncontrolled equation (for some pressure, if it is a flow). A `SteadyState`
            or a `Trajectory` is computed for you.
        source: the equation's right-hand side f, zero by default.
        time: the `Constant` that stands for t in the coefficients, the region, the target and the
            source. Its value is ignored.
        dirichlet: the boundary markers on which y = ȳ, by default all that have no term in the
            weak form and no flux control. Elsewhere the natural condition holds. A dict gives
            components their own markers.
        controlled: the components that the control acts on, by number or name; by default all.

    Raises:
        TypeError: if an argument has the wrong type.
        ValueError: if the mesh is unsupported, data are invalid or on another mesh, the region
            contains no whole cell, or some component is not coupled to the controlled ones.
    """

    pulses: np.ndarray  # Rows of (start, end), for the short pulses in the data.
    unresolved: str | None  # The message of `find_unresolved`, at the last check.
    computed: ComputedTarget | None = None
    _lazy: dict[Expr, fd.Function] = {}  # What stands for each `interpolate(...)` in the data.

    @no_annotations
    def __init__(
        self,
        equation: Equation,
        mesh: fd.MeshGeometry,
        *,
        initial: StateData | Callable[[Expr], StateData],
        region: Region | ActuatedRegion,
        final_time: float,
        target: StateData | ComputedTarget | None = None,
        source: StateData | None = None,
        time: fd.Constant | None = None,
        dirichlet: Dirichlet = None,
        controlled: Markers | None = None,
    ) -> None:
        if not isinstance(equation, Equation):
            raise TypeError(f"equation must be an equation such as Heat(), not {equation!r}")
        check_mesh(mesh)
        self.equation = equation
        self.mesh = mesh
        self.final_time = final_time
        self._solved_on: np.ndarray | None = None  # In a snapshot, the coordinates of the mesh.
        self.time = Parameter(0.0) if time is None else checked_time(time)
        for name, value in self.coefficients.items():
            check_domain(name, value, mesh)
        self.region: object = region
        self.actuation = _actuation(region, controlled, equation, mesh)
        self.model = Model.of(
            equation, mesh, dirichlet, self.actuation.driven, self.actuation.loaded
        )
        shape = self.model.shape
        if isinstance(target, ComputedTarget):
            self.computed = target.mapped(lambda _, value: as_shaped("target", value, shape))
            steady = fd.Function(fd.FunctionSpace(mesh, self.model.element(mesh, TARGET_DEGREE)))
            target = steady if self.computed.is_steady else self.computed.boundary
        self._targets: dict[tuple, Expr] = {}  # Computed ones, by their degree and their data.
        self.target = ufl.zero(*shape) if target is None else as_shaped("target", target, shape)
        if callable(initial) and not isinstance(initial, Expr):
            initial = initial(self._target_start)
        self.initial = as_shaped("initial", initial, shape)
        self.source = ufl.zero(*shape) if source is None else as_shaped("source", source, shape)
        self._check()

    @classmethod
    def unchecked(
        cls,
        equation: Equation,
        model: Model,
        actuation: Actuation,
        mesh: fd.MeshGeometry,
        final_time: float,
        time: fd.Constant,
        data: dict[str, Expr],
        computed: ComputedTarget | None,
    ) -> Self:
        """Return a problem built from parts already checked. `data` has the keys in `DATA`."""
        problem = cls.__new__(cls)
        problem.equation, problem.model, problem.mesh = equation, model, mesh
        problem.final_time, problem.time = final_time, time
        for name in DATA:
            setattr(problem, name, data[name])
        problem.region, problem.actuation = actuation.region, actuation
        problem.computed, problem._targets = computed, {}
        problem.remember_mesh()
        problem._find_features()
        problem._checked = problem.fingerprint(*problem.expressions)
        return problem

    def _check(self) -> None:
        check_expressions(self)
        expressions = [self.model.operator.integrand, *self.expressions]
        if lazy := {field: fd.assemble(field) for field in lazy_fields(*expressions)}:
            vars(self).update(vars(self.substituted(lazy)), _lazy=self._lazy | lazy)
        self._find_features()
        check_values(self)
        if self.computed and self.computed.is_steady:
            # A steady state is cheap, and is the guess for those on other spaces.
            from_the_guess = copy.copy(self)
            from_the_guess.target = self.computed.boundary
            self._set_target(from_the_guess._computed_target(TARGET_DEGREE))
        check_dynamics(self)
        if self.unresolved:
            warn(self.unresolved)
        self._checked = self.fingerprint(*self.expressions)

    def _find_features(self) -> None:
        self.pulses = short_pulses(self.expressions, self.time, self.final_time)
        self.unresolved = find_unresolved(self)

    @property
    def final_time(self) -> float:
        """T. If a `Constant` was given, this is its present value."""
        return positive_number("final_time", self._final_time)

    @final_time.setter
    def final_time(self, value: float) -> None:
        positive_number("final_time", value)
        self._final_time = value

    def remember_mesh(self) -> None:
        self._solved_on = self.mesh.coordinates.dat.data_ro.copy()

    def check_mesh_is_unmoved(self) -> None:
        """Raise ValueError if this is a solution's problem, and its mesh has moved since."""
        now = self.mesh.coordinates.dat.data_ro
        if self._solved_on is not None and anywhere(self.mesh.comm, self._solved_on != now):
            raise ValueError(
                "the mesh has moved since this control was computed, and the control's values "
                "belong to the old coordinates. Move the mesh back, or solve again"
            )

    def checked_instant(self, time: float) -> float:
        """Return a time at which a solution is read, after checking it and the mesh."""
        self.check_mesh_is_unmoved()
        return time_within(time, self.final_time)

    @property
    def coefficients(self) -> dict[str, Expr]:
        """A built-in equation's coefficients, by name."""
        return self.equation.coefficients if isinstance(self.equation, BuiltIn) else {}

    @property
    def indicator(self) -> Expr:
        return self.actuation.indicator

    def control_cells(self) -> WholeCells:
        """Return the `WholeCells` that finds the cells where the control acts at a given time."""
        return WholeCells(self.mesh, self.indicator, self.time, self.pulses.mean(axis=1))

    @property
    def sample_times(self) -> np.ndarray:
        """The times at which time-dependent data are sampled."""
        return np.union1d(np.linspace(0, self.final_time, 101), self.around_pulses(1, 0.5))

    def around_pulses(self, parts: int, offset: float = 0.0) -> np.ndarray:
        """Return times that cut each short pulse, and 3 times its length on each side, in parts."""
        fractions = (np.arange(-3 * parts, 4 * parts + 1) + offset) / parts
        times = (self.pulses[:, :1] + np.diff(self.pulses) * fractions).ravel()
        return np.unique(times[(times > 0) & (times < self.final_time)])

    @property
    def expressions(self) -> list[Expr]:
        """Every UFL expression in the problem: coefficients, data and the region's indicator."""
        data = (getattr(self, name) for name in DATA)
        return [
            *self.coefficients.values(),
            *self.model.operator.data,
            *data,
            *self.target_data.values(),
            *self.actuation.data.values(),
            self.indicator,
        ]

    @property
    def initial_deviation(self) -> Expr:
        """y0 − ȳ(0)"""
        return at_time(self.initial - self._target_start, self.time, 0.0)

    @property
    def _target_start(self) -> Expr:
        start = self.computed and self.computed.start
        return self.target if start is None else start

    @property
    def operator_data(self) -> list[Expr]:
        """The data in the equation for y − ȳ."""
        target = [] if self.model.linear else [self.target]
        return [*self.model.operator.data, self.indicator, *self.actuation.data.values(), *target]

    @property
    def target_field(self) -> Expr:
        """ȳ, in a form whose gradient can be taken."""
        return as_field(self.target, self.mesh)

    @no_annotations
    def target_at(self, time: float) -> fd.Function:
        """Return ȳ at this time, as a quadratic `Function`. Raises ValueError outside [0, T]."""
        problem = self.snapshot()
        return problem.target_in(TARGET_DEGREE, time_within(time, problem.final_time))

    def target_in(self, degree: int, time: float) -> fd.Function:
        """Return ȳ at this time in the Lagrange space of this degree, for data already checked."""
        target = self._computed_target(degree) if self.computed else self.target
        space = fd.FunctionSpace(self.mesh, self.model.element(self.mesh, degree))
        return fd.Function(space, name="target").interpolate(at_time(target, self.time, time))

    def resolved(self, degree: int) -> Self:
        """Return the problem with a computed target of this degree, for the equation of y − ȳ."""
        if self.computed is None or (not self.computed.is_steady and self.model.linear):
            return self  # A linear equation for y − ȳ needs only the trajectory's start.
        other = copy.copy(self)
        other._set_target(self._computed_target(degree))
        return other

    def _set_target(self, target: Expr) -> None:
        """Replace a computed target. The initial state may be written in terms of a steady one."""
        if self.computed and self.computed.is_steady:
            self.initial = ufl.replace(self.initial, {self.target: target})
        self.target = target

    def for_stepping(self) -> Self:
        """Return the problem with a computed trajectory replaced by its boundary data."""
        if self.computed is None or self.computed.is_steady:
            return self
        other = copy.copy(self)
        other.target = self.computed.boundary
        return other

    @property
    def target_sources(self) -> list[Expr]:
        """The data that determine a computed target, or nothing for any other."""
        data = [*self.model.operator.data, self.source, *self.target_data.values()]
        return data if self.computed else []

    @property
    def target_data(self) -> dict[str, Expr]:
        """The arguments of a computed target, by name."""
        return self.computed.data if self.computed else {}

    def _computed_target(self, degree: int) -> Expr:
        assert self.computed is not None
        data = self.fingerprint(*self.target_sources)
        if (degree, data) not in self._targets:
            for key in [key for key in self._targets if key[1] != data]:
                del self._targets[key]
            own_time = self.for_stepping().substituted({self.time: Parameter(0.0)})
            assert own_time.computed is not None
            self._targets[degree, data] = own_time.computed.solve(own_time, degree)
        return self._targets[degree, data]

    def frozen_operator(self, u: Expr, w: Expr, frozen: Expr) -> Expr:
        """Return an integrand linear in u: at `frozen` = u, a(ȳ + u, w) − a(ȳ, w) + O(u³)."""
        if isinstance(self.equation, BuiltIn) and self.equation.oseen:
            return self.equation.oseen(u, w, self.target_field, frozen)
        return self.model.operator.tangent(u, w, self.target_field + frozen / 2)

    def fingerprint(self, *expressions: Expr) -> tuple[bytes, ...]:
        """Return a hash of the mesh, T and the current values in `expressions`, except t."""
        values = [value for value in assignables(*expressions) if value is not self.time]
        return (*fingerprint(self.mesh, values), self.final_time.hex().encode())

    def snapshot(self) -> Self:
        """Return a copy with its own data and time, which a later `assign()` does not affect.

        Values assigned since the last check are checked first, and raise ValueError if invalid.
        """
        for field, value in self._lazy.items():
            fd.assemble(field, tensor=value)
        if self.fingerprint(*self.expressions) != self._checked:
            self._check()
        copies = {value: copy_of(value) for value in assignables(*self.expressions)}
        snapshot = self.substituted(copies | {self.time: Parameter(0.0)})
        snapshot.final_time = self.final_time
        snapshot.remember_mesh()
        snapshot._checked = snapshot.fingerprint(*snapshot.expressions)
        return snapshot

    def substituted(self, mapping: dict[Expr, Expr], mesh: fd.MeshGeometry | None = None) -> Self:
        """Return an unchecked copy on `mesh`, with `mapping` applied to the data and the time."""
        other = copy.copy(self)
        other._lazy = {}
        other.mesh = self.mesh if mesh is None else mesh
        other.time = mapping.get(self.time, self.time)
        if isinstance(other.time, Parameter) and other.time is not self.time:
            moved = {series: mapping.get(series, series) for series in series_in(*self.expressions)}
            mapping = mapping | {old: new.following(other.time) for old, new in moved.items()}
        if other.mesh is not self.mesh:
            other._targets = {}
        other.computed = self.computed and self.computed.mapped(
            lambda _, e: ufl.replace(e, mapping)
        )
        other.model = self.model.substituted(mapping)
        if isinstance(self.equation, BuiltIn):
            other.equation = self.equation.substituted(mapping)
        for name in DATA:
            setattr(other, name, ufl.replace(getattr(self, name), mapping))
        other.actuation = self.actuation.substituted(mapping)
        other.region = other.actuation.region
        return other


def checked_problem(value: object, name: str = "problem") -> ControlProblem:
    """Return `value`, or raise TypeError if it is not a `ControlProblem`."""
    if not isinstance(value, ControlProblem):
        raise TypeError(f"{name} must be a ControlProblem, not {type(value).__name__}")
    return value


def _actuation(
    region: Region | ActuatedRegion, controlled: object, equation: Equation, mesh: fd.MeshGeometry
) -> Actuation:
    layout = equation.state_layout(mesh.geometric_dimension)
    numbers = range(layout.size)
    acts = numbers if controlled is None else layout.indices("controlled", controlled)
    components = tuple(i in acts for i in numbers)
    if isinstance(region, ActuatedRegion):
        return region.actuation(mesh, components, layout.shape)
    return InteriorActuation(components, as_indicator(region, mesh))
