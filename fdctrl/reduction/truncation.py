"""The least model whose frequency response is within a tolerance of a larger one's."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from fdctrl.reduction.balancing import Balancing
from fdctrl.reduction.responses import TransferFunction
from fdctrl.reduction.small_model import SmallModel

_POINTS_PER_DECADE = 20
_RESONANT = 0.3  # A mode with a lower damping ratio gets a frequency of its own.
_LEAST_RESPONSE = 1e-2  # A response counts as no smaller than this share of its peak.
_BLIND = 1e-3  # A probe sees nothing if it reads below this share of what it could of a state.
_NEGLIGIBLE = 1e-12  # Hankel singular values below this share of the greatest are round-off.
_SAME_MODE = 0.05  # Two eigenvalues belong to one mode if they differ by less than this share.
_MOST_DELAY_STATES = 60


class ResponseComparison:
    """Measures the error of other models against a reference, in a band of frequencies.

    Each input is measured by the state that it causes. At each frequency, each output's error is
    then a share of its greatest response to an input. So no unit matters.
    """

    def __init__(
        self, reference: SmallModel, band: tuple[float, float], rate: float, period: float | None
    ) -> None:
        """The peaks are sought from `rate` on. With a `period`, sampled models are compared."""
        self._reference = reference
        self._rate = rate
        self._period = period
        self._neutral_rate = band[0]
        values = reference.eigenvalues
        peaks = values.imag[abs(values.real) < _RESONANT * values.imag] + band[0]
        count = math.ceil(_POINTS_PER_DECADE * math.log10(band[1] / band[0])) + 1
        self._frequencies = np.r_[np.geomspace(*band, count), peaks[peaks < band[1]]]
        shifted = reference.A + 1j * rate * np.eye(reference.order)
        self._input_sizes = _positive(np.linalg.norm(np.linalg.solve(shifted, reference.B), axis=0))
        self._response = self._response_of(reference)
        sizes = abs(self._response).max(axis=2)
        greatest = sizes[self._frequencies >= min(rate, band[1])].max(axis=0)
        self._peaks = _positive(np.maximum(greatest, _BLIND * np.linalg.norm(reference.C, axis=1)))
        self._sizes = np.maximum(sizes, _LEAST_RESPONSE * self._peaks)

    def error(self, model: SmallModel) -> float:
        """Return the greatest relative error of the model's response."""
        errors = abs(self._response_of(model) - self._response).max(axis=2)
        return float((errors / self._sizes).max())

    def least_model(self, tolerance: float, growing: np.ndarray) -> SmallModel | None:
        """Return the least balanced truncation whose error is within the tolerance, if any is.

        It has just those of the eigenvalues `growing` that the inputs reach and the outputs see.
        Unless there is a period it has no delays, but rational approximations to them.
        """
        full = self._reference if self._period else self._without_delays(tolerance / 4)
        # The shift makes the model stable, and weighs the response at the rates that matter.
        shift = self._rate + max(-full.eigenvalues.real.min(), 0.0)
        A = full.A + shift * np.eye(full.order)
        B = full.B / self._input_sizes
        C = full.C / self._peaks[:, np.newaxis]
        lyapunov = scipy.linalg.solve_continuous_lyapunov
        _, to, back = Balancing.of(lyapunov(A, B @ B.T), lyapunov(A.T, C.T @ C), _NEGLIGIBLE)

        def truncated(order: int) -> SmallModel:
            left = to[:order]
            right = back[:, :order]
            matrix = self._with_true_integrators(left @ full.A @ right)
            return _with_matrices(full, matrix, left @ full.B, full.C @ right)

        wanted = sum(
            bool((abs(growing - value) < _SAME_MODE * abs(value)).any())
            for value in self._growing(truncated(len(to)))
        )
        candidates: Iterator[SmallModel] = map(truncated, range(1, len(to) + 1))
        candidates = (each for each in candidates if len(self._growing(each)) == wanted)
        return next((each for each in candidates if self.error(each) <= tolerance), None)

    def _with_true_integrators(self, A: np.ndarray) -> np.ndarray:
        """Return A with the reference's eigenvalue in place of each that is below the band.

        A truncation moves such an eigenvalue a little, and may so make an integrator unstable.
        """
        values, vectors = np.linalg.eig(A)
        own = self._reference.eigenvalues
        nearest = own[abs(own - values[:, np.newaxis]).argmin(axis=1)]
        changes = np.where(abs(values) < self._neutral_rate, nearest - values, 0.0)
        return A + (vectors * changes @ np.linalg.inv(vectors)).real if changes.any() else A

    def _growing(self, model: SmallModel) -> np.ndarray:
        return model.eigenvalues[model.eigenvalues.real < -self._neutral_rate]

    def _without_delays(self, tolerance: float) -> SmallModel:
        """Return the reference, with the least Padé approximants of this accuracy as delays."""
        model = self._reference
        points = 1j * self._frequencies
        weights = abs(self._response).max(axis=2) / self._sizes
        blocks = []
        for delay, weight in zip(
            np.broadcast_to(model.output_delays, len(model.C)), weights.T, strict=True
        ):
            for order in range(_MOST_DELAY_STATES + 1):
                block = _pade(delay, order)
                values = TransferFunction(*block)(points)[:, 0, 0] if order else 1.0
                if (weight * abs(values - np.exp(-points * delay))).max() <= tolerance:
                    break
            blocks.append(block)
        A, B, C, D = (scipy.linalg.block_diag(*parts) for parts in zip(*blocks, strict=True))
        series = _with_matrices(
            model,
            np.block([[model.A, np.zeros((model.order, len(A)))], [-B @ model.C, -A]]),
            np.vstack([model.B, B @ model.D]),
            np.hstack([D @ model.C, C]),
        )
        return replace(series, D=D @ model.D, output_delays=0.0)

    def _response_of(self, model: SmallModel) -> np.ndarray:
        """Return the response to inputs of equal effect, indexed by [frequency, output, input]."""
        points = 1j * self._frequencies
        if self._period:
            sampled = model.sampled(self._period)
            values = TransferFunction(sampled.F, sampled.H, sampled.C)(
                np.exp(points * self._period)
            )
        else:
            delays = np.exp(-points[:, np.newaxis] * model.output_delays)[..., np.newaxis]
            values = delays * TransferFunction(-model.A, model.B, model.C, model.D)(points)
        return values / self._input_sizes


def _pade(delay: float, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return (A, B, C, D) of the Padé approximant to  exp(−s delay)  with so many poles.

    It is the Galerkin method for the transport along a delay line, in Legendre polynomials. Unlike
    a quotient of polynomials, this form is well conditioned at any order.
    """
    degrees = np.arange(order)
    roots = np.sqrt(2.0 * degrees + 1)[:, np.newaxis]
    gaps = degrees - degrees[:, np.newaxis]
    A = -roots * roots.T * np.where(gaps > 0, (-1.0) ** gaps, 1.0)
    return A / delay, roots / delay, (-1.0) ** degrees * roots.T, np.full((1, 1), float(not order))


def _with_matrices(model: SmallModel, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> SmallModel:
    """Return the model with other states, which serve only its response."""
    n, m = B.shape
    nodes = np.empty((0, n + m))
    return replace(model, A=A, B=B, C=C, gram=np.eye(n), start=np.zeros(n), nodes=nodes)


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)
