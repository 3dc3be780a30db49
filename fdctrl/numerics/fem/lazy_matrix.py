"""The matrix of a bilinear form, which is assembled only once that pays."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.assembly import Assembly

_PRODUCTS_PER_ASSEMBLY = 30  # Assembling the matrix costs about as much as so many actions.
_FEWEST_UNKNOWNS = 20_000  # On a smaller space, compiling the action would cost more than it saves.


class LazyMatrix:
    """The first few products are actions of the form. That is all that a few actuators need."""

    def __init__(self, form: ufl.Form) -> None:
        self._form = form
        self._space = form.arguments()[1].function_space()
        self._actions_left = _PRODUCTS_PER_ASSEMBLY * (self._space.dim() >= _FEWEST_UNKNOWNS)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        self._actions_left = 0
        return fd.assemble(self._form, mat_type="aij").petscmat

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        """Return the product with each vector in `rows`, as rows."""
        if not 0 < len(rows) <= self._actions_left:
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
