"""Controls that are constant on each time step, as vectors with the L² inner product."""

import math

import firedrake as fd
import numpy as np
import pyadjoint
import scipy.sparse
import ufl

from fdctrl.expressions import discontinuous_space
from fdctrl.parallel import anywhere, total
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import operator_measure
from fdctrl.regions import WholeCells


class StepwiseControls:
    """The controls on `steps` equal steps of (0, end) that are zero outside ω.

    One is an array indexed by [step, cell, node of the cell, component], over the cells that ω
    ever holds. A scalar control has no last index.
    """

    def __init__(self, problem: ControlProblem, end: float, steps: int, degree: int) -> None:
        mesh = problem.mesh
        self.times = np.linspace(0, end, steps + 1)
        self.space = discontinuous_space(mesh, degree, problem.equation.shape(mesh))
        self._comm = mesh.comm
        active = WholeCells(mesh, problem.indicator, problem.time).between(self.times)
        if not anywhere(self._comm, active):
            raise ValueError(
                "the control region is empty: no cell stays inside it for a whole time step"
            )
        cells = active.any(axis=0)
        self._active = active[:, cells]
        self._nodes = self.space.cell_node_map().values[cells]

        scalars = discontinuous_space(mesh, degree)
        v, w = fd.TrialFunction(scalars), fd.TestFunction(scalars)
        matrix = fd.assemble(ufl.inner(v, w) * operator_measure(mesh, degree)).petscmat
        local = matrix.getDiagonalBlock()
        mass = scipy.sparse.csr_array(local.getValuesCSR()[::-1], shape=local.getSize())
        blocks = [mass[nodes][:, nodes].toarray() for nodes in self._nodes]
        size = self._nodes.shape[1]
        self._mass = end / steps * np.reshape(blocks, (-1, size, size))
        self._inverse_mass = np.linalg.inv(self._mass)

    def zero(self) -> np.ndarray:
        return np.zeros((len(self._active), *self._nodes.shape, *self.space.value_shape))

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self._comm, np.einsum("cij,ncj...->nci...", self._mass, a) * b)

    def norm(self, values: np.ndarray) -> float:
        return math.sqrt(self.inner(values, values))

    def functions(self, values: np.ndarray) -> list[fd.Function]:
        functions = [fd.Function(self.space, name="control") for _ in values]
        for function, step_values in zip(functions, values, strict=True):
            function.dat.data_wo[self._nodes] = step_values
        return functions

    def values(self, functions: list[fd.Function]) -> np.ndarray:
        """The inverse of `functions`, which cuts off to ω."""
        values = np.array([function.dat.data_ro[self._nodes] for function in functions])
        values[~self._active] = 0.0
        return values

    def gradient(self, functional: pyadjoint.ReducedFunctional) -> np.ndarray:
        """Where `functional` was last evaluated. In L², iterations do not depend on the mesh."""
        return self._riesz(functional.derivative())

    def hessian(self, functional: pyadjoint.ReducedFunctional, direction: np.ndarray) -> np.ndarray:
        """The change in this direction of the gradient that was last taken."""
        return self._riesz(functional.hessian(self.functions(direction)))

    def _riesz(self, derivatives: list[fd.Cofunction]) -> np.ndarray:
        return np.einsum("cij,ncj...->nci...", self._inverse_mass, self.values(derivatives))
