"""Many small quadratic programmes at once, by the primal active-set method.

A search solves tens of thousands, each in a few unknowns. Calling a library for each of them would
take a hundred times as long.
"""

import numpy as np

_ROUND_OFF_SHARE = 1e-11  # A step or a multiplier below this share of its scale counts as zero.
_STEPS_PER_UNKNOWN = 10


def minima(
    hessians: np.ndarray, slopes: np.ndarray, ends: np.ndarray, weights: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the x with the least  xᵀH x + 2 gᵀx,  and that value, which is infinite if no x fits.

    The limits are  lower ≤ x ≤ upper  and  wᵀx ≤ `most`.
    The first index of each array is the programme's. `ends` has the lower and the upper bounds
    along its second. Each H must be positive definite, with a diagonal of about 1, and w > 0.
    """
    lower, upper = ends.swapaxes(0, 1)
    x = np.linalg.solve(hessians, -slopes[..., np.newaxis])[..., 0]
    values = np.vecdot(x, slopes)
    is_limited = ((x < lower) | (x > upper)).any(axis=1) | (np.vecdot(weights, x) > most)
    if is_limited.any():
        data = (each[is_limited] for each in (x, hessians, slopes, lower, upper, weights))
        x[is_limited], values[is_limited] = _limited_minima(most, *data)
    return x, values


def _limited_minima(
    most: float,
    x: np.ndarray,
    hessians: np.ndarray,
    slopes: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `minima` of programmes whose best `x` without limits breaks some limit."""
    lengths = np.linalg.norm(weights, axis=1, keepdims=True)
    normals = weights / lengths
    limits = most / lengths[:, 0]
    x = _feasible_start(np.clip(x, lower, upper), lower, normals, limits)
    is_feasible = np.vecdot(normals, lower) <= limits
    # The last column says whether the limit on the sum is active.
    is_active = np.pad((x == lower) | (x == upper), ((0, 0), (0, 1)))
    unsolved = np.flatnonzero(is_feasible)
    for _ in range(_STEPS_PER_UNKNOWN * is_active.shape[1]):
        if not len(unsolved):
            break
        data = (each[unsolved] for each in (x, is_active, hessians, slopes, lower, upper, normals))
        x[unsolved], is_active[unsolved], is_solved = _step(limits[unsolved], *data)
        unsolved = unsolved[~is_solved]
    return x, np.where(is_feasible, np.vecdot(x, _product(hessians, x) + 2 * slopes), np.inf)


def _feasible_start(
    x: np.ndarray, lower: np.ndarray, normals: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Lower the entries of points within the bounds, until their sums are allowed."""
    for k in range(x.shape[1]):
        surplus = np.maximum(np.vecdot(normals, x) - limits, 0.0)
        x[:, k] = np.maximum(x[:, k] - surplus / normals[:, k], lower[:, k])
    return x


def _product(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _step(
    limits: np.ndarray,
    x: np.ndarray,
    is_active: np.ndarray,
    hessians: np.ndarray,
    slopes: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    normals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move towards the minimum on the active constraints, and then add or release one.

    Return the new points, the new active sets, and which programmes are solved.
    """
    count, size = x.shape
    gradients = _product(hessians, x) + slopes
    matrices = np.zeros((count, size + 1, size + 1))
    matrices[:, :size, :size] = hessians
    matrices[:, :size, size] = matrices[:, size, :size] = normals
    # The step is zero along an active bound, and the multiplier of an inactive limit is zero.
    is_zero = np.column_stack([is_active[:, :size], ~is_active[:, size]])
    matrices = np.where(is_zero[:, :, np.newaxis], np.eye(size + 1), matrices)
    loads = np.pad(-gradients, ((0, 0), (0, 1))) * ~is_zero
    solutions = np.linalg.solve(matrices, loads[..., np.newaxis])[..., 0] * ~is_zero
    steps, multipliers = np.hsplit(solutions, [size])

    scales = np.maximum(abs(slopes), abs(x)).max(axis=1, keepdims=True)
    speeds = np.column_stack([abs(steps), np.vecdot(normals, steps)])
    room = np.where(steps > 0, upper - x, x - lower)
    room = np.column_stack([room, limits - np.vecdot(normals, x)])
    may_block = ~is_active & (speeds > _ROUND_OFF_SHARE * scales)
    # With only one constraint inactive there is no freedom left, and the step is round-off.
    may_block &= (~is_active).sum(axis=1, keepdims=True) > 1
    ratios = np.divide(room, speeds, out=np.full_like(room, np.inf), where=may_block)
    lengths = np.clip(ratios.min(axis=1, keepdims=True), 0.0, 1.0)
    x = np.clip(x + lengths * steps, lower, upper)

    forces = _product(hessians, x) + slopes + multipliers * normals
    pulls = np.where(x - lower <= upper - x, -forces, forces) * (lower < upper)
    pulls = np.column_stack([pulls, -multipliers]) * is_active
    is_blocked = lengths[:, 0] < 1
    is_solved = ~is_blocked & (pulls <= _ROUND_OFF_SHARE * scales).all(axis=1)
    changed = np.where(is_blocked, ratios.argmin(axis=1), pulls.argmax(axis=1))
    is_active[np.arange(count), changed] ^= ~is_solved
    return x, is_active, is_solved
