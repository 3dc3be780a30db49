"""`Probe`: one number that is read from the state, as z = C y."""

import copy
from collections.abc import Collection, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, FloatValue, IntValue, Sum, Zero
from ufl.corealg.traversal import unique_pre_traversal

from fdctrl.dynamics.sensor_checks import checked_duration, checked_range
from fdctrl.dynamics.sensors import Sensors
from fdctrl.numerics.fem.expressions import (
    Data,
    StateData,
    as_expression,
    as_shaped,
    series_in,
    with_terminals,
)
from fdctrl.numerics.fem.markers import are_markers
from fdctrl.numerics.fem.numbering import Space
from fdctrl.numerics.fem.points import point_loads
from fdctrl.numerics.fem.quadrature import data_measure, integrated
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.arguments import finite_number
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.numerics.taping.inputs import Input, inputs_in
from fdctrl.problem.actuation.boundary import Boundary
from fdctrl.problem.data_checks import check_domain
from fdctrl.problem.equations.equation import StateLayout
from fdctrl.problem.extents import Extent, as_extent
from fdctrl.problem.regions import Ball, Box, Region, components
from fdctrl.problem.state_space import StateSpace


class Probe:
    """A sensor, which reads the state at a point, its mean over a region, or a weighted integral.

    With a lag or a delay, that signal z gives the reading w(t − delay), where  lag w′ = z − w.
    Before t = 0 the sensor rests on the initial state's signal.

    Args:
        where: a point, as one number for each coordinate; a region, as for `ControlProblem`; or
            a `Boundary`. Cell markers that could be taken for a point must be given as a set.
            With a `weight`, the default is the whole domain.
        component: the number or the name of the component to read, or `"pressure"`. It is needed
            if the state has more than one, unless the `weight` has an entry for each.
        name: its label in plots and CSV files.
        lag: the sensor's time constant. It may be a `Constant`, which `fit_parameters` can fit.
        delay: the time that a reading takes to arrive. It may be a `Constant` too.
        valid: the least and the greatest reading of a sound sensor. Either may be None. A
            controller with `safe` amplitudes takes any other reading for a fault. Estimates and
            fits take it for a gap.
        weight: data on the mesh. The signal is then the integral of weight × state over `where`,
            and is not divided by any measure.

    Raises:
        TypeError, ValueError: if the name, the lag, the delay or the valid range is invalid. The
            other arguments are checked when the probe is used, and a point outside the mesh then
            raises ValueError.

    Examples:
        >>> mesh, region = UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=region, final_time=1
        ... )
        >>> probes = fdctrl.Probe(0.5, name="middle"), fdctrl.Probe(region, name="mean")
        >>> print(np.round(fdctrl.simulate(problem, steps=50).read(*probes)[-1], 2))
        [0.47 0.42]
    """

    def __init__(
        self,
        where: float | Sequence[float] | Region | Boundary | None = None,
        component: int | str | None = None,
        name: str | None = None,
        *,
        lag: Data = 0,
        delay: Data = 0,
        valid: tuple[float | None, float | None] | None = None,
        weight: StateData | None = None,
    ) -> None:
        if not isinstance(name, str | None):
            raise TypeError(f"the name of a Probe must be a string, not {type(name).__name__}")
        if where is None and weight is None:
            raise TypeError("a Probe needs a point, a region or a Boundary as `where`, or a weight")
        checked_duration("the lag of a Probe", lag)
        checked_duration("the delay of a Probe", delay)
        self.where = where
        self.component = component
        self.name = name
        self.lag = lag
        self.delay = delay
        self.valid = None if valid is None else checked_range(valid)
        self.weight = weight

    def __repr__(self) -> str:
        options: dict[str, Any] = {"component": self.component, "name": self.name}
        for key, time in ("lag", self.lag), ("delay", self.delay):
            options[key] = checked_duration(f"the {key} of a Probe", time) or None
        options["valid"] = self.valid
        given = [] if self.where is None else [repr(self.where)]
        given += [f"{key}={value!r}" for key, value in options.items() if value is not None]
        given += [] if self.weight is None else [f"weight={self.weight}"]
        return f"Probe({', '.join(given)})"

    def _tape_inputs(self) -> list[Input]:
        is_shape = isinstance(self.where, Box | Ball)
        place = vars(self.where) if is_shape else self.where
        return inputs_in(place, self.weight, self.lag, self.delay)


def probe_names(probes: Sequence[Probe]) -> list[str]:
    """Return each probe's label, by default z0, z1, …. Raises TypeError unless all are probes."""
    if not probes or not all(isinstance(probe, Probe) for probe in probes):
        raise TypeError(f"one or more Probes are needed, such as Probe((0.5, 0.5)), not {probes!r}")
    return [f"z{k}" if probe.name is None else probe.name for k, probe in enumerate(probes)]


def probe_list(probes: Probe | Iterable[Probe]) -> list[Probe]:
    """Return the user's probe or probes as a list. Raises TypeError unless all are probes."""
    given = list(probes) if isinstance(probes, Iterable) else [probes]
    probe_names(given)
    return given


def probe_sensors(probes: Sequence[Probe]) -> Sensors:
    """Return the present values of the probes' lags and delays."""
    named = list(zip(probes, probe_names(probes), strict=True))
    lags = [checked_duration(f"the lag of the probe {name!r}", probe.lag) for probe, name in named]
    delays = [
        checked_duration(f"the delay of the probe {name!r}", probe.delay) for probe, name in named
    ]
    return Sensors(np.array(lags), np.array(delays))


def with_sensors(probes: Sequence[Probe], sensors: Sensors) -> tuple[Probe, ...]:
    """Return copies of the probes that have these lags and delays instead of their own."""
    copies = tuple(map(copy.copy, probes))
    for probe, lag, delay in zip(copies, *sensors, strict=True):
        probe.lag = float(lag)
        probe.delay = float(delay)
    return copies


def valid_ranges(probes: Sequence[Probe]) -> tuple[np.ndarray, np.ndarray]:
    """Return each probe's least and greatest valid reading. An open end is infinite."""
    ends = np.array([probe.valid or (None, None) for probe in probes], dtype=float)
    least, greatest = np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
    return least, greatest


def probe_place(probe: Probe, subject: str, mesh: fd.MeshGeometry) -> tuple[float, ...] | Expr:
    """Return the probe's point, or the factor that confines an integrand to its extent.

    `subject` names the probe in the messages of errors.
    """
    if probe.where is None:
        return ufl.as_ufl(1.0)
    coordinates = components(probe.where)
    is_numeric = not isinstance(probe.where, Expr) and all(isinstance(x, Real) for x in coordinates)
    if is_numeric and len(coordinates) == mesh.geometric_dimension:
        if probe.weight is not None:
            raise ValueError(
                f"{subject} is at a point, but a weight needs a region or a Boundary to integrate "
                "over: leave `where` out for the whole domain"
            )
        return tuple(finite_number(f"the position of {subject}", x) for x in coordinates)
    if is_numeric and not are_markers(probe.where):
        raise ValueError(
            f"{subject} is at {probe.where!r}, but a point of the mesh has "
            f"{mesh.geometric_dimension} coordinates"
        )
    factor = as_extent(probe.where, mesh)
    check_domain(subject, factor, mesh)
    if series_in(factor):
        raise ValueError(f"{subject} must not move, but its region holds a TimeSeries")
    return factor


def probe_weight(probe: Probe, subject: str, states: StateSpace, mesh: fd.MeshGeometry) -> Expr:
    """Return the probe's weight on its `mesh`: a scalar, or else a factor for each component."""
    name = f"the weight of {subject}"
    is_scalar = not isinstance(probe.weight, tuple | list) and not (
        as_expression(name, probe.weight).ufl_shape
    )
    shape = () if is_scalar or probe.component is not None else states.model.shape
    weight = as_shaped(name, probe.weight, shape)
    check_domain(name, weight, mesh)
    if series_in(weight):
        raise ValueError(f"{name} must not change, but it holds a TimeSeries")
    return weight


def probe_component(probe: Probe, subject: str, layout: StateLayout) -> int:
    """Return the number of the state's component that a probe reads, if that is no pressure."""
    chosen: Collection[int] = range(layout.size)
    if probe.component is not None:
        chosen = layout.indices(subject, probe.component)
    if len(chosen) > 1:
        known = [*range(layout.size), *layout.scalars]
        if layout.velocities:
            known.append("pressure")
        raise ValueError(f"{subject} reads one number, so its component must be one of {known}")
    return min(chosen)


def probe_rows(
    probes: Sequence[Probe], states: StateSpace, refinement: Refinement | None = None
) -> np.ndarray:
    """Return the matrix C: this rank's entries of each probe's functional on `states`.

    If `states` is on the fine mesh of a `refinement`, the probes are given on its coarse mesh.
    """
    rows = np.zeros((len(probes), states.size))
    refinement = refinement or Refinement(states.mesh, 0)
    scalars = fd.FunctionSpace(states.mesh, "Lagrange", states.degree)
    at_points: dict[Space, list[_PointProbe]] = {}
    for row, probe, name in zip(rows, probes, probe_names(probes), strict=True):
        subject = f"the probe {name!r}"
        place = probe_place(probe, subject, refinement.coarse)
        weight = None
        if probe.weight is not None:
            weight = probe_weight(probe, subject, states, refinement.coarse)
        if weight is not None and weight.ufl_shape:
            space = states.V
            entries = np.flatnonzero(~states.is_pressure)
        elif states.has_pressure and probe.component == "pressure":
            space = states.Q
            entries = np.flatnonzero(states.is_pressure)
        else:
            layout = states.model.layout
            component = probe_component(probe, subject, layout)
            space = scalars
            entries = np.flatnonzero(~states.is_pressure)[component :: layout.size]
        if isinstance(place, tuple):
            at_points.setdefault(space, []).append(_PointProbe(subject, place, row, entries))
        elif weight is None:
            factor = ufl.replace(place, refinement.counterparts([place]))
            extent = Extent(subject, factor, states.model, states.mesh, states.degree)
            row[entries] = extent.mean(fd.TestFunction(space)).dat.data_ro
        else:
            row[entries] = _integral(subject, place * weight, space, states, refinement)
    for space, group in at_points.items():
        _fill_at_points(space, group)
    return rows


class _PointProbe(NamedTuple):
    """A probe at a point, with its `row` of C and the `entries` of the row that it reads."""

    subject: str
    point: tuple[float, ...]
    row: np.ndarray
    entries: np.ndarray


def _fill_at_points(space: Space, probes: list[_PointProbe]) -> None:
    """Fill the rows of the probes that read one scalar space. Their points are located together."""
    loads, is_inside = point_loads(space, np.array([probe.point for probe in probes]))
    for probe, load, is_found in zip(probes, loads, is_inside, strict=True):
        if not is_found:
            raise ValueError(f"{probe.subject} is at {probe.point}, which is outside the mesh")
        probe.row[probe.entries] = load


def _integral(
    subject: str, weight: Expr, space: Space, states: StateSpace, refinement: Refinement
) -> np.ndarray:
    """Return  ∫ weight·w,  for each of this rank's basis functions w of `space`."""
    load = np.zeros(1)
    if not isinstance(weight, Zero):
        weight = _with_parameters(with_terminals(weight, refinement.counterparts([weight])))
        integrand = states.model.weight * ufl.inner(weight, fd.TestFunction(space))
        dx = data_measure(states.mesh, states.degree, weight)
        load = fd.assemble(integrated(integrand, dx)).dat.data_ro.ravel()
    if anywhere(states.mesh.comm, ~np.isfinite(load)):
        raise ValueError(f"the weight of {subject} must be finite, not NaN or infinite")
    if not anywhere(states.mesh.comm, load != 0):
        raise ValueError(
            f"{subject} reads nothing: its weight is zero on its part of the mesh, or is far "
            "narrower than a cell"
        )
    return load


def _with_parameters(weight: Expr) -> Expr:
    """Return the weight with parameters for its numbers, so that shifted copies share a kernel.

    An integer is replaced only if it is added to something, since some functions need a literal.
    """
    nodes = list(unique_pre_traversal(weight))
    terms = {term for node in nodes if isinstance(node, Sum) for term in node.ufl_operands}
    numbers = [
        node
        for node in nodes
        if isinstance(node, FloatValue) or (isinstance(node, IntValue) and node in terms)
    ]
    return with_terminals(weight, {number: Parameter(float(number)) for number in numbers})
