"""The times at which a formula changes abruptly, and the short pulses between such times.

These times are the zeros of the level functions (see `levels.py`) that depend on the time alone.
"""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.classes import Condition, Expr
from ufl.domain import extract_domains

from fdctrl.numerics.fem.cell_search import CellSearch
from fdctrl.numerics.fem.expressions import assignables, contains, depends_on
from fdctrl.numerics.fem.levels import SmoothStep, level_functions
from fdctrl.numerics.fem.numbering import cell_nodes, is_real
from fdctrl.numerics.fem.terminals import Parameter

_TIME_CELLS = 100  # The interval [0, T] is searched in cells of length T divided by this number.
# A pulse is an interval between two switches that is shorter than such a cell, by more than
# round-off. Its length is given as a fraction of T.
_LONGEST_PULSE = 0.999 / _TIME_CELLS
_SHORTEST_PULSE = 1e-10  # Two switches that are closer than this fraction of T are the same one.
SWITCH_MARGIN = 1e-8  # Data that switch are evaluated this share of T earlier, and later.


def short_pulses(expressions: Iterable[Expr], time: Expr, final_time: float) -> np.ndarray:
    """Return rows of (start, end) for the pulses in time that are shorter than T/100."""
    times = switching_times(expressions, time, final_time)
    lengths = np.diff(times) / final_time
    is_short = (lengths > _SHORTEST_PULSE) & (lengths < _LONGEST_PULSE)
    return np.column_stack([times[:-1], times[1:]])[is_short]


def jump_times(expressions: Iterable[Expr], time: Expr, final_time: float) -> np.ndarray:
    """Return the inner times of [0, T] at which data with a condition or a tanh may jump."""
    stepping = [data for data in expressions if contains(data, Condition | SmoothStep)]
    return switching_times(stepping, time, final_time)[1:-1]


def switching_times(expressions: Iterable[Expr], time: Expr, final_time: float) -> np.ndarray:
    """Return 0, the times at which some of the expressions may change abruptly, and T."""
    levels = [level for data in expressions for level in level_functions(expand_derivatives(data))]
    levels = [level for level in dict.fromkeys(levels) if depends_on(level, time)]
    # With constants in place of the time and of the fields in the space R, a level function that is
    # still tied to the mesh depends on position.
    reals = filter(is_real, assignables(*levels))
    mapping = {real: Parameter(real.dat.data_ro.reshape(real.ufl_shape)) for real in reals}
    mapping[time] = Parameter(0.0)
    levels = [level for level in levels if not extract_domains(ufl.replace(level, mapping))]
    if not levels:
        return np.array([0.0, final_time])
    # The axis of t/T reaches a little beyond [0, 1], so that no round number is the end of a cell.
    axis = fd.IntervalMesh(_TIME_CELLS + 1, -0.00317, 1.00683, comm=MPI.COMM_SELF)
    (fraction,) = ufl.SpatialCoordinate(axis)
    mapping[time] = Parameter(final_time) * fraction
    switches = ufl.as_vector([ufl.conditional(ufl.replace(g, mapping) < 0, 1, 0) for g in levels])
    cells, places = CellSearch(axis, switches).zeros(0.0).T
    vertices = cell_nodes(axis.coordinates.function_space())[cells.astype(int)]
    ends = axis.coordinates.dat.data_ro[vertices]
    zeros = ends[:, 0] + places * (ends[:, 1] - ends[:, 0])
    return final_time * np.unique(np.clip([0, 1, *zeros], 0, 1))
