"""A control made of a few fixed shapes with free amplitudes:  v = Σ aₖ(t) bₖ(x).

Its cost is that of any other source term, so the optimal control is the L² projection of −p/ρ0²
onto the span of the shapes. A shape's own size therefore changes its amplitude, and nothing else.
"""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.classes import Expr

from fdctrl.algebra.factorisation import mass_solver
from fdctrl.algebra.rows import dots, low_rank
from fdctrl.fem.expressions import StateData, as_shaped, depends_on
from fdctrl.fem.loads import data_load
from fdctrl.fem.numbering import Space
from fdctrl.fem.quadrature import operator_measure
from fdctrl.fem.refinement import Refinement
from fdctrl.problem.actuation.base import ActuatedRegion, Actuation, InputMap, StepwiseControls
from fdctrl.problem.actuation.interior import InteriorActuation, Load
from fdctrl.problem.model import Model
from fdctrl.problem.state_space import Projection, StateSpace

# A shape is refused if less than this part of its squared norm is independent of those before it.
_LEAST_INDEPENDENCE = 1e-10


class Actuators(ActuatedRegion):
    """A control v = Σ aₖ(t) bₖ(x) made of fixed shapes bₖ, so that only the amplitudes aₖ are free.

    Args:
        shapes: the shapes bₖ. Each is data like the state, such as a bump, or for a flow a bump
            times a direction. A shape may not depend on time. Its support need not fit the mesh.

    Raises:
        TypeError: if no shape is given.
    """

    def __init__(self, *shapes: StateData) -> None:
        if not shapes:
            raise TypeError("Actuators takes one or more shapes")
        self.shapes = shapes

    def __repr__(self) -> str:
        return f"Actuators(<{len(self.shapes)} shapes>)"

    def actuation(
        self, mesh: fd.MeshGeometry, components: tuple[bool, ...], shape: tuple[int, ...]
    ) -> Actuation:
        """Return the actuation. Raises ValueError if a shape is not like the state."""
        shapes = tuple(as_shaped(_name(k), b, shape) for k, b in enumerate(self.shapes))
        return ShapedActuation(components, ufl.as_ufl(1.0), (), shapes)


def _name(index: int) -> str:
    return f"the shape of actuator {index}"


class ShapedActuation(InteriorActuation):
    kind, is_pointwise = "actuators", False
    # In 2D and 3D a few actuators give no exact control, and a later stop makes a singular system.
    growth_at_stop = 1e7

    @property
    def region(self) -> Actuators:
        return Actuators(*self.shapes)

    @property
    def data(self) -> dict[str, Expr]:
        return {_name(k): shape for k, shape in enumerate(self.shapes)}

    @property
    def bound_count(self) -> int:
        return len(self.shapes)

    def check(self, model: Model, mesh: fd.MeshGeometry, time: Expr) -> None:
        for name, shape in self.data.items():
            if depends_on(shape, time):
                raise ValueError(f"{name} must not depend on time: its amplitude does")
        _Shapes(self, self.space(model, mesh, 2))  # Not cached, as the user may assign new values.

    def nearest(self, space: Space, rows: np.ndarray) -> np.ndarray:
        shapes = self._in(space)
        return dots(space.comm, rows, shapes.duals) @ shapes.fields

    def amplitudes(self, control: fd.Function) -> np.ndarray:
        space = control.function_space()
        return dots(space.comm, control.dat.data_ro.reshape(1, -1), self._in(space).duals)[0]

    def product(self, states: StateSpace, cells: np.ndarray) -> PETSc.Mat:
        """Return B G⁻¹ Bᵀ, where B holds the shapes' loads and G is their Gram matrix."""
        load = Load(self, states)
        shapes = self._in(load.space)
        loads = load.of_rows(shapes.fields) * states.inside.array_r
        return low_rank(loads, np.linalg.solve(shapes.gram, loads), states.mesh.comm)

    def transfer(
        self, space: Space, refinement: Refinement, fine: Actuation, fine_space: Space
    ) -> PETSc.Mat:
        """Carry over the amplitudes alone, so that the finer space has its own, truer shapes."""
        assert isinstance(fine, ShapedActuation)
        return low_rank(fine._in(fine_space).fields, self._in(space).duals, space.comm)

    def input_map(self, states: StateSpace, projection: Projection) -> InputMap:
        return _ShapedLoad(self, states)

    def stepwise(
        self, states: StateSpace, times: np.ndarray, cells: np.ndarray
    ) -> StepwiseControls:
        space = self.space(states.model, states.mesh, states.degree)
        return _Amplitudes(self._in(space), space, times)

    def _in(self, space: Space) -> "_Shapes":
        if space not in self._projections:
            self._projections[space] = _Shapes(self, space)
        return self._projections[space]

    @cached_property
    def _projections(self) -> dict[Space, "_Shapes"]:
        return {}


class _Shapes:
    """The shapes, projected in L² onto a discontinuous space.

    Attributes:
        fields: this rank's entries of each shape, as rows.
        gram: the matrix of their inner products.
        duals: the rows whose dot products with a control are its amplitudes.
    """

    def __init__(self, actuation: Actuation, space: Space) -> None:
        mesh, degree = space.mesh(), space.ufl_element().degree()
        v, w = fd.TrialFunction(space), fd.TestFunction(space)
        form = ufl.inner(v, w) * operator_measure(mesh, degree)
        solver = mass_solver(fd.assemble(form, mat_type="aij").petscmat)
        loads, fields = [], []
        for shape in map(actuation.acting, actuation.shapes):
            load, field = data_load(shape, space, degree), fd.Function(space)
            with load.dat.vec_ro as right_side, field.dat.vec as solution:
                solver.solve(right_side, solution)
            loads.append(load.dat.data_ro.ravel())
            fields.append(field.dat.data_ro.ravel())
        self.fields = np.array(fields)
        self.gram = dots(mesh.comm, self.fields, np.array(loads))
        _check_independence(self.gram)
        self.duals = np.linalg.solve(self.gram, loads)


def _check_independence(gram: np.ndarray) -> None:
    norms = np.sqrt(abs(gram.diagonal()))
    for k, norm in enumerate(norms):
        if not norm:
            raise ValueError(
                f"{_name(k)} is zero: it lies outside the mesh, is far narrower than a cell, or "
                "acts on no component that is `controlled`"
            )
        cosines = gram[: k + 1, : k + 1] / np.outer(norms[: k + 1], norms[: k + 1])
        if np.linalg.eigvalsh(cosines)[0] < _LEAST_INDEPENDENCE:
            raise ValueError(
                f"{_name(k)} is a combination of those before it, on this mesh, so the amplitudes "
                "would be undetermined: leave it out"
            )


class _ShapedLoad(Load):
    def after(self, transfer: PETSc.Mat) -> Callable[[PETSc.Vec], tuple[np.ndarray, np.ndarray]]:
        return InputMap.after(self, transfer)  # A product with a low-rank matrix would be dense.


class _Amplitudes(StepwiseControls):
    """The amplitudes form one block, which is copied on every rank."""

    def __init__(self, shapes: _Shapes, space: Space, times: np.ndarray) -> None:
        self.comm, self.times, self.space = MPI.COMM_SELF, times, space
        self._fields, count = shapes.fields, len(shapes.fields)
        self.mass = times[1] * shapes.gram[np.newaxis]
        self.active = np.ones((len(times) - 1, 1, count, 1), dtype=bool)
        self.component = np.arange(count)[:, np.newaxis]

    def to_vectors(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0, :, 0] @ self._fields

    def from_vectors(self, rows: np.ndarray) -> np.ndarray:
        return dots(self.space.comm, rows, self._fields)[:, np.newaxis, :, np.newaxis]
