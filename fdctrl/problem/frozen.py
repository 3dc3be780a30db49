"""`FrozenProblem`: a control problem as every computation sees it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import (
    as_expression,
    as_field,
    assignables,
    at_time,
    copy_of,
    depends_on,
    series_in,
)
from fdctrl.numerics.fem.quadrature import integrated, operator_measure
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.arguments import time_within
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.problem.actuation.place import Place
from fdctrl.problem.actuation.span import ControlSpace, Span
from fdctrl.problem.bounds import STATE_NAMES, Ends, StateEnds
from fdctrl.problem.computed_target import ComputedTarget
from fdctrl.problem.equations import BuiltIn, Equation
from fdctrl.problem.limits import AmplitudeLimits, amplitudes_when_off
from fdctrl.problem.model import Model
from fdctrl.problem.regions import WholeCells

DATA = ("initial", "target", "source")  # The attributes that have the shape of the state.


@dataclass(frozen=True, eq=False)
class FrozenProblem:
    """A problem with its own copies of the data. It never changes, and its methods return copies.

    Code that assigns to `time` must first call `on_clock`, for a copy with a time of its own.

    Attributes:
        place, span: where the control acts, and which functions it may be.
        computed: the definition of the target, if fdctrl computes the target.
        limits: the limits on the rates of the amplitudes, and on their sum.
        pulses: the short intervals of time in which the data change, as rows of (start, end).
        unresolved: a message, if the data have a feature that is thinner than a cell.
        coordinates: the mesh's coordinates at the time when the data were copied.
        user_times: the `time` of each problem from which this problem was copied.
        copies: what stands here for each `Constant` or `Function` of the problem that was `copied`.
        known: a cache of computed targets and control spaces, which all the copies with the same
            data and mesh share.
    """

    equation: Equation
    mesh: fd.MeshGeometry
    model: Model
    place: Place
    span: Span
    final_time: float
    time: Expr
    initial: Expr
    target: Expr
    source: Expr
    computed: ComputedTarget | None = None
    bounds: Ends | None = None
    state_bounds: StateEnds = (None, None)
    limits: AmplitudeLimits = field(default_factory=AmplitudeLimits)
    pulses: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    unresolved: str | None = None
    coordinates: np.ndarray | None = None
    user_times: tuple[Expr, ...] = ()
    copies: dict[Expr, Expr] = field(default_factory=dict)
    known: dict[Hashable, Any] = field(default_factory=dict)

    def substituted(self, mapping: dict[Expr, Expr], mesh: fd.MeshGeometry | None = None) -> Self:
        """Return a copy on `mesh`, with `mapping` applied to the data and the time."""
        time = mapping.get(self.time, self.time)
        if isinstance(time, Parameter) and time is not self.time:
            # Each `TimeSeries` must follow the new time too.
            moved = {series: mapping.get(series, series) for series in series_in(*self.expressions)}
            mapping = mapping | {old: new.following(time) for old, new in moved.items()}
        changes: dict[str, Any] = {name: ufl.replace(getattr(self, name), mapping) for name in DATA}
        lower, upper = (e if e is None else ufl.replace(e, mapping) for e in self.state_bounds)
        if isinstance(self.equation, BuiltIn):
            changes["equation"] = self.equation.substituted(mapping)
        if self.computed is not None:
            changes["computed"] = self.computed.mapped(lambda _, data: ufl.replace(data, mapping))
        if mesh not in (None, self.mesh):
            changes |= {"mesh": mesh, "coordinates": _coordinates(mesh), "known": {}}
        return replace(
            self,
            model=self.model.substituted(mapping),
            place=self.place.substituted(mapping),
            span=self.span.substituted(mapping),
            state_bounds=(lower, upper),
            time=time,
            copies={given: mapping.get(copy, copy) for given, copy in self.copies.items()},
            **changes,
        )

    def known_of(self, kind: str) -> dict[Hashable, Any]:
        """Return the entries of `known` of one kind, such as "target", for a changed problem."""
        entries = self.known.items()
        return {key: value for key, value in entries if isinstance(key, tuple) and key[0] == kind}

    def on_clock(self, clock: Parameter | None = None) -> Self:
        """Return a copy whose time is `clock`, or else a new parameter."""
        return self.substituted({self.time: Parameter(0.0) if clock is None else clock})

    def copied(self) -> Self:
        """Return a copy with its own data and time, which a later `assign()` does not affect."""
        copies = {value: copy_of(value) for value in assignables(*self.expressions)}
        original = replace(self, copies={value: value for value in copies})
        other = original.substituted(copies | {self.time: Parameter(0.0)})
        times = *self.user_times, self.time
        return replace(other, coordinates=_coordinates(self.mesh), user_times=times)

    def with_sizes(self, sizes: tuple[float, ...]) -> Self:
        """Return the problem whose `Scaling` has these typical sizes of the components."""
        if sizes == self.model.scaling.sizes:
            return self
        scaling = replace(self.model.scaling, sizes=sizes)
        return replace(self, model=replace(self.model, scaling=scaling))

    def at_user_time(self, data: Expr, time: float) -> Expr:
        """Return a user's data at this time. They may hold the user's `time`, or a `TimeSeries`."""
        for clock in (*self.user_times, self.time):
            data = at_time(data, clock, time) if depends_on(data, clock) else data
        return data

    def resolved(self, degree: int) -> Self:
        """Return the problem with its target computed in this degree, for the equation of y − ȳ.

        A problem whose target is given as data is returned as it is.
        """
        if self.computed is None:
            return self
        if not self.computed.is_steady and self.model.linear:
            return self  # A linear equation for y − ȳ needs only the trajectory's start.
        target = self._computed_target(degree)
        if not self.computed.is_steady:
            return replace(self, target=target)
        # The initial state may be written in terms of a steady target.
        initial = ufl.replace(self.initial, {self.target: target})
        return replace(self, target=target, initial=initial)

    def for_stepping(self, degree: int) -> Self:
        """Return the problem for time stepping of the state y itself.

        The steps need only the target's boundary values, so a computed trajectory is replaced by
        its boundary data, and need not be computed.
        """
        if self.computed is None or self.computed.is_steady:
            return self.resolved(degree)
        return replace(self, target=self.computed.boundary)

    def _computed_target(self, degree: int) -> Expr:
        assert self.computed is not None
        if ("target", degree) not in self.known:
            self.known["target", degree] = self.computed.solve(self, degree)
        return self.known["target", degree]

    def target_in(self, degree: int, time: float) -> fd.Function:
        """Return ȳ at this time, in the Lagrange space of this degree."""
        target = self._computed_target(degree) if self.computed else self.target
        space = fd.FunctionSpace(self.mesh, self.model.element(self.mesh, degree))
        return fd.Function(space, name="target").interpolate(at_time(target, self.time, time))

    def controls(self, degree: int) -> ControlSpace:
        """Return the admissible controls of this degree."""
        key = "controls", degree, self.model.scaling
        if key not in self.known:
            self.known[key] = self.span.discretised(self.place, self.model, self.mesh, degree)
        self.span.check(self.known[key])
        return self.known[key]

    def holding(self, degree: int) -> np.ndarray:
        """Return the coefficients of the control that holds the target, which may be zero."""
        controls = self.controls(degree)
        control = self.computed.control if self.computed else None
        if control is None:
            return controls.zero()
        if ("holding", degree) not in self.known:
            self.known["holding", degree] = controls.of_holding(control)
        return self.known["holding", degree]

    @property
    def mean_capacity(self) -> float:
        """The mean of the capacity, by which a control's cost is made independent of its unit."""
        key = "capacity", self.model.scaling.capacities
        if self.model.mass and key not in self.known:
            one = as_field(as_expression("one", np.ones(self.model.shape)), self.mesh)
            dx = operator_measure(self.mesh, 2)
            forms = (self.with_sizes(()).model.capacity, self.model.product)
            whole, size = (fd.assemble(integrated(form(one, one), dx)) for form in forms)
            self.known[key] = whole / size
        return self.known.get(key, 1.0)

    @property
    def device_features(self) -> list[str]:
        """The names of the problem's features that only the subspace solver supports."""
        features = {
            "Actuators": self.span.shapes,
            "a capacity": self.model.mass,
            "axisymmetry": self.model.axisymmetric,
        }
        return [name for name, is_present in features.items() if is_present]

    def control_cells(self) -> WholeCells:
        """Return the `WholeCells` that finds the cells where the control acts at a given time."""
        return WholeCells(self.mesh, self.place.indicator, self.time, self.pulses.mean(axis=1))

    @property
    def has_moved_mesh(self) -> bool:
        """Whether the mesh has moved since the data were copied."""
        now = self.mesh.coordinates.dat.data_ro
        return self.coordinates is not None and anywhere(self.mesh.comm, self.coordinates != now)

    def check_mesh_is_unmoved(self) -> None:
        if self.has_moved_mesh:
            raise ValueError(
                "the mesh has moved since this control was computed, and the control's values "
                "belong to the old coordinates. Move the mesh back, or solve again"
            )

    def checked_instant(self, time: float) -> float:
        """Return a time at which a result is read, after checking it and the mesh."""
        self.check_mesh_is_unmoved()
        return time_within(time, self.final_time)

    @property
    def has_field_in_cells(self) -> bool:
        """Whether the control is a free field in the cells of ω, as in the paper."""
        return not (self.span.shapes or self.place.markers)

    @property
    def sample_times(self) -> np.ndarray:
        """The times at which time-dependent data are sampled."""
        return np.union1d(np.linspace(0, self.final_time, 101), self.around_pulses(1, 0.5))

    @property
    def series_intervals(self) -> int:
        """The most intervals that any `TimeSeries` in the data has within [0, T]."""
        times = (series.snapshots.times for series in series_in(*self.expressions))
        return max((int(np.sum((t > 0) & (t <= self.final_time))) for t in times), default=0)

    def around_pulses(self, parts: int, offset: float = 0.0) -> np.ndarray:
        """Return equally spaced times within each short pulse, and for 3 lengths on each side.

        The spacing is the pulse's length over `parts`. The times are shifted by `offset` spacings.
        """
        fractions = (np.arange(-3 * parts, 4 * parts + 1) + offset) / parts
        times = (self.pulses[:, :1] + np.diff(self.pulses) * fractions).ravel()
        return np.unique(times[(times > 0) & (times < self.final_time)])

    @property
    def coefficients(self) -> dict[str, Expr]:
        """A built-in equation's coefficients, by name."""
        return self.equation.coefficients if isinstance(self.equation, BuiltIn) else {}

    @property
    def expressions(self) -> list[Expr]:
        """Every UFL expression in the problem. The shapes are represented by their leaves."""
        data = *self.coefficients.values(), self.initial, self.target, *self.state_data.values()
        return [*data, *self.target_sources, *self.span.leaves, self.place.indicator]

    @property
    def state_data(self) -> dict[str, Expr]:
        """The bounds on the state, by their names in messages."""
        ends = zip(STATE_NAMES, self.state_bounds, strict=True)
        return {name: end for name, end in ends if end is not None}

    @property
    def is_bounded(self) -> bool:
        """Whether the control or the state has any bound or limit."""
        return bool(self.bounds or self.state_data or self.limits)

    @property
    def amplitudes_before(self) -> np.ndarray:
        """The amplitudes before t = 0, from which a `rate_limit` counts: the actuators are off."""
        return amplitudes_when_off(self.bounds, len(self.span.shapes))

    @property
    def has_profile(self) -> bool:
        """Whether the target is a set-point whose desired value depends on time."""
        desired = self.computed.desired if self.computed else None
        return desired is not None and depends_on(desired, self.time)

    @property
    def watched_data(self) -> list[Expr]:
        """The data that the state is compared with at all times: its bounds, and a profile."""
        profile = [self.target_data["desired"]] if self.has_profile else []
        return [*self.state_data.values(), *profile]

    @property
    def has_passing_load(self) -> bool:
        """Whether the target is steady although the source or the equation depends on time."""
        return bool(self.computed and self.computed.is_steady and self.changing_data)

    def set_point_at(self, time: float) -> float | None:
        """Return the set-point's desired value at this time, or None unless that is one number.

        After T, a profile keeps the value that it has at T. This method is not collective.
        """
        return self.computed.number_at(self, min(time, self.final_time)) if self.computed else None

    def refuse_profile(self, call: str) -> None:
        """Raise ValueError if the set-point is a profile, which this `call` cannot follow."""
        if self.has_profile:
            raise ValueError(
                f"{call} cannot follow a SetPoint that depends on time. For a schedule, call "
                "find_control with `within`, the distance that the state may have from the "
                "profile. For feedback, call find_predictive_controller"
            )

    @property
    def changing_data(self) -> list[Expr]:
        """The data of the equation, and the source, that depend on time."""
        return [data for data in (*self.model.data, self.source) if depends_on(data, self.time)]

    @property
    def operator_data(self) -> list[Expr]:
        """The data in the equation for y − ȳ."""
        target = [] if self.model.linear else [self.target]
        return [*self.model.data, self.place.indicator, *self.span.shapes, *target]

    @property
    def target_sources(self) -> list[Expr]:
        """The data that determine a computed target."""
        return [*self.model.data, self.source, *self.target_data.values()]

    @property
    def target_data(self) -> dict[str, Expr]:
        """The arguments of a computed target, by name."""
        return self.computed.data if self.computed else {}

    @property
    def target_start(self) -> Expr:
        """The expression that gives the target at t = 0."""
        start = self.computed.start if self.computed else None
        return self.target if start is None else start

    @property
    def initial_deviation(self) -> Expr:
        """The initial deviation from the target, y0 − ȳ(0)."""
        return at_time(self.initial - self.target_start, self.time, 0.0)

    @property
    def target_field(self) -> Expr:
        """The target ȳ, in a form whose gradient can be taken."""
        return as_field(self.target, self.mesh)

    def frozen_operator(self, u: Expr, w: Expr, frozen: Expr) -> Expr:
        """Return the fixed-point iteration's linearisation of a(ȳ + u, w) − a(ȳ, w).

        The integrand is linear in u, and `frozen` is the previous iterate. If `frozen` equals u,
        the error is O(u³).
        """
        if isinstance(self.equation, BuiltIn) and self.equation.oseen:
            return self.equation.oseen(u, w, self.target_field, frozen)
        return self.model.operator.tangent(u, w, self.target_field + frozen / 2)


def _coordinates(mesh: fd.MeshGeometry) -> np.ndarray:
    return mesh.coordinates.dat.data_ro.copy()
