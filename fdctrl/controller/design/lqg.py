"""The steady linear-quadratic-Gaussian (LQG) controller of a sampled model."""

import warnings
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg

from fdctrl.dynamics.law import Compensator
from fdctrl.reduction.sampled_model import SampledModel

# A stable loop has a spectral radius below this. It is less than 1, because a neutral mode that no
# gain can move may seem to shrink by round-off.
_STABLE = 1 - 1e-9
_MOST_DOUBLINGS = 50  # A series is summed over at most 2 to this power terms.
_VANISHED = 1e-10  # Once a loop has fallen to this share, the rest of its cost is round-off.
_RICCATI_RESIDUAL = 1e-10  # The largest residual that is accepted, relative to X's diagonal.
# The steady gain is taken at this share of the needed rate, as it may be infinite at the rate 0.
_NEARLY_STEADY = 1e-3


@np.errstate(over="ignore", invalid="ignore")
def gramian(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return the solution X = Σ Aᵏ B Bᵀ Aᵏᵀ of the Lyapunov equation  X = A X Aᵀ + B Bᵀ.

    Each step of Smith's iteration doubles the number of terms. Unlike SciPy's solvers it inverts no
    matrix, so its accuracy does not depend on the units of the states.

    Raises:
        numpy.linalg.LinAlgError: if the series does not converge, because A is not stable.
    """
    X = B @ B.T
    for _ in range(_MOST_DOUBLINGS):
        terms = A @ X @ A.T
        X = X + terms
        if not np.isfinite(X).all():
            break
        if (abs(terms.diagonal()) <= np.finfo(float).eps * abs(X.diagonal())).all():
            return X
        A = A @ A
    raise np.linalg.LinAlgError("the series for the Lyapunov equation does not converge")


def riccati(F: np.ndarray, H: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Solve  X = Q + Fᵀ X (I + H R⁻¹ Hᵀ X)⁻¹ F.  The caller checks that X stabilises.

    Doubling takes a tenth of the time of SciPy's method, which is more robust and so is tried next.
    SciPy's warnings are silenced. They are about one trial design, on which a user cannot act.
    """
    with suppress(np.linalg.LinAlgError):
        return _riccati_by_doubling(F, H @ np.linalg.solve(R, H.T), Q)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # This includes SciPy's LinAlgWarning.
        try:
            return scipy.linalg.solve_discrete_are(F, H, Q, R)
        except ValueError as error:  # SciPy raises this for overflow, or if QZ cannot reorder.
            raise np.linalg.LinAlgError(str(error)) from error


@np.errstate(over="ignore", invalid="ignore")
def _riccati_by_doubling(F: np.ndarray, reach: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Solve  X = Q + Fᵀ X (I + `reach` X)⁻¹ F,  by the structure-preserving doubling algorithm.

    Each step doubles the horizon whose cost is X. The matrix A then falls as the closed loop does
    over that horizon, so it vanishes only if the loop is stable.

    Raises:
        numpy.linalg.LinAlgError: if A does not vanish, or if round-off has spoiled X.
    """
    identity = np.eye(len(F))
    A = F
    G = reach
    X = Q
    for _ in range(_MOST_DOUBLINGS):
        from_A, from_G = np.hsplit(np.linalg.solve(identity + G @ X, np.hstack([A, G])), 2)
        X = X + A.T @ X @ from_A
        G = G + A @ from_G @ A.T
        A = A @ from_A
        if not abs(A).max() > _VANISHED:
            break
    X = (X + X.T) / 2
    residual = Q + F.T @ X @ np.linalg.solve(identity + reach @ X, F) - X
    sizes = np.sqrt(abs(X.diagonal()))
    is_accurate = (abs(residual) <= _RICCATI_RESIDUAL * np.outer(sizes, sizes)).all()
    if not (abs(A).max() <= _VANISHED and is_accurate):
        raise np.linalg.LinAlgError("doubling has not solved the Riccati equation")
    return X


def regulator_gain(
    F: np.ndarray, H: np.ndarray, Q: np.ndarray, R: np.ndarray, shrink: float = 1.0
) -> np.ndarray:
    """Return K, such that a = −K x minimises Σ (xᵀQ x + aᵀR a) / shrink²ᵏ for x⁺ = F x + H a.

    Every mode of the closed loop then falls by at least the factor `shrink` in each step.

    Raises:
        numpy.linalg.LinAlgError: if no gain does that.
    """
    F = F / shrink
    H = H / shrink
    cost = riccati(F, H, Q, R)
    gain = np.linalg.solve(R + H.T @ cost @ H, H.T @ cost @ F)
    if not abs(np.linalg.eigvals(F - H @ gain)).max() < _STABLE:
        raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")
    return gain


def filter_gain(
    F: np.ndarray, C: np.ndarray, Q: np.ndarray, R: np.ndarray, shrink: float = 1.0
) -> np.ndarray:
    """Return the Kalman gain L, which corrects a prediction x to  x + L (z − C x).

    Q and R are the covariances of the disturbances and of the noise. The estimate's error falls
    by at least the factor `shrink` in each step.

    Raises:
        numpy.linalg.LinAlgError: if no gain does that.
    """
    covariance = riccati(F.T / shrink, C.T, Q, R)
    gain = np.linalg.solve(R + C @ covariance @ C.T, C @ covariance).T
    if not abs(np.linalg.eigvals(F - F @ gain @ C)).max() < _STABLE * shrink:
        raise np.linalg.LinAlgError("the Riccati equation has no stabilising solution")
    return gain


def integral_directions(model: SampledModel, rate: float, count: int) -> np.ndarray:
    """Return as columns the `count` combinations of the amplitudes that move the readings most.

    Integral action adjusts those. Together they cause readings of size 1 in the time 1/`rate`.
    """
    if not count:
        return np.zeros((model.H.shape[1], 0))
    slow = (1 + _NEARLY_STEADY * rate * model.period) * np.eye(len(model.F)) - model.F
    steady_gain = model.C @ np.linalg.solve(slow, model.H)
    directions = np.linalg.svd(steady_gain).Vh[:count].T
    readings = model.C @ model.response(model.H @ directions, rate)
    return directions / (np.linalg.norm(readings) or 1.0)


class Observer:
    """Estimates the state, and constant errors d in the amplitudes:  x⁺ = F x + H (a + E d).

    The observer is given the amplitudes a after clipping, so saturation cannot mislead it. E is
    the matrix `offsets`. If E has a column for each probe, cancelling E d gives integral action.

    Attributes:
        F, H, C: the model's matrices, for the extended state s = (x, d).
        gain: the matrix L, which corrects a prediction s to  s + L (z − C s).
    """

    def __init__(
        self, model: SampledModel, offsets: np.ndarray, disturbances: np.ndarray,
        noise: np.ndarray, shrink: float,
    ) -> None:  # fmt: skip
        """`disturbances` is the covariance of the changes in (x, d), and `noise` that of z."""
        n, m = model.H.shape
        count = offsets.shape[1]
        self.F = np.block([[model.F, model.H @ offsets], [np.zeros((count, n)), np.eye(count)]])
        self.H = np.vstack([model.H, np.zeros((count, m))])
        self.C = np.hstack([model.C, np.zeros((len(model.C), count))])
        self.gain = filter_gain(self.F, self.C, disturbances, noise, shrink)
        self._offsets = offsets
        # The corrected estimate is  kept s + gain z.
        self._kept = np.eye(len(self.F)) - self.gain @ self.C
        self._A = self.F @ self._kept
        self._B = self.F @ self.gain

    def compensator(self, gain: np.ndarray) -> Compensator:
        """Return the feedback  a = −`gain` x − E d  on the corrected estimate."""
        output = -np.hstack([gain, self._offsets])
        return Compensator(self._A, self._B, self.H, output @ self._kept, output @ self.gain)

    @cached_property
    def gramians(self) -> tuple[np.ndarray, np.ndarray]:
        """The controllability Gramians of the estimate, from the readings and the amplitudes."""
        return gramian(self._A, self._B), gramian(self._A, self.H)
