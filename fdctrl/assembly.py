"""Forms that are assembled many times."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler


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
