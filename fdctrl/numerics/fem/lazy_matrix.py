"""The matrix of a bilinear form, which is assembled only once that saves time."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.assembly import Assembly
from fdctrl.numerics.fem.component_assembly import assembled_matrix

_PRODUCTS_PER_ASSEMBLY = 80  # Assembling the matrix costs about as much as this many actions.
_FEWEST_UNKNOWNS = 20_000  # On a smaller space, compiling the action would cost more than it saves.


class LazyMatrix:
    """Computes its first few products as actions of the form, and assembles the matrix for more.

    A problem with only a few actuators thus never needs the matrix.
    """

    def __init__(self, form: ufl.Form) -> None:
        self._form = form
        self._space = form.arguments()[1].function_space()
        is_large = self._space.dim() >= _FEWEST_UNKNOWNS
        self._actions_left = _PRODUCTS_PER_ASSEMBLY if is_large else 0

    @cached_property
    def matrix(self) -> PETSc.Mat:
        self._actions_left = 0
        return assembled_matrix(self._form)

    def stays_lazy(self, products: int) -> bool:
        """Whether so many more products would be computed without the matrix."""
        return 0 < products <= self._actions_left

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        """Return the product with each vector in `rows`, as rows."""
        if not self.stays_lazy(len(rows)):
            return multiply(self.matrix, rows)
        self._actions_left -= len(rows)
        field, action = self._action
        products = []
        for row in rows:
            field.dat.data_wo.ravel()[:] = row
            products.append(action.vector())
        return np.array(products)

    @cached_property
    def _action(self) -> tuple[fd.Function, Assembly]:
        field = fd.Function(self._space)
        return field, Assembly(fd.action(self._form, field))
