"""Between a Firedrake vector on the extruded mesh and an array by [space, time]."""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.algebra.kronecker import KroneckerSum, Shell


class Layout:
    """`order` has each entry's place in this rank's vector. Conditions hold the `fixed` ones."""

    def __init__(self, order: np.ndarray, fixed: np.ndarray) -> None:
        self.order, self.fixed = order, fixed
        self._fixed = np.flatnonzero(fixed)
        self._fixed_places = order.ravel()[self._fixed]
        self._inverse = np.empty(order.size, dtype=order.dtype)
        self._inverse[order.ravel()] = np.arange(order.size)

    def separate(self, vector: np.ndarray, into: np.ndarray | None = None) -> np.ndarray:
        """The array of a vector, with zero where it is fixed."""
        values = vector.take(self.order, out=into, mode="clip")  # "raise" would copy `into`.
        values.ravel()[self._fixed] = 0.0
        return values

    def join(
        self, values: np.ndarray, kept: np.ndarray, into: np.ndarray | None = None
    ) -> np.ndarray:
        """The vector of an array, with the entries of the vector `kept` where it is fixed."""
        vector = values.take(self._inverse, out=into, mode="clip")
        vector[self._fixed_places] = kept[self._fixed_places]
        return vector

    def stored(self, terms: KroneckerSum) -> PETSc.Mat:
        """The matrix that acts on vectors, with the identity where they are fixed."""
        return terms.assembled(self.fixed, self.order)

    def unstored(self, terms: KroneckerSum) -> PETSc.Mat:
        """The same as `stored`, as its action alone."""
        shell = Shell(lambda vector: self.join(terms(self.separate(vector)), vector))
        return shell.matrix(self.order.size, self.order.size, terms.comm)
