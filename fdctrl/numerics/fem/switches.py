"""The times at which a formula changes abruptly, and its short pulses.

They are the zeros of the level functions of `features.py` that depend on the time alone.
"""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.domain import extract_domains

from fdctrl.numerics.fem.expressions import assignables, depends_on
from fdctrl.numerics.fem.features import Probe, level_functions
from fdctrl.numerics.fem.numbering import cell_nodes
from fdctrl.numerics.fem.terminals import Parameter

_TIME_CELLS = 100  # A pulse is an interval between two zeros that is shorter than one of these.


def short_pulses(expressions: Iterable[Expr], time: Expr, final_time: float) -> np.ndarray:
    """Return rows of (start, end) for the pulses in time that are shorter than T/100."""
    times = switching_times(expressions, time, final_time)
    lengths = np.diff(times) / final_time
    is_short = (lengths > 1e-10) & (lengths < 0.999 / _TIME_CELLS)
    return np.column_stack([times[:-1], times[1:]])[is_short]


def switching_times(expressions: Iterable[Expr], time: Expr, final_time: float) -> np.ndarray:
    """Return 0, the times at which some of the expressions may change abruptly, and T."""
    levels = [level for data in expressions for level in level_functions(expand_derivatives(data))]
    levels = [level for level in dict.fromkeys(levels) if depends_on(level, time)]
    reals = [
        f
        for f in assignables(*levels)
        if isinstance(f, fd.Function) and f.ufl_element().family() == "Real"
    ]
    mapping = {f: Parameter(f.dat.data_ro.reshape(f.ufl_shape)) for f in reals} | {
        time: Parameter(0.0)
    }
    levels = [level for level in levels if not extract_domains(ufl.replace(level, mapping))]
    if not levels:
        return np.array([0.0, final_time])
    # The cells are those of [0, 1] and a little more, so that no zero lies on a cell's end.
    axis = fd.IntervalMesh(_TIME_CELLS + 1, -0.00317, 1.00683, comm=MPI.COMM_SELF)
    (fraction,) = ufl.SpatialCoordinate(axis)
    mapping[time] = Parameter(final_time) * fraction
    switches = ufl.as_vector([ufl.conditional(ufl.replace(g, mapping) < 0, 1, 0) for g in levels])
    cells, places = Probe(axis, switches).zeros(0.0).T
    ends = axis.coordinates.dat.data_ro[cell_nodes(axis.coordinates.function_space())][
        cells.astype(int)
    ]
    zeros = ends[:, 0] + places * (ends[:, 1] - ends[:, 0])
    return final_time * np.unique(np.clip([0, 1, *zeros], 0, 1))
