"""`ControlProblem`: the user's statement of an equation, its data, a control region and a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, no_annotations, stop_annotating
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import StateData, as_shaped
from fdctrl.numerics.fem.markers import Markers
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.arguments import positive_number, time_within, truth_value
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.untaped import without_derivative
from fdctrl.problem.actuation.actuators import Actuators, DependentShapesError
from fdctrl.problem.actuation.boundary import Boundary
from fdctrl.problem.actuation.region import read_region
from fdctrl.problem.bounds import Bound, read_state_bounds
from fdctrl.problem.changes import ArgumentWatch, Given
from fdctrl.problem.checks.mass import check_axisymmetric
from fdctrl.problem.computed_target import TARGET_DEGREE, ComputedTarget
from fdctrl.problem.data_checks import check_domain, check_mesh, checked_time
from fdctrl.problem.equations import BuiltIn, Equation
from fdctrl.problem.frozen import DATA, FrozenProblem
from fdctrl.problem.model import Dirichlet, Model
from fdctrl.problem.model_equation import ModelEquation
from fdctrl.problem.regions import Region
from fdctrl.problem.stated import StatedProblem
from fdctrl.problem.subsets import only_actuators

# More shapes than the first number may be candidates for `find_placement`, which need not be
# independent. With more than the second, a `SetPoint` is solved for only once that is needed.
_MOST_SHAPES_THAT_ARE_NO_CANDIDATES = 3
_MOST_SHAPES_SETTLED_AT_ONCE = 16


class ControlProblem(StatedProblem, taped=True):
    """The problem of finding a control that takes the state from `initial` to `target` at time T.

    *Data* are numbers, UFL expressions, or `Constant`, `Function` or `TimeSeries` objects on
    `mesh`. For a flow or a system, the initial state, the target and the source are vectors, and
    may be given as tuples of data. fdctrl never changes the data. Each solve sees the values that
    were last assigned to them, and evaluates any `interpolate(...)` in them again. Functions in
    macro or quadrature elements are refused.

    You may also assign the attributes `initial`, `target`, `source`, `final_time`, `bounds`,
    `state_bounds`, `rate_limit` and `total_limit`. To change any other, build another problem.

    Args:
        equation: the PDE: a built-in one such as `Heat`, or your own subclass of `Equation`.
        mesh: a mesh of intervals, triangles, quadrilaterals or tetrahedra.
        initial: y0, the state at t = 0. It need not be smooth, nor meet the boundary condition.
            A flow's is projected, with a warning, if it breaks that condition or is not
            divergence-free. It may be a function of the target at t = 0, such as
            `lambda steady: steady + vortex`.
        region: where the control acts. A region ω is a `Box`, a `Ball`, one or several cell markers
            (numbers or names), or a UFL condition or 0/1 indicator; only the cells wholly inside ω
            are used. A list of regions is their union. On a `Boundary` the control is instead the
            Dirichlet data of y − ȳ, or a flux. With `Actuators` it is a sum of fixed shapes.
        final_time: the time T, as a number or a `Constant`.
        target: the trajectory ȳ to reach, zero by default. It gives the boundary values, and must
            solve the uncontrolled equation (for some pressure, if it is a flow), unless only
            `minimum_norm_control` with a penalty is to come near it. A `SteadyState`, a `SetPoint`
            or a `Trajectory` is computed for you.
        source: the equation's right-hand side f, zero by default.
        time: the `Constant` that stands for t in the coefficients, the region, the target and the
            source. Its value is ignored.
        dirichlet: the boundary markers on which y = ȳ, by default all that have no term in the
            weak form and no flux control. Elsewhere the natural condition holds. A dict gives
            components their own markers.
        controlled: the components that the control acts on, by number or name; by default all.
        axisymmetric: whether the mesh is the cross-section of a body of revolution, with the
            radius r as its first coordinate. Every integral and norm then carries 2πr, and the axis
            is no wall.
        bounds: the least and the greatest value of the control, at every time and place, with any
            holding control included. Each is a number, None, or a sequence with a number or None
            for each component. With `Actuators` they bound the amplitudes, and a sequence has an
            entry for each actuator. A bound of 1e20 or more acts as None, unless the data are of
            such a size too.
        state_bounds: the least and the greatest value of the state, at every time. Each is data or
            None. For a flow or a system, a scalar bounds every component, and a sequence has
            data or None for each component.
        rate_limit: how fast each amplitude of `Actuators` may rise or fall, per unit of time. It is
            a number, or a sequence with a number or None for each actuator. Before t = 0 the
            actuators are off: the amplitudes are zero, or as near to zero as `bounds` allow. So a
            schedule starts from there, and it ends on `holding` unless it follows a profile. A
            controller may change an amplitude by this rate times its period, at each step.
        total_limit: the greatest sum of the amplitudes at any time, with their signs, such as the
            power of a supply that heaters share.

    Raises:
        TypeError: if an argument has the wrong type.
        ValueError: if the mesh is unsupported, data are invalid or on another mesh, the region
            contains no whole cell, or some component is not coupled to the controlled ones.

    Examples:
        >>> mesh, region = UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=region, final_time=1
        ... )
        >>> problem.final_time
        1.0
    """

    _assignable = (*DATA, "final_time", "bounds", "state_bounds", "rate_limit", "total_limit")

    @no_annotations
    def __init__(
        self,
        equation: Equation,
        mesh: fd.MeshGeometry,
        *,
        initial: StateData | Callable[[Expr], StateData],
        region: Region | Boundary | Actuators,
        final_time: float,
        target: StateData | ComputedTarget | None = None,
        source: StateData | None = None,
        time: fd.Constant | None = None,
        dirichlet: Dirichlet = None,
        controlled: Markers | None = None,
        axisymmetric: bool = False,
        bounds: tuple[Bound, Bound] | None = None,
        state_bounds: tuple[StateData | None, StateData | None] | None = None,
        rate_limit: float | Sequence[float | None] | None = None,
        total_limit: float | None = None,
    ) -> None:
        if not isinstance(equation, Equation):
            raise TypeError(f"equation must be an equation such as Heat(), not {equation!r}")
        check_mesh(mesh)
        if isinstance(equation, BuiltIn):
            for name, value in equation.coefficients.items():
                check_domain(name, value, mesh)
        self.final_time = final_time
        time = Parameter(0.0) if time is None else checked_time(time)
        place, span = read_region(region, controlled, equation, mesh)
        if truth_value("axisymmetric", axisymmetric):
            place = replace(place, weight=2 * ufl.pi * ufl.SpatialCoordinate(mesh)[0])
        model = Model.of(equation, mesh, dirichlet, place.driven, place.loaded, place.weight)
        if model.axisymmetric:
            check_axisymmetric(model, mesh)
        zero = ufl.zero(*model.shape)
        stated = FrozenProblem(
            equation, mesh, model, place, span, self.final_time, time, zero, zero, zero
        )
        self._set_attributes(stated, region)
        self._fixed |= {"dirichlet": dirichlet, "controlled": controlled}
        self._watches["equation"] = ArgumentWatch.after_reading(equation)
        self.bounds = bounds
        self.rate_limit = rate_limit
        self.total_limit = total_limit
        self.state_bounds = state_bounds
        self.source = None if source is None else as_shaped("source", source, model.shape)
        if not isinstance(target, ComputedTarget | None):
            target = as_shaped("target", target, model.shape)
        if not _is_python_function(initial):
            initial = as_shaped("initial", initial, model.shape)
        self._is_unsettled = len(span.shapes) > _MOST_SHAPES_THAT_ARE_NO_CANDIDATES
        self.target = target
        self.initial = initial
        if target is None and _is_python_function(initial):
            warn(
                "initial is a Python function, so it is called with the target, which is zero. "
                "For a function of the position, pass a UFL expression in SpatialCoordinate(mesh). "
                "If a function of the target is meant, pass target=0"
            )
        self._check_data()

    def _check_data(self) -> None:
        """Check the data. If the shapes look like candidates, the rest waits for a solver."""
        if len(self._stated.span.shapes) <= _MOST_SHAPES_SETTLED_AT_ONCE:
            try:
                frozen(self)
            except DependentShapesError:
                if not self._is_unsettled:
                    raise
        candidates_of(self)

    @no_annotations
    def _settle(self) -> None:
        """Take all the shapes as actuators, and compute what has waited for that decision."""
        if not self._is_unsettled:
            return
        self._is_unsettled = False
        try:
            if self._initial_of_target is not None:
                self.initial = self._initial_of_target
            frozen(self)
        except BaseException:
            self._is_unsettled = True
            raise

    @property
    def initial(self) -> Any:
        """The initial state y0."""
        if self._initial_of_target is not None:
            self._settle()
        return self._data["initial"].value

    @initial.setter
    @no_annotations
    def initial(self, value: Any) -> None:
        function = value if _is_python_function(value) else None
        self._set_data("initial", value if function is None else self._from_the_target(function))
        self._initial_of_target = function

    def _from_the_target(self, initial: Callable[[Expr], StateData]) -> StateData:
        """Return the initial state that the user gave as a function of the target at t = 0."""
        live = self._live
        if self._is_unsettled:
            return live.target_start  # This stands in until `_settle` calls the function.
        if live.computed:  # The function may evaluate a steady state, so find that first.
            self._freezer.with_target(live)
        try:
            return initial(live.target_start)
        except Exception as error:
            raise TypeError(
                f"initial is a Python function, so it is called with the target as a UFL "
                f"expression, and that failed with {error!r}. For a function of the position, pass "
                "a UFL expression in SpatialCoordinate(mesh), or a Function"
            ) from error

    @property
    def target(self) -> Any:
        """The target ȳ. A computed target is represented by its steady state or its wall values."""
        target = self._data["target"].value
        computed = self._stated.computed
        if computed and computed.is_steady:
            self._settle()
        return self._without_derivative(target) if computed and computed.is_steady else target

    @target.setter
    @no_annotations
    def target(self, value: Any) -> None:
        if value is self._data["target"].value:
            return  # It may stand for a computed target, which must then stay.
        stated = self._stated
        computed = None
        data = ufl.zero(*stated.model.shape) if value is None else value
        if isinstance(value, ComputedTarget):
            computed = value.read(self.mesh, stated.model, len(stated.span.shapes))
            # The `Freezer` writes a steady state into a function, once it has been computed.
            space = fd.FunctionSpace(self.mesh, stated.model.element(self.mesh, TARGET_DEGREE))
            data = fd.Function(space) if computed.is_steady else computed.boundary
        self._set_data("target", data)
        self._stated = replace(stated, computed=computed)
        self._watches = self._watches | {
            "target": ArgumentWatch.after_reading(value if computed else None)
        }
        if self._initial_of_target is not None:
            self.initial = self._initial_of_target

    @property
    def source(self) -> Any:
        """The equation's right-hand side f."""
        return self._data["source"].value

    @source.setter
    def source(self, value: Any) -> None:
        self._set_data("source", ufl.zero(*self._stated.model.shape) if value is None else value)

    @property
    def state_bounds(self) -> Any:
        """The bounds on the state, as they were given."""
        return self._state_bounds.value

    @state_bounds.setter
    def state_bounds(self, value: Any) -> None:
        self._state_bounds = Given(
            value, partial(read_state_bounds, shape=self._stated.model.shape)
        )

    @property
    def final_time(self) -> float:
        """The time T. If a `Constant` was given, this is its present value."""
        time = positive_number("final_time", self._final_time)
        origin = list(self._origin) if annotate_tape() else []  # A result's T may be computed.
        return without_derivative("the final time of a result", time, origin)

    @final_time.setter
    def final_time(self, value: float) -> None:
        positive_number("final_time", value)
        self._final_time = value

    @property
    def holding(self) -> np.ndarray | fd.Function:
        """The control that holds the target, which is zero unless the target has one.

        With `Actuators` it is the array of their amplitudes, and otherwise a `Function`.
        """
        with stop_annotating():
            problem = frozen(self)
            controls = problem.controls(TARGET_DEGREE)
            convert = controls.amplitudes if problem.span.shapes else controls.function
            holding = convert(problem.holding(TARGET_DEGREE))
        return self._without_derivative(holding)

    def target_at(self, time: float) -> fd.Function:
        """Return ȳ at this time, as a quadratic `Function`. Raises ValueError outside [0, T]."""
        with stop_annotating():
            target = frozen(self).target_in(TARGET_DEGREE, time_within(time, self.final_time))
        return self._without_derivative(target)


def as_stated(problem: object, name: str = "problem") -> FrozenProblem:
    """Return a `ControlProblem` in a form that still holds the user's own data, unchecked."""
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"{name} must be a ControlProblem, not {type(problem).__name__}")
    problem._settle()
    return problem._live


@no_annotations
def frozen(problem: Any, name: str = "problem") -> FrozenProblem:
    """Return a checked copy of a `ControlProblem`, with the present values of its data."""
    live = as_stated(problem, name)
    return problem._freezer.frozen(live)


@no_annotations
def candidates_of(problem: Any) -> FrozenProblem:
    """Return a checked copy whose shapes may be dependent, and whose `SetPoint` may be unsolved."""
    if isinstance(problem, ControlProblem) and problem._is_unsettled:
        return problem._freezer.candidates(problem._live)
    return frozen(problem)


@no_annotations
def with_actuators(problem: ControlProblem, indices: Sequence[int]) -> ControlProblem:
    """Return a problem with copies of the data, and with only the actuators of these indices."""
    result = _problem_of(only_actuators(problem._live, indices).copied())
    if problem._initial_of_target is not None:
        result.initial = problem._initial_of_target
    frozen(result)
    return result


@no_annotations
def thawed(problem: FrozenProblem) -> ControlProblem:
    """Return a result's problem as the user sees it, with data that the user may change."""
    problem = problem.with_sizes(())  # They belong to the method that found the result.
    live = problem.copied()
    result = _problem_of(live)
    result._freezer.adopt(live, problem)
    return result


@no_annotations
def restated(stated: FrozenProblem) -> ControlProblem:
    """Return a problem with copies of the data of `as_stated`. It is checked when it is used."""
    live = stated.copied()
    if not live.model.is_form_of(live.equation, live.mesh):  # It holds the user's own data.
        live = replace(live, equation=ModelEquation(live.model))
    result = _problem_of(live)
    if live.computed:
        result._freezer.with_target(live)
    return result


def _problem_of(live: FrozenProblem) -> ControlProblem:
    """Return the problem that holds these very data."""
    result = ControlProblem.__new__(ControlProblem)
    result.final_time = live.final_time
    result._set_attributes(live, live.span.region(live.place))
    return result


def operator_digest(problem: ControlProblem, extra: list[Expr]) -> tuple:
    """Return a value that changes whenever the equation for y − ȳ, or one of `extra`, changes."""
    return problem._freezer.operator_digest(problem._live, extra)


def _is_python_function(value: object) -> TypeGuard[Callable[[Expr], StateData]]:
    return callable(value) and not isinstance(value, Expr)  # UFL expressions are callable too.
