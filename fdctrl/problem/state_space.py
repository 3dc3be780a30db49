"""The finite element space of the state, with a flow's pressure, and projection onto it."""

from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.numerics.algebra.distributed import first_number, without_zeros
from fdctrl.numerics.algebra.flow_preconditioner import FlowSpace
from fdctrl.numerics.algebra.options import Options
from fdctrl.numerics.algebra.solver_choice import SolverChoice, Use, is_iterative
from fdctrl.numerics.algebra.sparse_solver import SparseSolver
from fdctrl.numerics.fem.component_assembly import assembled_matrix, is_assembled_by_components
from fdctrl.numerics.fem.expressions import functions_from_rows
from fdctrl.numerics.fem.flow_operators import flow_operators
from fdctrl.numerics.fem.geometry import has_boundary, peak_node
from fdctrl.numerics.fem.numbering import local_size
from fdctrl.numerics.fem.quadrature import data_norm, integrated, operator_measure
from fdctrl.numerics.fem.refinement import from_linear_elements, vertices_of_unknowns
from fdctrl.numerics.fem.sampling import domain_length
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.errors import LinearSolveError
from fdctrl.numerics.support.parallel import anywhere, largest
from fdctrl.problem.model import Model

# If a flow's projection is below this fraction of the flow, then the flow was a gradient, and the
# projection is round-off.
_NEGLIGIBLE_PROJECTION = 1e-11
# A basis function's net flux is round-off if it is below this fraction of the largest such flux.
_NEGLIGIBLE_FLUX = 1e-9


class StateSpace:
    """The space V of the state or, for a flow, the velocity–pressure space V × Q.

    In this rank's part of a vector, the state's entries come before the pressure's.

    Attributes:
        space: V × Q for a flow, and otherwise V.
        size: the length of this rank's part of a vector in `space`.
        test: the state's part of the test function of `space`.
        on_boundary: mask of the local entries that have Dirichlet data.
        on_control: mask of the Dirichlet entries that a boundary control sets.
        is_pressure: mask of the pressure entries.
        is_free: mask of the entries that are neither Dirichlet data nor a pressure.
    """

    def __init__(self, model: Model, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh = mesh
        self.degree = degree
        self.model = model
        self.dx = operator_measure(mesh, degree)
        self.V = fd.FunctionSpace(mesh, model.element(mesh, degree))
        self.space = self.V
        self.has_pressure = model.has_pressure
        if self.has_pressure:
            self.Q = fd.FunctionSpace(mesh, model.pressure_element(mesh, degree))
            self.space = self.V * self.Q
        self.size = local_size(self.space)
        self.test = self.state(fd.TestFunction(self.space))
        walls = model.wall_entries(self.V)
        control = model.driven_entries(self.V)
        padding = [(0, 0), (0, self.size - len(walls))]
        self.on_boundary, self.on_control = np.pad([walls, control], padding)
        self.is_pressure = np.arange(self.size) >= len(walls)
        self.is_free = ~(self.on_boundary | self.is_pressure)
        flow = None
        if self.has_pressure:
            operators = partial(flow_operators, self.V, self.Q, self.on_boundary[~self.is_pressure])
            flow = FlowSpace(self.is_pressure, self.V.block_size, operators)
        interpolation = partial(from_linear_elements, self.space)
        dimension = mesh.topological_dimension
        vertices = partial(vertices_of_unknowns, self.space)
        self._choice = SolverChoice(dimension, interpolation, vertices, flow)
        if any(model.driven) and not anywhere(mesh.comm, control):
            raise ValueError(
                "the control region is empty: it has no node apart from the other walls, or the "
                "axis. Refine the mesh, or raise the degree"
            )

    @cached_property
    def is_large_flow(self) -> bool:
        """Whether this is a flow that is solved iteratively, and whose memory so is in matrices."""
        dimension = self.mesh.topological_dimension
        size = self.space.dim()
        return self.has_pressure and is_iterative(size, dimension, "sequence", pivoting=True)

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The matrix of ∫ y·w, with no boundary conditions."""
        return self._matrix(self.model.product)

    @cached_property
    def capacity(self) -> PETSc.Mat:
        """The matrix that multiplies the time derivative, with no boundary conditions."""
        return self.mass if self.model.has_plain_capacity else self._matrix(self.model.capacity)

    def state_capacity(self) -> PETSc.Mat:
        """Return a new matrix of the capacity on V alone."""
        integrand = self.model.capacity(fd.TrialFunction(self.V), fd.TestFunction(self.V))
        return assembled_matrix(integrated(integrand, self.dx))

    def _matrix(self, product: Callable[[Expr, Expr], Expr]) -> PETSc.Mat:
        integrand = product(self.state(fd.TrialFunction(self.space)), self.test)
        matrix = assembled_matrix(integrated(integrand, self.dx))
        if self.space.value_size == 1 or is_assembled_by_components(self.space):
            return matrix
        # Firedrake stores couplings between all components. Most are zero, and only cost time.
        return without_zeros(matrix)

    @cached_property
    def constraint(self) -> PETSc.Mat:
        """For a flow, the matrix of −∫ q ∇·w + r ∇·y."""
        form = self.weak_form(lambda y, w: 0, fd.TrialFunction(self.space))
        return assembled_matrix(form)

    @cached_property
    def flux(self) -> np.ndarray:
        """For a flow, the net outward flux ∫ ∇·w of each basis function w."""
        return self.padded(fd.assemble(self.model.constraint(fd.TestFunction(self.V)) * self.dx))

    def _has_flux(self, entries: np.ndarray) -> bool:
        """Return whether the basis function of any entry in this mask has a net flux."""
        comm = self.mesh.comm
        sizes = abs(self.flux)
        return anywhere(comm, sizes[entries] > _NEGLIGIBLE_FLUX * largest(comm, sizes))

    @cached_property
    def pressure_is_free(self) -> bool:
        """Whether the pressure is determined only up to a constant, as in a flow with no outlet."""
        if not self.has_pressure or self.model.enclosed:
            return self.has_pressure
        return not (has_boundary(self.mesh) and self._has_flux(~self.on_boundary))

    @cached_property
    def control_has_flux(self) -> bool:
        """Whether a flow's boundary control can push fluid through the boundary."""
        return self.has_pressure and self._has_flux(self.on_control)

    @cached_property
    def fixed(self) -> np.ndarray:
        """The indices of the Dirichlet entries, and of one node of a pressure that is free."""
        fixed = self.on_boundary.copy()
        if self.pressure_is_free:
            fixed[self.is_pressure] = peak_node(self.Q, ufl.zero())
        return np.flatnonzero(fixed)

    @cached_property
    def inside(self) -> PETSc.Vec:
        """A vector that is 0 at the entries where y − ȳ = 0 is imposed, and 1 elsewhere."""
        values = 1.0 - (self.on_boundary & ~self.on_control)
        return PETSc.Vec().createWithArray(values, (self.size, None), comm=self.mesh.comm)

    def state(self, field: Expr) -> Expr:
        """Return the state's part of a function, or of a trial function, in `space`."""
        return fd.split(field)[0] if self.has_pressure else field

    def weak_form(
        self, operator: Callable[[Expr, Expr], Expr], field: Expr, scale: float = 1.0
    ) -> ufl.Form:
        """Return ∫ operator(y, w) − s (q ∇·w + r ∇·y),  for the field (y, q) and the test (w, r).

        The pressure is s q. A `scale` s that gives both terms the same dimension keeps the matrix
        equally well conditioned in any units.
        """
        integrand = operator(self.state(field), self.test)
        if self.has_pressure:
            y, q = fd.split(field)
            w, r = fd.TestFunctions(self.space)
            divergence = self.model.constraint
            integrand -= Parameter(scale) * (q * divergence(w) + r * divergence(y))
        return integrated(integrand, self.dx)

    def constraint_scale(self, time: float) -> float:
        """Return the `scale` that suits an operator of the size of 1/`time`."""
        return domain_length(self.mesh) / time if self.has_pressure else 1.0

    def padded(self, state: fd.Function | fd.Cofunction) -> np.ndarray:
        """Return this rank's part of the vector with this state and zero pressure."""
        values = np.zeros(self.size)
        values[: state.dat.data_ro.size] = state.dat.data_ro.ravel()
        return values

    def assembled(self, form: ufl.Form) -> np.ndarray:
        """Return this rank's part of the vector of a linear form on V, with zero pressure."""
        return np.zeros(self.size) if form.empty() else self.padded(fd.assemble(form))

    def unit_vectors(self) -> np.ndarray:
        """Return the basis functions without Dirichlet data, as rows of norm 1 in the capacity."""
        free = np.flatnonzero(self.is_free)
        comm = self.mesh.comm
        rows = np.zeros((comm.allreduce(len(free)), self.size))
        sizes = np.sqrt(self.capacity.getDiagonal().array_r[free])
        rows[first_number(comm, len(free)) + np.arange(len(free)), free] = 1 / sizes
        return rows

    @property
    def freedoms(self) -> int:
        """The number of degrees of freedom: the state's free entries, less a flow's constraints."""
        free = self.mesh.comm.allreduce(int(np.sum(self.is_free)))
        return free - (self.Q.dim() if self.has_pressure else 0)

    def restricted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return a copy of `matrix` with zero rows and columns where y − ȳ = 0 is imposed."""
        matrix = matrix.copy()
        matrix.diagonalScale(self.inside, self.inside)
        return matrix

    def free(self, loads: np.ndarray) -> np.ndarray:
        """Return a copy of `loads` that is zero in the `fixed` entries."""
        loads = loads.copy()
        loads[..., self.fixed] = 0.0
        return loads

    def solver(
        self,
        matrix: PETSc.Mat,
        *,
        lasting: bool = True,
        options: Options | None = None,
        use: Use = "sequence",
    ) -> SparseSolver:
        """Return a solver for `matrix`, in which the `fixed` entries are prescribed.

        `lasting` says whether the matrix serves for many solves. Only then does it pay to exploit
        its symmetry.
        """
        return self._choice.solver(matrix, self.fixed, use, lasting=lasting, options=options)

    def forget_solutions(self) -> None:
        """Drop the earlier solutions from which iterative solvers start."""
        self._choice.forget_solutions()

    def function(self, values: np.ndarray, name: str) -> fd.Function:
        """Return the state in a vector, as a `Function` in V."""
        return functions_from_rows(self.V, values[np.newaxis, ~self.is_pressure], name)[0]


class Projection:
    """Projection onto the states with given boundary values, divergence-free for a flow."""

    def __init__(
        self, states: StateSpace, product: Callable[[Expr, Expr], Expr] | None = None
    ) -> None:
        """`product` is the integrand of the inner product, by default that of the capacity."""
        self._states = states
        self._product = product
        # The scale gives the constraint the product's dimension. A given `product` is taken to be
        # one of gradients, so it differs from the default by the square of a length.
        self._scale = states.constraint_scale(1.0) ** (-1 if product else 1)

    @cached_property
    def factors(self) -> SparseSolver:
        """The solver of the projection's linear system, set up for many right-hand sides."""
        states = self._states
        if not (self._product or states.has_pressure):
            return states.solver(states.capacity.copy())
        trial = fd.TrialFunction(states.space)
        form = states.weak_form(self._product or states.model.capacity, trial, self._scale)
        try:
            return states.solver(assembled_matrix(form), lasting=False)
        except LinearSolveError:
            if not states.has_pressure:
                raise
            raise ValueError(
                "the mesh is too coarse for a flow: it leaves the pressure undetermined"
            ) from None

    @cached_property
    def _solver(self) -> SparseSolver:
        """The solver for a few projections. A plain mass matrix needs no factorisation."""
        states = self._states
        if self._product or states.has_pressure:
            return self.factors
        # The solver overwrites the rows of the walls, and so needs a copy if there are any.
        has_walls = anywhere(states.mesh.comm, states.on_boundary)
        matrix = states.capacity.copy() if has_walls else states.capacity
        return SparseSolver(matrix, states.fixed, "cg", symmetric=True)

    def release(self) -> None:
        """Free the solver of a large flow, which is soon made again if it is needed."""
        if self._states.is_large_flow and "factors" in vars(self):
            vars(self).pop("_solver", None)
            vars(self).pop("factors").destroy()

    def __call__(self, state: Expr, boundary: np.ndarray | None = None) -> np.ndarray:
        """Return the projection of `state`, with the Dirichlet values of `boundary`, or zero."""
        states = self._states
        load = states.padded(states.model.capacity_load(state, states.V, states.degree))
        values = self.represent(load, boundary) * ~states.is_pressure
        if states.has_pressure:
            size = fd.norm(states.function(values, "state"))
            is_significant = size > _NEGLIGIBLE_PROJECTION * data_norm(states.mesh, state)
            if not is_significant:
                values *= 0.0
        return values

    def represent(self, load: np.ndarray, boundary: np.ndarray | None = None) -> np.ndarray:
        """Return the (y, q) with  ∫ product(y, w) − q ∇·w = load(w)  for all w."""
        states = self._states
        load = load.copy()
        load[states.fixed] = 0.0 if boundary is None else boundary[states.fixed]
        (values,) = self._solver.solve(load[np.newaxis])
        values[states.is_pressure] *= self._scale
        return values

    def represent_transposed(self, by_values: np.ndarray) -> np.ndarray:
        """Return a number's derivative by the load of `represent`, given that by its result."""
        return self.represent(np.where(self._states.is_pressure, self._scale, 1.0) * by_values)

    def of_deviation(self, deviation: Expr) -> Expr:
        """Return y0 − ȳ(0) as a solver takes it: for a flow, projected to be divergence-free."""
        states = self._states
        return states.function(self(deviation), "deviation") if states.has_pressure else deviation
