"""Helpers over UFL and Firedrake. Only this package uses those libraries' internal names."""

import numpy as np
from firedrake.petsc import PETSc

if np.issubdtype(PETSc.ScalarType, np.complexfloating):
    raise ImportError(
        "fdctrl computes with real numbers, but this is a complex build of Firedrake. "
        "Activate an environment that has Firedrake's default, real build"
    )
