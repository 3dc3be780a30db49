"""The Riccati equations of subsets of the actuators, or of the probes, in continuous time.

A filter's equation is a regulator's for the transposed model, so one class serves both. All
quantities are scaled, so that the rates that matter and the weight of the state are about 1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdctrl.analysis.placement.search import Subset

# Every mode also gets an input of this strength. A subset that leaves a mode unstable then has a
# huge cost in place of none, and the search can rank the subsets that leave fewer.
_FAINT_INPUT = 1e-8
_LEAST_DECAY = 1e-7  # A mode with a lower rate of decay counts as unstable.
_SIGN_TOLERANCE = 1e-9
_MOST_SIGN_STEPS = 60
_KRYLOV_SIZE = 10  # The effect of one more input is estimated on so many vectors.
_WIDEST_SHIFTS = 1e4  # This is the greatest ratio of two shifts in that Krylov space.
_SMALLEST_COST_SHARE = 1e-14  # A smaller eigenvalue of X, beside its largest, is round-off.
_INSTANT = 1e-6  # A shorter lag or delay is left out.


def stabilising_solution(F: np.ndarray, G: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Return X with  FᵀX + X F − X G X + Q = 0  and a stable F − G X, for each of a stack.

    It comes from the sign of the Hamiltonian matrix, by Newton's iteration. Unlike SciPy's solver
    that takes stacks of matrices, and it is several times as quick for a single one.
    """

    def size(matrices: np.ndarray) -> np.ndarray:
        return np.maximum(np.linalg.norm(matrices, axis=(-2, -1), keepdims=True), 1e-100)

    n = F.shape[-1]
    unit = np.sqrt(size(Q) / size(G))
    sign = np.block([[F, -G * unit], [-Q / unit, -F.mT]])
    last_change = math.inf
    for _ in range(_MOST_SIGN_STEPS):
        inverse = np.linalg.inv(sign)
        scale = np.sqrt(size(sign) / size(inverse))
        better = (sign / scale + scale * inverse) / 2
        change = float((size(better - sign) / size(better)).max())
        sign = better
        is_at_round_off = last_change < change < math.sqrt(_SIGN_TOLERANCE)
        if change < _SIGN_TOLERANCE or is_at_round_off:
            break
        last_change = change
    # The columns of (I, X) span the stable subspace, which is the null space of sign + I.
    left, right = np.split(sign + np.eye(2 * n), [n], axis=-1)
    orthogonal, triangle = np.linalg.qr(right)
    X = -unit * np.linalg.solve(triangle, orthogonal.mT @ left)
    return (X + X.mT) / 2


class RiccatiSolution(NamedTuple):
    """The solution X of a Riccati equation, and its quadratic term X G X, on the model's states."""

    X: np.ndarray
    quadratic: np.ndarray


class _Loop(NamedTuple):
    """A subset's Riccati equation and its solution, with the states of its lags and delays."""

    F: np.ndarray
    G: np.ndarray
    Q: np.ndarray
    X: np.ndarray


class RiccatiFamily:
    """The least costs  ∫ xᵀQ x + aᵀR a  of  x′ = F x + B a,  for subsets of the columns of B."""

    def __init__(
        self,
        F: np.ndarray,
        Q: np.ndarray,
        B: np.ndarray,
        R: np.ndarray,
        times: Sequence[tuple[float, float]] = (),
    ) -> None:
        """`times` has the lag and the delay of each input, if any has one."""
        self._F = F
        self._Q = Q
        lengths = np.sqrt(R.diagonal())
        self._B = B / lengths
        self._R = R / np.outer(lengths, lengths)
        self._times = times
        strongest = float(np.square(self._B).sum(axis=0).max())
        self._faint = _FAINT_INPUT * min(strongest or 1.0, 1.0)
        self._loops: dict[Subset, _Loop] = {}
        self.count = B.shape[1]

    @property
    def solved(self) -> list[Subset]:
        """The subsets whose equations have been solved."""
        return list(self._loops)

    def optimum(self, subset: Subset) -> RiccatiSolution:
        n = len(self._F)
        loop = self._loop(subset)
        return RiccatiSolution(
            loop.X[:n, :n], loop.X[:n] @ self._with_faint(loop.G) @ loop.X[:, :n]
        )

    def stabilises(self, subset: Subset) -> bool:
        """Return whether the subset's own feedback makes every mode decay."""
        loop = self._loop(subset)
        return bool(np.linalg.eigvals(loop.F - loop.G @ loop.X).real.max() < -_LEAST_DECAY)

    def with_one_more(self, subset: Subset, weight: np.ndarray) -> np.ndarray:
        """Estimate tr(X `weight`) with each input added to the subset, without its lag or delay.

        Let X = L Lᵀ for the subset. Then the input b makes X = L (I + Δ)⁻¹ Lᵀ, where

            H Δ + Δ Hᵀ − Δ L⁻¹Q L⁻ᵀ Δ + Lᵀb bᵀL = 0,    H = L⁻¹ (F − G X)ᵀ L.

        The constant term has rank one, so Δ nearly lies in a small rational Krylov space of H. All
        the inputs share that space's shifts, and so its factorisations.
        """
        loop = self._loop(subset)
        squares, directions = np.linalg.eigh(loop.X)
        is_kept = squares > _SMALLEST_COST_SHARE * squares[-1]
        root = directions[:, is_kept] * np.sqrt(squares[is_kept])
        inverse = (root / squares[is_kept]).T
        H = inverse @ (loop.F - self._with_faint(loop.G) @ loop.X).T @ root
        root = root[: len(self._F)]
        inputs = self._B.T @ root
        bases = _krylov_bases(H, inputs)

        def projected(matrix: np.ndarray) -> np.ndarray:
            return (bases.reshape(-1, len(H)) @ matrix).reshape(bases.shape) @ bases.mT

        identity = np.eye(bases.shape[1])
        unused = identity - bases @ bases.mT  # A space that ends early has vectors of zero.
        loads = bases @ inputs[..., np.newaxis]
        changes = stabilising_solution(
            projected(H).mT - unused, projected(inverse @ loop.Q @ inverse.T), loads @ loads.mT
        )
        weight = root.T @ weight @ root
        gains = (identity - np.linalg.inv(identity + changes)) * projected(weight)
        return np.trace(weight) - gains.sum(axis=(1, 2))

    def _with_faint(self, G: np.ndarray) -> np.ndarray:
        return G + self._faint * np.eye(len(G))

    def _loop(self, subset: Subset) -> _Loop:
        if subset not in self._loops:
            self._loops[subset] = self._solved(subset)
        return self._loops[subset]

    def _solved(self, subset: Subset) -> _Loop:
        F = self._F
        B = self._B[:, list(subset)]
        for column, index in enumerate(subset if self._times else ()):
            for a, b, c, d in _transfer_functions(*self._times[index]):
                F = np.block([[F, B[:, [column]] @ c], [np.zeros((len(a), len(F))), a]])
                B = np.pad(B, ((0, len(a)), (0, 0)))
                B[:, [column]] = np.vstack([d * B[: -len(a), [column]], b])
        G = B @ np.linalg.solve(self._R[np.ix_(subset, subset)], B.T)
        Q = np.pad(self._Q, (0, len(F) - len(self._Q)))
        return _Loop(F, G, Q, stabilising_solution(F, self._with_faint(G), Q))


def _transfer_functions(lag: float, delay: float) -> list[tuple[np.ndarray, ...]]:
    """Return the matrices (a, b, c, d) of a lag, and of the Padé approximant of a delay.

    In the time's own unit they are  1/(s + 1)  and  (s² − 6s + 12)/(s² + 6s + 12).
    """
    parts = [
        (lag, [[-1]], [[1]], [[1]], 0),
        (delay, [[-6, -12], [1, 0]], [[1], [0]], [[-12, 0]], 1),
    ]
    return [
        (np.divide(a, time), np.divide(b, time), np.array(c), np.array(d))
        for time, a, b, c, d in parts
        if time > _INSTANT
    ]


def _krylov_bases(H: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for each row of `starts`, indexed by [start, vector, entry]."""
    n = len(H)
    rates = abs(np.linalg.eigvals(H))
    fastest = min(rates.max(), _WIDEST_SHIFTS * max(rates.min(), 1.0))
    shifts = np.geomspace(max(rates.min(), fastest / _WIDEST_SHIFTS), fastest, _KRYLOV_SIZE - 1)
    bases = np.zeros((len(starts), min(_KRYLOV_SIZE, n), n))
    vectors = starts
    for k in range(bases.shape[1]):
        if k:
            vectors = np.linalg.solve(shifts[k - 1] * np.eye(n) - H, vectors.T).T
        before = np.linalg.norm(vectors, axis=1, keepdims=True)
        for _ in range(2):
            known = bases[:, :k]
            vectors = vectors - ((known @ vectors[..., np.newaxis]).mT @ known)[:, 0]
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        vectors = vectors / np.where(lengths > _SMALLEST_COST_SHARE * before, lengths, np.inf)
        bases[:, k] = vectors
    return bases
