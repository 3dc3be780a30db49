"""`System`: a problem's equation, discretised in space."""

import math
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Zero

from fdctrl.numerics.algebra.distributed import with_pattern_of
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.sparse_solver import Negligible
from fdctrl.numerics.fem.assembly import Assembly
from fdctrl.numerics.fem.component_assembly import is_assembled_by_components, matrix_assembly
from fdctrl.numerics.fem.expressions import as_field, at_time, depends_on, time_derivative
from fdctrl.numerics.fem.quadrature import data_measure, integrated, operator_measure
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.parallel import largest, total
from fdctrl.problem.actuation.place import InputMap
from fdctrl.problem.actuation.span import ControlSpace
from fdctrl.problem.actuation.traces import Traces
from fdctrl.problem.checks.target import target_fault
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.state_space import Projection, StateSpace


class System:
    """The equation  E y′ + A(t, y + Z v) = P v + f  on one finite element space.

    A state is an array of this rank's entries. For a flow the state includes the pressure, and A
    includes the constraint of incompressibility. The control v, less any holding control, enters by
    the map `inputs`: as a load P v, or as a lift Z v, which is a state that carries the wall values
    that the control sets. Each matrix is assembled when it is first needed.

    Attributes:
        problem: a copy of the problem, whose time this system sets.
        negligible: the total L² error that iterative solves may add to one run, if A is linear.
    """

    def __init__(self, problem: FrozenProblem, degree: int) -> None:
        # In parallel, PETSc frees what earlier computations have dropped only when it is asked to.
        PETSc.garbage_cleanup(problem.mesh.comm)
        self.problem = problem.on_clock()
        self.linear = problem.model.linear
        self.states = StateSpace(problem.model, problem.mesh, degree)
        self.projection = Projection(self.states)
        self.comm = problem.mesh.comm
        self._point = fd.Function(self.states.space)
        self.negligible = 0.0
        self._cached_stiffness: PETSc.Mat | None = None
        self._padded_capacity: PETSc.Mat | None = None
        # An earlier system may have left its matrices here, by `cache_matrices`.
        if matrices := problem.known.pop(("matrices", degree, problem.model.scaling), None):
            self.states.mass, self.states.capacity, self._cached_stiffness = matrices

    def cache_matrices(self, known: dict) -> None:
        """Leave the constant matrices in a problem's cache, for its next system of this degree."""
        stiffness = self.stiffness(0.0) if self.steady and not self.states.has_pressure else None
        key = "matrices", self.states.degree, self.problem.model.scaling
        known[key] = self.norm, self.capacity, stiffness

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand of A."""
        return self.problem.model.operator(y, w)

    @property
    def capacity(self) -> PETSc.Mat:
        """The matrix E."""
        return self.states.capacity

    @cached_property
    def inner_capacity(self) -> PETSc.Mat:
        """The matrix E, with zero rows and columns for the walls on which y − ȳ = 0."""
        return self.states.restricted(self.capacity)

    @property
    def norm(self) -> PETSc.Mat:
        """The matrix of the L² inner product, in which distances are measured."""
        return self.states.mass

    @property
    def controls(self) -> ControlSpace:
        return self.problem.controls(self.states.degree)

    @cached_property
    def inputs(self) -> InputMap:
        """The map from a control v to its load P v and its lift Z v."""
        return self.problem.place.input_map(self.states, self.projection)

    @cached_property
    def traces(self) -> Traces | None:
        """The wall values that the control may set, if it sets any."""
        return self.inputs.traces if any(self.problem.place.driven) else None

    @cached_property
    def steady(self) -> bool:
        """Whether A is linear, and constant in time."""
        return self.linear and (self._cached_stiffness is not None or self._jacobian.steady)

    def stiffness(self, time: float, point: np.ndarray | None = None) -> PETSc.Mat:
        """Return the Jacobian K of A, at `point` if A is nonlinear. Later calls overwrite K."""
        if self._cached_stiffness is not None:
            return self._cached_stiffness
        if point is not None:
            self._move_to(point)
        return self._jacobian.at(time)

    def value(self, time: float, point: np.ndarray) -> np.ndarray:
        """Return A(time, point). The constant term of a linear A is part of `source` instead."""
        if self.linear:
            return multiply(self.stiffness(time), point[np.newaxis])[0]
        self._move_to(point)
        with self._value.at(time).dat.vec_ro as value:
            return value.array_r.copy()

    def implicit(
        self, factor: float, stiffness: PETSc.Mat, into: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Return the matrix E + `factor` K of an implicit step, where K is `stiffness`.

        If `into` is given, it must be the result of an earlier call, and it is overwritten.
        """
        matrix = stiffness.copy(into, PETSc.Mat.Structure.SAME)
        matrix.scale(factor)
        if self.states.is_large_flow:  # A padded copy of E would cost much memory and save little.
            matrix.axpy(1.0, self.capacity, PETSc.Mat.Structure.SUBSET)
            return matrix
        if self._padded_capacity is None:
            self._padded_capacity = with_pattern_of(stiffness, self.capacity)
        matrix.axpy(1.0, self._padded_capacity, PETSc.Mat.Structure.SAME)
        return matrix

    def negligible_residual(self, length: float) -> Negligible | None:
        """Return the test that ends an iterative solve in a step of this length, or None.

        Each step may use a share of the error `negligible` in proportion to its length. A residual
        r moves the state by (E + θ Δt K)⁻¹ r. The norm of that change in E is at most the norm of
        E⁻¹ r, and at most the change's energy norm. The test replaces the mass matrices by their
        diagonals, which is accurate to within a small factor.
        """
        if not self.negligible:
            return None
        share = self.negligible * length / self.problem.final_time
        mass, capacity = (matrix.getDiagonal().array for matrix in (self.norm, self.capacity))
        capacity[self.states.is_pressure] = 1.0  # The mass is zero there, and so is the weight.
        weights = mass / (share * capacity) ** 2
        return Negligible(weights, largest(self.comm, weights * capacity))

    def target(self, time: float) -> np.ndarray:
        """Return the target ȳ at this time. The state takes its boundary values from ȳ."""
        return self._data(self._target, time)

    def source(self, time: float) -> np.ndarray:
        """Return the load f at this time, including the load of the holding control."""
        return self._data(self._source, time) + self.holding[0]

    @cached_property
    def holding(self) -> tuple[np.ndarray, np.ndarray]:
        """The load and the lift of the control that holds the target."""
        if not self.problem.computed or self.problem.computed.control is None:
            return np.zeros(self.states.size), np.zeros(self.states.size)
        coefficients = self.problem.holding(self.states.degree)[np.newaxis]
        loads, lifts = self.inputs(self.controls.fields(coefficients))
        return loads[0], lifts[0]

    def initial(self, state: Expr | None = None) -> np.ndarray:
        """Return the projection of a state at t = 0, with the target's boundary values.

        By default it is the state from which this system starts.
        """
        self.problem.time.assign(0.0)
        return self.projection(self._start if state is None else state, self.target(0.0))

    def initial_lift(self) -> np.ndarray:
        """Return what gives the `initial` projection the start's own values on controlled walls.

        Those walls have these values until the control acts, and a sensor rests on them.
        """
        if self.traces is None:
            return np.zeros(self.states.size)
        target = self.target(0.0)
        start = at_time(self._start, self.problem.time, 0.0)
        values = fd.Function(self.states.V).interpolate(start)
        gaps = np.nan_to_num(self.states.padded(values) - target, posinf=0.0, neginf=0.0)
        return self.inputs(gaps[np.newaxis])[1][0]

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """Return the L² norm of each row of states, or infinity if the row is not finite."""
        squares = np.einsum("ij,ij->i", rows, multiply(self.norm, rows))
        if self.comm.size > 1:
            squares = self.comm.allreduce(squares)
        return np.sqrt(np.where(squares >= 0, squares, np.inf))

    def size(self, state: np.ndarray) -> float:
        """Return the L² norm of one state."""
        square = total(self.comm, state @ multiply(self.norm, state[np.newaxis])[0])
        return math.sqrt(square) if square >= 0 else math.inf

    @cached_property
    def volume(self) -> float:
        """The measure of the domain, with the weight that the L² norm has, as on an axis."""
        return self.size(1.0 * ~self.states.is_pressure) ** 2 / self.states.V.block_size

    def peak(self, state: np.ndarray) -> float:
        """Return the largest absolute nodal value of a state, without the pressure."""
        return largest(self.comm, abs(state[~self.states.is_pressure]))

    def form_at(self, point: fd.Function) -> ufl.Form:
        """Return the form of A, at a field in the space of the states."""
        scale = self.states.constraint_scale(self.problem.final_time)
        return self.states.weak_form(self.operator, point, scale)

    def source_integrand(self, test: Expr) -> Expr:
        """Return the integrand of the load f, without the holding control."""
        source = self.problem.model.load(self.problem.source, test)
        if self.linear:  # The stiffness leaves out a(0, w), such as a prescribed flux.
            source = expand_derivatives(source - self.operator(ufl.zero(*test.ufl_shape), test))
        return source

    @property
    def source_measure(self) -> ufl.Measure:
        return operator_measure(self.problem.mesh, self.states.degree + 1)

    @property
    def _start(self) -> Expr:
        return self.problem.initial

    @cached_property
    def _form(self) -> ufl.Form:
        return self.form_at(self._point)

    @cached_property
    def _jacobian(self) -> "_TimedAssembly":
        form = expand_derivatives(fd.derivative(self._form, self._point))
        if is_assembled_by_components(self.states.space):  # `implicit` needs each block of E in K.
            trial = self.states.state(fd.TrialFunction(self.states.space))
            capacity = self.problem.model.capacity(trial, self.states.test)
            form += integrated(Parameter(0.0) * capacity, self.states.dx)
        time = self.problem.time
        changes = any(depends_on(each.integrand(), time) for each in form.integrals())
        return _TimedAssembly(form, time, steady=self.linear and not changes)

    @cached_property
    def _value(self) -> "_TimedAssembly":
        return _TimedAssembly(self._form, self.problem.time, steady=False)

    @cached_property
    def _target(self) -> "_TimedAssembly | None":
        target = self.problem.target
        if isinstance(target, Zero):
            return None
        return self._timed(fd.interpolate(target, self.states.V), target)

    @cached_property
    def _source(self) -> "_TimedAssembly | None":
        source = self.source_integrand(fd.TestFunction(self.states.V))
        dx = self.source_measure
        return None if isinstance(source, Zero) else self._timed(integrated(source, dx), source)

    def _timed(self, form: ufl.BaseForm, data: Expr) -> "_TimedAssembly":
        time = self.problem.time
        return _TimedAssembly(form, time, steady=not depends_on(data, time))

    def _data(self, assembly: "_TimedAssembly | None", time: float) -> np.ndarray:
        return self.states.padded(assembly.at(time)) if assembly else np.zeros(self.states.size)

    def _move_to(self, point: np.ndarray) -> None:
        """Set the state at which the nonlinear forms are evaluated."""
        with self._point.dat.vec_wo as vector:
            vector.array_w[:] = point


class DeviationSystem(System):
    """The system for u = y − ȳ, which has zero boundary values."""

    def __init__(self, problem: FrozenProblem, degree: int) -> None:
        super().__init__(problem.resolved(degree), degree)
        self._target = None
        self.holding = np.zeros(self.states.size), np.zeros(self.states.size)

    def operator(self, y: Expr, w: Expr) -> Expr:
        """Return the integrand of a(ȳ + u, w) − a(ȳ, w), where `y` stands for u."""
        return self.problem.model.operator.difference(y, w, self.problem.target_field, y)

    def source_integrand(self, test: Expr) -> Expr:
        """Return  f·w − m(ȳ_t, w) − a(ȳ, w),  whose load is zero if ȳ solves the equation."""
        problem = self.problem
        model = problem.model
        if problem.computed:
            return self._passing_load(test) if problem.has_passing_load else ufl.zero()
        load = model.load(problem.source, test)
        if isinstance(problem.target, Zero):
            load -= model.operator(problem.target, test)
        else:
            rate = as_field(time_derivative(problem.target_field, problem.time), problem.mesh)
            load -= model.capacity(rate, test) + model.operator(problem.target_field, test)
        return expand_derivatives(load)

    def _passing_load(self, test: Expr) -> Expr:
        """Return  f·w − a(ȳ, w),  less its value at the instant for whose data ȳ is steady."""
        problem = self.problem
        model = problem.model
        assert problem.computed is not None and problem.computed.instant is not None
        terms = model.load(problem.source, test), -model.operator(problem.target_field, test)
        load = expand_derivatives(sum(term for term in terms if depends_on(term, problem.time)))
        return load - at_time(load, problem.time, float(problem.computed.instant))

    @property
    def source_measure(self) -> ufl.Measure:
        return data_measure(self.problem.mesh, self.states.degree)

    @property
    def _start(self) -> Expr:
        return self.problem.initial_deviation

    @cached_property
    def _source(self) -> "_TimedAssembly | None":
        problem = self.problem
        # If a flow's target solves the equation, the load is the gradient of its pressure. That
        # moves no fluid, but it would on a mesh, because of the discretisation error.
        may_be_a_gradient = problem.model.has_pressure and not problem.has_passing_load
        if may_be_a_gradient and (problem.computed or not target_fault(problem)):
            return None
        return super()._source


class _TimedAssembly:
    """An assembled form, which is assembled anew for each time unless it is `steady`."""

    def __init__(self, form: ufl.BaseForm, time: fd.Constant, *, steady: bool) -> None:
        self.steady = steady
        self._time = time
        is_bilinear = isinstance(form, ufl.Form) and len(form.arguments()) == 2
        self._assembly = matrix_assembly(form) if is_bilinear else Assembly(form)
        self._tensor = None
        if steady:
            self._tensor = self._assembly()
            del self._assembly  # It may hold the matrix's blocks.

    def at(self, time: float) -> fd.Function | fd.Cofunction | PETSc.Mat:
        if self.steady:
            return self._tensor
        self._time.assign(time)
        return self._assembly()
