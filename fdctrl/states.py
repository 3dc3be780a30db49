"""An equation's states on a mesh, with the pressure that keeps a flow divergence-free."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from ufl.classes import Expr, Zero

from fdctrl.equations import Equation
from fdctrl.factorisation import factorised, with_identity_rows
from fdctrl.parallel import largest
from fdctrl.quadrature import data_measure, data_norm, operator_measure

_ROUND_OFF = 1e-11


class StateSpace:
    """The space V of the state or, for a flow, V × Q.

    In this rank's part of a vector the state comes first. The masks `on_boundary` and
    `is_pressure` are over that part.
    """

    def __init__(self, equation: Equation, mesh: fd.MeshGeometry, degree: int) -> None:
        self.mesh, self.degree, self.equation = mesh, degree, equation
        self.dx = operator_measure(mesh, degree)
        self.space = self.states = fd.FunctionSpace(mesh, equation.element(mesh, degree))
        self.has_pressure = equation.has_pressure
        if self.has_pressure:
            self.pressures = fd.FunctionSpace(mesh, equation.pressure_element(mesh, degree))
            self.space = self.states * self.pressures
        self.size = self.space.dof_dset.layout_vec.getLocalSize()
        self.test = self.state(fd.TestFunction(self.space))
        marks = fd.Function(self.states)
        marks.dat.data_with_halos[self.states.boundary_nodes("on_boundary")] = 1
        self.on_boundary = self.padded(marks) == 1
        self.is_pressure = np.arange(self.size) >= marks.dat.data_ro.size

    @cached_property
    def fixed(self) -> np.ndarray:
        """The entries on the boundary, and one of the pressure, which is free by a constant."""
        fixed = self.on_boundary.copy()
        if self.has_pressure:
            fixed[self.is_pressure] = peak_node(self.pressures, ufl.zero())
        return np.flatnonzero(fixed)

    @cached_property
    def inside(self) -> PETSc.Vec:
        """0 on the boundary, and 1 elsewhere."""
        values = 1.0 - self.on_boundary
        return PETSc.Vec().createWithArray(values, (self.size, None), comm=self.mesh.comm)

    def state(self, field: Expr) -> Expr:
        """The state's part of a function, or a trial function, in `space`."""
        return fd.split(field)[0] if self.has_pressure else field

    def weak_form(self, operator: Callable[[Expr, Expr], Expr], field: Expr) -> ufl.Form:
        """∫ operator(y, w) − q ∇·w − r ∇·y,  for the field (y, q) and the test function (w, r)."""
        integrand = operator(self.state(field), self.test)
        if self.has_pressure:
            (y, q), (w, r) = fd.split(field), fd.TestFunctions(self.space)
            integrand -= q * self.equation.constraint(w) + r * self.equation.constraint(y)
        return integrand * self.dx

    def padded(self, state: fd.Function | fd.Cofunction) -> np.ndarray:
        """This rank's part of the vector that has this state and no pressure."""
        values = np.zeros(self.size)
        values[: state.dat.data_ro.size] = state.dat.data_ro.ravel()
        return values

    def factorised(self, matrix: PETSc.Mat) -> PETSc.KSP:
        """A direct solver for `matrix`, whose `fixed` rows are overwritten by the identity's."""
        return factorised(with_identity_rows(matrix, self.fixed), pivoting=self.has_pressure)


class Projection:
    """Onto the states with given boundary values, which for a flow are divergence-free."""

    def __init__(
        self, states: StateSpace, product: Callable[[Expr, Expr], Expr] = ufl.inner
    ) -> None:
        self._states = states
        form = states.weak_form(product, fd.TrialFunction(states.space))
        self._ksp = states.factorised(fd.assemble(form, mat_type="aij").petscmat)

    def __call__(self, state: Expr, boundary: fd.Function | None = None) -> fd.Function:
        """The projection in L², with the values of `boundary`, or zero, on the boundary."""
        states = self._states
        dx = data_measure(states.mesh, states.degree, state)
        load = None if isinstance(state, Zero) else ufl.inner(state, states.test) * dx
        result = self.represent(load, boundary)
        if states.has_pressure:
            velocity, multiplier = result.subfunctions
            multiplier.zero()
            if fd.norm(velocity) <= _ROUND_OFF * data_norm(states.mesh, state):
                velocity.zero()  # The state was a gradient.
        return result

    def represent(self, load: ufl.Form | None, boundary: fd.Function | None = None) -> fd.Function:
        """The (y, q) with  ∫ product(y, w) − q ∇·w = load(w)  for all w."""
        states = self._states
        assembled, result = fd.Cofunction(states.space.dual()), fd.Function(states.space)
        if load is not None and not load.empty():
            fd.assemble(load, tensor=assembled)
        values = 0.0 if boundary is None else states.padded(boundary)[states.fixed]
        with assembled.dat.vec as vector, result.dat.vec_wo as solution:
            vector.array[states.fixed] = values
            self._ksp.solve(vector, solution)
        if self._ksp.pc.getFailedReason():
            raise ValueError(
                "the mesh is too coarse for a flow: it leaves the pressure undetermined"
            )
        return result


def global_numbers(space: WithGeometry) -> list[np.ndarray]:
    """For each part of `space`, the places in a parallel vector of its nodes, halo included."""
    numbers = fd.Function(space)
    with numbers.dat.vec_wo as vector:
        vector.array_w[:] = np.arange(*vector.getOwnershipRange())
    return [part.dat.data_ro_with_halos.astype(PETSc.IntType) for part in numbers.subfunctions]


def peak_node(space: WithGeometry, field: Expr) -> np.ndarray:
    """Marks, among this rank's nodes, the one node where `field` is greatest.

    Ties go by the coordinates, so that the number of ranks has no effect.
    """
    mesh = space.mesh()
    positions = fd.VectorFunctionSpace(mesh, space.ufl_element())
    points = fd.Function(positions).interpolate(ufl.SpatialCoordinate(mesh)).dat.data_ro
    keys = points.reshape(-1, mesh.geometric_dimension).T
    marked = np.ones(len(points), dtype=bool)
    for key in (fd.Function(space).interpolate(field).dat.data_ro, *keys):
        slack = 1e-12 * largest(mesh.comm, abs(key))
        marked &= key >= largest(mesh.comm, key[marked]) - slack
    return marked
