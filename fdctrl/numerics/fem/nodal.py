"""The values of users' data at the nodes of a space."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, FloatValue
from ufl.corealg.traversal import traverse_unique_terminals

from fdctrl.numerics.fem.numbering import Space
from fdctrl.numerics.fem.terminals import Parameter


def nodal_vector(data: Expr, space: Space) -> np.ndarray:
    """Return this rank's entries of the interpolant of `data`, as a new array."""
    if not (isinstance(data, fd.Function) and data.function_space() == space):
        # Data such as sin(t) * shape hold a different number at each time. With the numbers as
        # parameters, all times share one compiled kernel.
        numbers = (t for t in traverse_unique_terminals(data) if isinstance(t, FloatValue))
        data = ufl.replace(data, {number: Parameter(float(number)) for number in numbers})
        data = fd.Function(space).interpolate(data)
    return data.dat.data_ro.ravel().copy()
