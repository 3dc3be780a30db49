"""The baseline's controls, which are constant on each time step."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import firedrake as fd
import numpy as np
import pyadjoint
from finat.ufl import FiniteElement
from mpi4py import MPI

from fdctrl.numerics.fem.expressions import functions_from_rows
from fdctrl.numerics.fem.numbering import Space, node_points, scalar_element
from fdctrl.numerics.support.parallel import total


class StepwiseControls(ABC):
    """Controls that are constant on each time step, with a block diagonal mass matrix.

    A control is an array indexed by [step, block, entry of the block, component].
    """

    comm: MPI.Comm  # The ranks over which the blocks are distributed.
    space: Space
    times: np.ndarray
    mass: np.ndarray  # The mass matrix over one step, indexed by [block, entry, entry].
    active: np.ndarray  # Mask of the values of a control that may be nonzero.
    component: np.ndarray  # The state component that each [entry, component] acts on.

    def zero(self) -> np.ndarray:
        return np.zeros(self.active.shape)

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        """Return the L² inner product of two controls, over space and time."""
        return total(self.comm, (self.mass @ a) * b)

    def norm(self, values: np.ndarray) -> float:
        return math.sqrt(self.inner(values, values))

    def bounded_basis(self) -> np.ndarray:
        """Return the basis in which bounds are imposed, indexed by [entry of a block, function]."""
        return np.eye(self.mass.shape[1])

    @abstractmethod
    def to_vectors(self, values: np.ndarray) -> np.ndarray:
        """Return this rank's part of a vector in `space`, as a row, for each step of `values`."""

    @abstractmethod
    def from_vectors(self, rows: np.ndarray) -> np.ndarray:
        """Apply the transpose of `to_vectors` to any number of rows."""

    def of_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the values on one step of the control with these `ControlSpace` coefficients."""
        return self.from_vectors(coefficients[np.newaxis])

    def functions(self, values: np.ndarray) -> list[fd.Function]:
        """Return a control as one `Function` for each step."""
        return functions_from_rows(self.space, self.to_vectors(values), "control")

    def values(self, functions: list[fd.Function]) -> np.ndarray:
        """Return the array of one function per step, restricted to where the control acts."""
        rows = np.array([function.dat.data_ro.ravel() for function in functions])
        return self.from_vectors(rows) * self.active

    def riesz(self, derivative: np.ndarray) -> np.ndarray:
        """Return the Riesz representative in L² of a linear functional on the controls."""
        return self._inverse_mass @ (derivative * self.active)

    def gradient(self, functional: pyadjoint.ReducedFunctional) -> np.ndarray:
        """Return the L² gradient at the point where `functional` was last evaluated.

        With this gradient, the number of an optimiser's iterations does not depend on the mesh.
        """
        return self.riesz(self.values(functional.derivative()))

    def hessian(self, functional: pyadjoint.ReducedFunctional, direction: np.ndarray) -> np.ndarray:
        """Return the L² Hessian applied to `direction`, at the point of the last gradient."""
        return self.riesz(self.values(functional.hessian(self.functions(direction))))

    @cached_property
    def _inverse_mass(self) -> np.ndarray:
        return np.linalg.inv(self.mass)


def bernstein_basis(space: Space) -> np.ndarray:
    """Return a cell's Bernstein polynomials at its nodes, indexed by [node, polynomial]."""
    element = space.ufl_element()
    cell = space.mesh().ufl_cell()
    points = node_points(scalar_element(element))
    bernstein = scalar_element(FiniteElement("Bernstein", cell, element.degree()))
    return bernstein.tabulate(0, points)[(0,) * points.shape[1]].T
