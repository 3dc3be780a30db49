"""Assembly without the overhead of `assemble`, and matrices that come from no form."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from firedrake.petsc import PETSc

from fdctrl.fem.numbering import Space


class Assembly:
    """Assembles one form into one tensor, without `assemble`'s work on the form at each call."""

    def __init__(self, form: ufl.BaseForm) -> None:
        self._assembler = get_assembler(form, mat_type="aij")
        self._tensor: fd.Function | fd.Cofunction | fd.Matrix | None = None

    def __call__(self) -> fd.Function | fd.Cofunction | fd.Matrix:
        """The form's value for the present data. The next call overwrites it."""
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return self._tensor

    def vector(self) -> np.ndarray:
        """This rank's part of a linear form's vector."""
        return np.concatenate([part.dat.data_ro.ravel() for part in self().subfunctions])


def blocks_of(form: ufl.Form) -> Iterator[tuple[tuple[int, int], ufl.Form]]:
    """Yield (the numbers of its two fields, the block) for a bilinear form on a mixed space."""
    return ((place, block) for place, block in split_form(form) if not block.empty())


class GivenMatrix(fd.MatrixBase):
    """A PETSc matrix as Firedrake's solvers take it. `AssembledMatrix` refuses an unstored one."""

    def __init__(self, space: Space, matrix: PETSc.Mat, mat_type: str) -> None:
        super().__init__((fd.TestFunction(space), fd.TrialFunction(space)))
        self.petscmat, self.mat_type = matrix, mat_type
