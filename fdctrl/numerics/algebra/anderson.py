"""Anderson acceleration of a fixed-point iteration  x ← x + f(x)."""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.rows import dots, multiply

# This multiple of the identity is added to the scaled Gram matrix, whose smaller eigenvalues are
# lost to round-off.
_REGULARISATION = 1e-12


def anderson_mixture(images: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return the combination of the `images` x + f(x) whose combined correction f is least.

    `gram` holds the inner products of the corrections, which must be finite and not zero.
    """
    # Minimise cᵀ G c subject to Σ c = 1. The corrections differ widely in size, so scale them.
    scales = np.diag(gram) ** -0.5
    scaled = gram * np.outer(scales, scales) + _REGULARISATION * np.eye(len(gram))
    weights = scales * np.linalg.solve(scaled, scales)
    return images[-1] + np.tensordot(weights[:-1] / weights.sum(), images[:-1] - images[-1], 1)


class Anderson:
    """Stores the iterates, and combines them so that the correction is least in the norm of `mass`.

    On a linear problem this method is equivalent to GMRES. Arrays hold this rank's entries of a
    vector.
    """

    def __init__(self, mass: PETSc.Mat) -> None:
        self._mass = mass
        self._comm = mass.comm.tompi4py()
        self.restart()

    def restart(self) -> None:
        """Forget the iterates, as is needed whenever the function f changes."""
        self._corrections: list[np.ndarray] = []
        self._images: list[np.ndarray] = []
        self._gram = np.zeros((0, 0))

    def next_iterate(self, iterate: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """Return the iterate that follows x, given x and a finite, nonzero f(x)."""
        self._corrections.append(correction.copy())
        self._images.append(iterate + correction)
        weighted = multiply(self._mass, correction[np.newaxis])
        products = dots(self._comm, weighted, np.array(self._corrections))[0]
        earlier = self._gram
        self._gram = np.empty((len(products), len(products)))
        self._gram[:-1, :-1] = earlier
        self._gram[-1] = self._gram[:, -1] = products
        if not len(earlier):
            return self._images[0].copy()
        return anderson_mixture(np.array(self._images), self._gram)
