"""The size and the centre of each candidate, from its integrals against the basis functions."""

import firedrake as fd
import numpy as np
import ufl

from fdctrl.numerics.fem.numbering import Space, without_shape

# Quadratic basis functions are negative in places. So even a shape of one sign has loads of both,
# and their sum may be as little as half of the sum of their magnitudes.
_LEAST_SHARE_OF_ONE_SIGN = 0.45


class Footprints:
    """The candidates whose loads ∫ b·w, for the basis functions w of `space`, are the rows.

    Attributes:
        sizes: about ∫ |b| for each. It is exact if no component of b changes its sign.
    """

    def __init__(self, loads: np.ndarray, space: Space) -> None:
        self._space = space
        self._loads = loads.reshape(len(loads), -1, space.block_size)
        sums = space.comm.allreduce(self._loads.sum(axis=1))
        magnitudes = space.comm.allreduce(abs(self._loads).sum(axis=1))
        self._signs = np.where(abs(sums) > _LEAST_SHARE_OF_ONE_SIGN * magnitudes, np.sign(sums), 0)
        self._totals = np.where(self._signs, abs(sums), magnitudes)
        self.sizes = np.linalg.norm(self._totals, axis=1)

    def centres(self) -> np.ndarray:
        """Return the centre of |b| for each candidate, as rows."""
        mesh = self._space.mesh()
        points = fd.VectorFunctionSpace(mesh, without_shape(self._space.ufl_element()))
        nodes = fd.Function(points).interpolate(ufl.SpatialCoordinate(mesh)).dat.data_ro
        signs = self._signs[:, np.newaxis]
        masses = np.where(signs, signs * self._loads, abs(self._loads)).sum(axis=2)
        moments = mesh.comm.allreduce(masses @ nodes.reshape(-1, mesh.geometric_dimension))
        return moments / self._totals.sum(axis=1, keepdims=True)
