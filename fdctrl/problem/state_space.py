"""The finite element space of the state, with a flow's pressure, and projection onto it."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.algebra.distributed import first_number
from fdctrl.algebra.factorisation import (
    Factors,
    factorisation_failure,
    factorised,
    is_symmetric,
    mass_solver,
    needs_mumps,
    with_identity_rows,
)
from fdctrl.algebra.failures import ran_out_of_memory
from fdctrl.algebra.rows import multiply
from fdctrl.fem.geometry import has_boundary, peak_node
from fdctrl.fem.loads import data_load
from fdctrl.fem.numbering import local_size
from fdctrl.fem.quadrature import data_norm, integrated, operator_measure
from fdctrl.fem.sampling import domain_length
from fdctrl.fem.terminals import Parameter
from fdctrl.problem.model import Model
from fdctrl.support.parallel import anywhere, largest

_ROUND_OFF = 1e-11


class StateSpace:
    """The space V of the state or, for a flow, the velocity–pressure space V × Q.

    In this rank's part of a vector, the state's entries come before the pressure's.

    Attributes:
        on_boundary: mask of the local entries that have Dirichlet data.
        on_control: mask of the Dirichlet entries that a boundary control sets.
        is_pressure: mask of the pressure entries.
    """

    def __init__(self, model: Model, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh, self.degree, self.model = mesh, degree, model
        self.dx = operator_measure(mesh, degree)
        self.space = self.V = fd.FunctionSpace(mesh, model.element(mesh, degree))
        self.has_pressure = model.has_pressure
        if self.has_pressure:
            self.Q = fd.FunctionSpace(mesh, model.pressure_element(mesh, degree))
            self.space = self.V * self.Q
        self.size = local_size(self.space)
        self.test = self.state(fd.TestFunction(self.space))
        walls, control = model.wall_entries(self.V), model.driven_entries(self.V)
        padding = [(0, 0), (0, self.size - len(walls))]
        self.on_boundary, self.on_control = np.pad([walls, control], padding)
        self.is_pressure = np.arange(self.size) >= len(walls)
        self.is_driven = any(model.driven)
        if self.is_driven and not anywhere(mesh.comm, control):
            raise ValueError(
                "the control region is empty: it has no node apart from the other walls. "
                "Refine the mesh, or raise the degree"
            )

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The matrix of ∫ y·w, with no boundary conditions."""
        trial = self.state(fd.TrialFunction(self.space))
        return fd.assemble(ufl.inner(trial, self.test) * self.dx, mat_type="aij").petscmat

    @cached_property
    def constraint(self) -> PETSc.Mat:
        """For a flow, the matrix of −∫ q ∇·w + r ∇·y."""
        form = self.weak_form(lambda y, w: 0, fd.TrialFunction(self.space))
        return fd.assemble(form, mat_type="aij").petscmat

    @cached_property
    def flux(self) -> np.ndarray:
        """For a flow, the net outward flux ∫ ∇·w of each basis function w."""
        return self.padded(fd.assemble(self.model.constraint(fd.TestFunction(self.V)) * self.dx))

    def _has_flux(self, entries: np.ndarray) -> bool:
        sizes = abs(self.flux)
        return anywhere(self.mesh.comm, sizes[entries] > 1e-9 * largest(self.mesh.comm, sizes))

    @cached_property
    def pressure_is_free(self) -> bool:
        """Whether the pressure is determined only up to a constant, as in a flow with no outlet."""
        if not self.has_pressure or self.model.enclosed:
            return self.has_pressure
        return not (has_boundary(self.mesh) and self._has_flux(~self.on_boundary))

    @cached_property
    def control_has_flux(self) -> bool:
        return self.is_driven and self._has_flux(self.on_control)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Indices of the Dirichlet entries, and of one pinned pressure node if a pin is needed."""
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
        """The state's part of a function, or a trial function, in `space`."""
        return fd.split(field)[0] if self.has_pressure else field

    def weak_form(
        self, operator: Callable[[Expr, Expr], Expr], field: Expr, scale: float = 1.0
    ) -> ufl.Form:
        """∫ operator(y, w) − s (q ∇·w + r ∇·y),  for the field (y, q) and the test field (w, r).

        The pressure is s q. A `scale` s that gives both terms the same dimension keeps the matrix
        equally well conditioned in any units.
        """
        integrand = operator(self.state(field), self.test)
        if self.has_pressure:
            (y, q), (w, r), divergence = (
                fd.split(field),
                fd.TestFunctions(self.space),
                self.model.constraint,
            )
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

    def unit_vectors(self) -> np.ndarray:
        """Return a row of norm 1 in L² for each entry of the state that has no Dirichlet data."""
        free, comm = np.flatnonzero(~self.on_boundary & ~self.is_pressure), self.mesh.comm
        rows = np.zeros((comm.allreduce(len(free)), self.size))
        sizes = np.sqrt(self.mass.getDiagonal().array_r[free])
        rows[first_number(comm, len(free)) + np.arange(len(free)), free] = 1 / sizes
        return rows

    @property
    def freedoms(self) -> int:
        """The number of free entries of the state, less that of a flow's constraints."""
        free = self.mesh.comm.allreduce(int(np.sum(~self.on_boundary & ~self.is_pressure)))
        return free - (self.Q.dim() if self.has_pressure else 0)

    def factorised(self, matrix: PETSc.Mat) -> PETSc.KSP:
        """A direct solver for `matrix`, whose `fixed` rows are overwritten by the identity's."""
        return factorised(with_identity_rows(matrix, self.fixed), mumps=self._needs_mumps(matrix))

    def factors(
        self, matrix: PETSc.Mat, configure: Callable[[PETSc.KSP], None] | None = None
    ) -> Factors:
        """The quickest direct solver for `matrix`, with the `fixed` entries prescribed."""
        symmetric, mumps = is_symmetric(matrix, ~self.is_pressure), self._needs_mumps(matrix)
        return Factors(matrix, self.fixed, mumps=mumps, symmetric=symmetric, configure=configure)

    def _needs_mumps(self, matrix: PETSc.Mat) -> bool:
        return needs_mumps(matrix, self.mesh.topological_dimension, pivoting=self.has_pressure)


class Projection:
    """Projection onto the states with given boundary values, divergence-free for a flow."""

    def __init__(
        self, states: StateSpace, product: Callable[[Expr, Expr], Expr] | None = None
    ) -> None:
        """`product` is the integrand of the inner product, by default the L² one."""
        self._states, model = states, states.model
        if product or model.has_pressure:
            self._scale = states.constraint_scale(1.0) ** (-1 if product else 1)
            form = states.weak_form(
                product or ufl.inner, fd.TrialFunction(states.space), self._scale
            )
            self.ksp = states.factorised(fd.assemble(form, mat_type="aij").petscmat)
        elif states.is_driven:  # The replay solves with it at every step.
            self.ksp = states.factorised(states.mass.copy())
        else:
            self.ksp = mass_solver(with_identity_rows(states.mass.copy(), states.fixed))

    def __call__(self, state: Expr, boundary: fd.Function | None = None) -> fd.Function:
        """Return the L² projection of `state`, with Dirichlet values `boundary`, or else zero."""
        states = self._states
        load = fd.Cofunction(states.space.dual())
        load.subfunctions[0].dat.data_wo[:] = data_load(state, states.V, states.degree).dat.data_ro
        result = self._solve(load, boundary)
        if states.has_pressure:
            velocity, multiplier = result.subfunctions
            multiplier.zero()
            if fd.norm(velocity) <= _ROUND_OFF * data_norm(states.mesh, state):
                velocity.zero()  # The state was a gradient.
        return result

    def of_vectors(self, rows: np.ndarray) -> np.ndarray:
        """Return the L² projections, with zero boundary values, of vectors given as rows."""
        loads, (load, solution) = multiply(self._states.mass, rows), self._states.mass.createVecs()
        loads[:, self._states.fixed] = 0.0
        for row in loads:
            load.array_w[:] = row
            self.ksp.solve(load, solution)
            row[:] = solution.array_r * ~self._states.is_pressure
        return loads

    def represent(self, load: ufl.Form, boundary: fd.Function | None = None) -> fd.Function:
        """Return the (y, q) with  ∫ product(y, w) − q ∇·w = load(w)  for all w."""
        assembled = fd.Cofunction(self._states.space.dual())
        if not load.empty():
            fd.assemble(load, tensor=assembled)
        return self._solve(assembled, boundary)

    def _solve(self, assembled: fd.Cofunction, boundary: fd.Function | None) -> fd.Function:
        states, result = self._states, fd.Function(self._states.space)
        values = 0.0 if boundary is None else states.padded(boundary)[states.fixed]
        with assembled.dat.vec as vector, result.dat.vec as solution:
            vector.array[states.fixed] = solution.array[states.fixed] = values
            self.ksp.solve(vector, solution)
        if self.ksp.pc.getFailedReason():
            if ran_out_of_memory(self.ksp.pc) or not states.has_pressure:
                raise factorisation_failure(self.ksp)
            raise ValueError(
                "the mesh is too coarse for a flow: it leaves the pressure undetermined"
            )
        if states.has_pressure:
            result.subfunctions[1].dat.data[:] *= self._scale
        return result
