"""The balanced coordinates of a linear system, in which its least important states come last."""

from typing import NamedTuple

import numpy as np

from fdctrl.reduction.small_model import square_root


class Balancing(NamedTuple):
    """A change of coordinates. Keeping only the first few is balanced truncation.

    Attributes:
        sizes: the Hankel singular values, which measure the importance of each coordinate.
        to, back: the matrices that take the state to those coordinates, and back.
    """

    sizes: np.ndarray
    to: np.ndarray
    back: np.ndarray

    @classmethod
    def of(
        cls, controllability: np.ndarray, observability: np.ndarray, negligible: float
    ) -> "Balancing":
        """Balance two Gramians, and drop the sizes below the share `negligible` of the greatest."""
        left = square_root(observability)
        right = square_root(controllability)
        U, sizes, V = np.linalg.svd(left @ right.T)
        order = int(np.sum(sizes > negligible * sizes.max(initial=0.0)))
        roots = np.sqrt(sizes[:order, np.newaxis])
        return cls(sizes[:order], U.T[:order] @ left / roots, (V[:order] @ right / roots).T)
