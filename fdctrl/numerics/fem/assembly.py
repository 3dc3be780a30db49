"""Fast repeated assembly, blocks of mixed forms, and PETSc matrices wrapped for Firedrake."""

from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import OneFormAssembler, get_assembler
from firedrake.formmanipulation import split_form
from firedrake.petsc import PETSc

from fdctrl.numerics.fem.numbering import Space


class Assembly:
    """Reassembles a form into one tensor, without the form processing that `assemble` repeats."""

    def __init__(self, form: ufl.BaseForm) -> None:
        self._form = form
        self._interpolate: Callable[[], fd.Function] | None = None
        self._assembler = get_assembler(form, mat_type="aij")
        self._tensor: fd.Function | fd.Cofunction | fd.Matrix | None = None

    def __call__(self) -> fd.Function | fd.Cofunction | fd.Matrix:
        """Return the form assembled with the current data. The next call overwrites the result."""
        if self._tensor is not None and isinstance(self._assembler, OneFormAssembler):
            # Firedrake's `assemble` would rebuild the dual space, only to check the tensor.
            self._tensor.dat.zero()
            self._assembler.execute_parloops(self._tensor)
            return self._tensor
        if self._tensor is None or not isinstance(self._form, fd.Interpolate):
            self._tensor = self._assembler.assemble(tensor=self._tensor)
            return self._tensor
        # Firedrake would rebuild an interpolation's loops, which costs twenty times running them.
        interpolator = fd.get_interpolator(self._form)
        if self._interpolate is None:
            self._interpolate = interpolator._get_callable(self._tensor)
        return self._interpolate()

    def vector(self) -> np.ndarray:
        """Assemble a linear form, and return this rank's part of the vector."""
        return np.concatenate([part.dat.data_ro.ravel() for part in self().subfunctions])


def blocks_of(form: ufl.Form) -> Iterator[tuple[tuple[int, int], ufl.Form]]:
    """Yield ((test field, trial field), block) for each nonempty block of a mixed form."""
    return ((place, block) for place, block in split_form(form) if not block.empty())


class GivenMatrix(fd.MatrixBase):
    """A PETSc matrix wrapped for Firedrake's solvers. `AssembledMatrix` refuses shell matrices."""

    def __init__(self, space: Space, matrix: PETSc.Mat, mat_type: str) -> None:
        super().__init__((fd.TestFunction(space), fd.TrialFunction(space)))
        self.petscmat = matrix
        self.mat_type = mat_type
