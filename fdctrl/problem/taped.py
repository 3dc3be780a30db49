"""`TapedProblem`: a problem whose data are inputs of a block on the user's tape."""

import math
from collections.abc import Iterable
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations, stop_annotating
from ufl.classes import Expr

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.expressions import (
    assignables,
    copy_of,
    depends_on,
    discontinuous_space,
    lazy_fields,
    polynomial_degree,
)
from fdctrl.numerics.fem.gradients import Gradient
from fdctrl.numerics.fem.jumps import jump_movers
from fdctrl.numerics.fem.numbering import is_real
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.fem.terminals import TimeSeries
from fdctrl.numerics.fem.views import warn_of_components
from fdctrl.numerics.taping.block import refusal
from fdctrl.numerics.taping.inputs import Input, inputs_in
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.freezing import Freezer
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.huge_bounds import without_huge_bounds

_CANNOT = "fdctrl cannot differentiate by"
BY_A_CONSTANT = f"{_CANNOT} a Constant or a number in the data: use a Function in the space 'R'"
BY_A_JUMP = (
    f"{_CANNOT} a Function that moves the jump of a conditional, since UFL would take that "
    "derivative to be zero. Write continuous data, as with max_value, min_value or tanh"
)
_BY_THE_REGION = (
    f"{_CANNOT} a Function in the region, which consists of whole cells. To move a control, use "
    "Actuators with a smooth shape"
)
_BY_THE_MESH = f"{_CANNOT} the coordinates of the mesh"
_BY_THE_TIME = f"{_CANNOT} the final time"
_BY_THE_TARGET = (
    f"{_CANNOT} the data of a computed target, such as a SteadyState, on which this result "
    "depends. Compute the target with Firedrake's own solve, and pass that Function"
)


class TapedProblem:
    """The data of a `ControlProblem`, as they are on the tape. Build it while annotation is on.

    Pass `inputs` and `refused` to `record`. To evaluate the block, call `current`. To differentiate
    it, sum the terms of a `gradient`, and `deliver` that.

    Attributes:
        stated: the problem, with the user's own `Function`s.
        refused: the inputs by which nothing can be differentiated, each with the reason.
    """

    def __init__(self, problem: ControlProblem) -> None:
        with stop_annotating():
            self._first = frozen(problem)
            live = problem._live
        steady = [live.target] if live.computed and live.computed.is_steady else []
        # Firedrake tapes each `interpolate(...)`, unless it needs the steady target.
        evaluated = {
            field: fd.assemble(field)
            for field in lazy_fields(live.model.operator.integrand, *live.expressions)
            if not any(depends_on(field, target) for target in steady)
        }
        with stop_annotating():
            self.stated = live = live.substituted(evaluated) if evaluated else live
            data = [each for each in assignables(*live.expressions) if each is not live.time]
            self._fixed = {each: copy_of(each) for each in data if isinstance(each, fd.Constant)}
        self._steady = steady
        fields = [each for each in data if each not in {*self._fixed, *steady}]
        warn_of_components(fields)
        self._variables = {field: found for field in fields if (found := field_inputs(field))}
        self.refused = dict.fromkeys(inputs_in(*self._fixed), BY_A_CONSTANT)
        self.refused |= dict.fromkeys(inputs_in(live.mesh), _BY_THE_MESH)
        self.refused |= dict.fromkeys(inputs_in(problem._final_time), _BY_THE_TIME)
        self.refused |= dict.fromkeys(problem._origin, refusal("the problem of a result"))
        self.refuse([live.place.indicator], _BY_THE_REGION)
        forms = [each.integrand for each in (live.model.operator, live.model.mass) if each]
        self.refuse(jump_movers(*forms, *live.expressions, *live.span.shapes), BY_A_JUMP)
        if any(depends_on(live.initial, target) for target in steady):
            self.refuse_target()
            self.refuse(lazy_fields(live.initial), _BY_THE_TARGET)
        self._is_first_usable = all(field in self._first.copies for field in self._variables)
        if steady and self._inputs_of(live.target_data.values()):
            self._is_first_usable = False  # A cached target may hold earlier copies of its data.

    @property
    def inputs(self) -> list[Input]:
        """The inputs by which a result may be differentiated, unless they are `refused` too."""
        return [each for inputs in self._variables.values() for each in inputs]

    def refuse(self, expressions: Iterable[Expr], message: str) -> None:
        """Refuse the derivative by each `Function` in these expressions of `stated`."""
        self.refused = dict.fromkeys(self._inputs_of(expressions), message) | self.refused

    def refuse_target(self) -> None:
        """Refuse the derivative by everything on which a computed target depends, if any."""
        self.refused = self.target_refusals() | self.refused

    def target_refusals(self) -> dict[Input, str]:
        """Return what `refuse_target` adds to `refused`."""
        computed = self._first.computed
        if computed is None:
            return {}
        shapes = () if computed.control is None else self.stated.span.shapes
        inputs = self._inputs_of([*self.stated.target_sources, *shapes])
        return dict.fromkeys(inputs, _BY_THE_TARGET)

    @no_annotations
    def first(self) -> FrozenProblem:
        """Return the checked copy of the problem, with the values that its data had at first."""
        return self._first if self._is_first_usable else self.current()

    @no_annotations
    def current(self) -> FrozenProblem:
        """Return a checked copy of the problem, with the values at which the tape is evaluated.

        The short pulses stay the same, so that a run takes the same steps for all values.
        """
        values = {field: present_value(field, found) for field, found in self._variables.items()}
        steady = {target: copy_of(target) for target in self._steady}  # The Freezer writes to it.
        problem = Freezer().with_target(self.stated.substituted(values | steady | self._fixed))
        copies = {field: problem.copies[value] for field, value in values.items()}
        return replace(without_huge_bounds(problem), copies=copies, pulses=self._first.pulses)

    def gradient(self, problem: FrozenProblem) -> Gradient:
        """Return an empty sum of derivatives by the wanted data of `problem`.

        That problem must come from `first` or `current`, perhaps on another clock or a finer mesh.
        """
        return Gradient((problem.copies[field] for field in self._wanted()), problem.time)

    def deliver(
        self, gradient: Gradient, problem: FrozenProblem, refinement: Refinement | None = None
    ) -> None:
        """Add the sums of `gradient(problem)` to the tape. `refinement` leads to its mesh."""
        fields = {problem.copies[field]: field for field in self._wanted()}
        for (copy, n), values in gradient.sums.items():
            field = fields[copy]
            each = self._variables[field][n]
            is_refined = copy.function_space().mesh() is not self.stated.mesh
            if refinement and is_refined and not is_real(each.variable.output):
                values = _on_the_coarse_mesh(values, field, refinement)
            if each.is_wanted:
                add_field_derivative(each, values, self.stated.mesh.comm)

    def _wanted(self) -> list[fd.Function]:
        variables = self._variables.items()
        return [field for field, inputs in variables if any(each.is_wanted for each in inputs)]

    def _inputs_of(self, expressions: Iterable[Expr]) -> list[Input]:
        fields = assignables(*expressions)
        return [each for field in fields for each in self._variables.get(field, ())]


def field_inputs(field: fd.Function) -> list[Input]:
    """Return the input of a `Function`, or those of the snapshots of a `TimeSeries`, in order."""
    return list(field.sources) if isinstance(field, TimeSeries) else [Input(field)]


def present_value(field: fd.Function, inputs: list[Input]) -> fd.Function:
    """Return a new copy of a `Function` or a `TimeSeries`, with the values of its inputs."""
    if isinstance(field, TimeSeries):
        return TimeSeries(field.snapshots.times, [each.value for each in inputs])
    return copy_of(inputs[0].value)


def add_field_derivative(each: Input, values: np.ndarray, comm: MPI.Comm) -> None:
    """Add one of the sums of a `Gradient` to an input that is a `Function` or a number."""
    output = each.variable.output
    if is_real(output) or isinstance(output, float):
        by_cell = values.reshape(-1, math.prod(getattr(output, "ufl_shape", ())))
        values = comm.allreduce(by_cell.sum(axis=0))
    each.add_derivative(values)


def _on_the_coarse_mesh(
    values: np.ndarray, field: fd.Function, refinement: Refinement
) -> np.ndarray:
    """Apply the transpose of the map by which `Refinement.counterparts` moves a field."""
    is_series = isinstance(field, TimeSeries)
    space = field.function_space()
    if not is_series:
        space = discontinuous_space(refinement.coarse, polynomial_degree(field), field.ufl_shape)
    (values,) = multiply(refinement.matrix(space), values[np.newaxis], transposed=True)
    if is_series:
        return values
    gradient = Gradient([field])
    gradient.of_interpolant(field, space)(values)
    return gradient.sums[field, 0]
