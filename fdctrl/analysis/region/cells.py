"""`AllowedCells`: the cells among which a region is chosen."""

import firedrake as fd
import numpy as np

from fdctrl.numerics.algebra.distributed import first_number
from fdctrl.numerics.fem.expressions import cell_field
from fdctrl.numerics.fem.numbering import cell_values
from fdctrl.numerics.fem.sampling import cell_centroids
from fdctrl.problem.frozen import FrozenProblem

_ROUND_OFF = 1e-9  # A total may exceed the measure by this share, so that 0.1 + 0.2 fits in 0.3.


class AllowedCells:
    """The cells in the problem's own region. Every rank holds the arrays for all of them.

    Attributes:
        measures: each cell's length, area or volume. It has the factor 2πr if the problem is
            axisymmetric.
        centres: each cell's centroid, as a row.
        is_allowed: the mask of the allowed cells among all the cells of this rank.
        own: the part of the arrays that belongs to this rank.
    """

    def __init__(self, problem: FrozenProblem) -> None:
        mesh = problem.mesh
        self._mesh = mesh
        self.is_allowed = problem.control_cells().at(0.0)
        count = int(self.is_allowed.sum())
        first = first_number(mesh.comm, count)
        self.own = slice(first, first + count)
        indicator = fd.TestFunction(cell_field(mesh).function_space())
        measures = cell_values(fd.assemble(problem.place.weight * indicator * fd.dx))
        self.measures = self.gathered(measures[self.is_allowed])
        self.centres = self.gathered(cell_centroids(mesh)[self.is_allowed])

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Return the values of all ranks' allowed cells, given those of this rank's."""
        return np.concatenate(self._mesh.comm.allgather(values))

    def field(self, values: np.ndarray, name: str) -> fd.Function:
        """Return the piecewise constant field with these values, and with 0 in the other cells."""
        everywhere = np.zeros(len(self.is_allowed))
        everywhere[self.is_allowed] = values[self.own]
        field = cell_field(self._mesh, everywhere)
        field.rename(name)
        return field


def with_round_off(measure: float) -> float:
    """Return the largest total that counts as being at most this measure."""
    return (1 + _ROUND_OFF) * measure
