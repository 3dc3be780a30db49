"""Linear least squares for amplitudes, within their bounds and a limit on their sum."""

import numpy as np
import scipy.optimize

from fdctrl.numerics.support.errors import IterationError
from fdctrl.problem.bounds import Ends

# The most iterations of bounded least squares, for each amplitude. Each iteration frees one
# amplitude from its bound. SciPy allows only one, but an amplitude may be freed many times.
_ITERATIONS_PER_AMPLITUDE = 100
# The sum's row has this multiple of the matrix's norm, so each pass gains four digits in the sum.
_WEIGHT_OF_THE_SUM = 100.0
_PASSES = 4


def limited_least_squares(
    matrix: np.ndarray, wanted: np.ndarray, bounds: Ends, total: float | None
) -> np.ndarray:
    """Return the x within `bounds` that minimises ‖matrix x − wanted‖, with Σ x ≤ `total`.

    If the minimiser within the bounds exceeds the total, then the answer has Σ x = `total`. The
    method of multipliers imposes that equation, by a further row whose right side it corrects.
    """
    best = _bounded_least_squares(matrix, wanted, bounds)
    if total is None or best.sum() <= total:
        return best
    weight = _WEIGHT_OF_THE_SUM * np.linalg.norm(matrix)
    matrix = np.vstack([matrix, np.full(len(best), weight)])
    aim = total
    for _ in range(_PASSES):
        best = _bounded_least_squares(matrix, np.append(wanted, weight * aim), bounds)
        aim -= best.sum() - total
    furthest_from_its_bound = np.argmax(best - bounds[0])
    best[furthest_from_its_bound] -= max(best.sum() - total, 0.0)
    return best


def _bounded_least_squares(matrix: np.ndarray, wanted: np.ndarray, bounds: Ends) -> np.ndarray:
    """Return the x within `bounds` that minimises ‖matrix x − wanted‖."""
    lower, upper = bounds
    best = np.clip(0.0, lower, upper)
    moves = lower < upper
    rest = wanted - matrix @ best
    if not (moves.any() and rest.any()):
        return best
    # SciPy's tolerance is absolute, so each column and the right-hand side get unit length.
    lengths = np.linalg.norm(matrix[:, moves], axis=0)
    units = np.linalg.norm(rest) / lengths
    result = scipy.optimize.lsq_linear(
        matrix[:, moves] / lengths,
        rest / np.linalg.norm(rest),
        [(end - best)[moves] / units for end in bounds],
        method="bvls",
        tol=1e-14,
        max_iter=_ITERATIONS_PER_AMPLITUDE * len(best),
    )
    if not result.success:
        raise IterationError(
            f"the SetPoint's amplitudes within the bounds were not found in {result.nit} "
            "iterations. Leave out actuators that have nearly the same effect as others"
        )
    best[moves] += units * result.x
    return np.clip(best, lower, upper)
