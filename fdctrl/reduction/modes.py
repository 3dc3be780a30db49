"""The Hautus test, which finds a mode that the inputs do not reach or the outputs do not see."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

_LEAST_COUPLING = 1e-3  # A mode with a weaker coupling counts as missed.
_LEAST_FREQUENCY = 1e-6  # A smaller imaginary part, relative to |λ|, is round-off.
_LEAST_DECAY = 1e-6  # A mode that loses a smaller share of itself until T does not decay.
_HARMFUL_SHARE = 0.3  # A missed mode is blamed if it leaves this share of the allowed distance.
_SAME_DIRECTION = 0.1  # Two directions at a smaller angle are one mode, which was found twice.


class Mode(NamedTuple):
    """A mode that varies as e^{−λt}.

    Attributes:
        coupling: how well the inputs reach the mode, or the outputs see it, where 0 is not at all
            and 1 is well. It is the least singular value in the Hautus test.
        share: for a missed mode, the share of the start that lies in it.
        remainder: for a missed mode, the distance that this part of the start leaves at T. It is
            infinite if the mode does not decay, since any disturbance excites it.
    """

    eigenvalue: complex
    coupling: float
    share: float = 0.0
    remainder: float = 0.0

    @property
    def is_missed(self) -> bool:
        return self.coupling < _LEAST_COUPLING

    @property
    def behaviour(self) -> str:
        """The words that complete "a mode that …" in a message."""
        rate = self.eigenvalue.real
        frequency = abs(self.eigenvalue.imag)
        text = f"grows at the rate {-rate:.3g}" if rate < 0 else f"decays at the rate {rate:.3g}"
        if frequency > _LEAST_FREQUENCY * abs(self.eigenvalue):
            return f"{text} with the angular frequency {frequency:.3g}"
        return text


NO_MODE = Mode(complex(math.inf), math.inf)


class HautusTest:
    """The test of the modes of  x′ = −A x + B a  that have these `eigenvalues`.

    A mode is missed if the rows of the matrix [`time` (A − λ), B] are nearly dependent. That also
    finds two modes of nearly the same λ which the inputs cannot tell apart.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray, eigenvalues: np.ndarray, time: float) -> None:
        self._A = A
        self._time = time
        self._eigenvalues = np.sort_complex(eigenvalues[eigenvalues.imag >= 0])
        # Smoothing B leaves the rank as it is, and gives a point or a wall a size that does not
        # depend on the mesh. Columns of length 1 then make the test free of the inputs' units.
        shift = 2 * (abs(eigenvalues).max(initial=0.0) + 1 / time)
        inputs = np.linalg.solve(A + shift * np.eye(len(A)), B)
        self._inputs = inputs / np.maximum(np.linalg.norm(inputs, axis=0), np.finfo(float).tiny)

    def modes(self, start: np.ndarray, norm: np.ndarray) -> list[Mode]:
        """Return the modes, the slowest first, for this x(0) and the distance ‖`norm` x‖."""
        return [self._mode(complex(value), start, norm) for value in self._eigenvalues]

    def missed_subspace(self) -> np.ndarray:
        """Return real orthonormal columns, along which the inputs do not move x."""
        parts = [np.zeros((len(self._A), 1))]  # The matrix needs a column even if none is missed.
        for directions in map(self._missed_directions, self._eigenvalues):
            parts += [directions.real, directions.imag]
        return scipy.linalg.orth(np.hstack(parts), _SAME_DIRECTION)

    def _mode(self, value: complex, start: np.ndarray, norm: np.ndarray) -> Mode:
        mode = Mode(value, float(scipy.linalg.svdvals(self._matrix(value))[-1]))
        if not mode.is_missed:
            return mode
        if value.real * self._time < _LEAST_DECAY:
            return mode._replace(share=1.0, remainder=math.inf)
        directions = self._missed_directions(value)
        part = directions @ (start @ directions.conj())
        share = np.linalg.norm(part) / max(np.linalg.norm(start), np.finfo(float).tiny)
        remainder = np.linalg.norm(norm @ part) * math.exp(-value.real * self._time)
        return mode._replace(share=float(share), remainder=float(remainder))

    def _missed_directions(self, value: complex) -> np.ndarray:
        """Return orthonormal left eigenvectors of this eigenvalue that the inputs miss."""
        left, couplings, _ = scipy.linalg.svd(self._matrix(value), full_matrices=False)
        return left[:, couplings < _LEAST_COUPLING]

    def _matrix(self, value: complex) -> np.ndarray:
        return np.hstack([self._time * (self._A - value * np.eye(len(self._A))), self._inputs])


class SlowModes:
    """Sorts the modes that decay too slowly for some starts, by what they mean for this start.

    Attributes:
        fatal: the slowest missed mode that does not decay, or that the start clearly excites by
            more than the allowed distance at T. It is None if there is none.
        missed: the modes that are missed, the slowest first.
        weakest: the mode to blame if no control is found. That is the slowest missed mode that
            takes much of the allowed distance, or else the least coupled of those not missed.
    """

    def __init__(self, modes: list[Mode], allowed: float) -> None:
        """`allowed` is the distance in L² above which no final state passes."""
        self.missed = [mode for mode in modes if mode.is_missed]
        harmful = [mode for mode in self.missed if mode.remainder > _HARMFUL_SHARE * allowed]
        # A smaller share of the start may be only the error of the computed mode.
        fatal = (m for m in harmful if m.remainder > allowed and m.share > _LEAST_COUPLING)
        self.fatal = next(fatal, None)
        coupled = (mode for mode in modes if not mode.is_missed)
        least_coupled = min(coupled, key=lambda mode: mode.coupling, default=NO_MODE)
        self.weakest = harmful[0] if harmful else least_coupled

    def caution(self, subject: str, device: str) -> str | None:
        """Return the warning for a result that passes although it misses a mode, or else None.

        `subject` is a phrase such as "The probes cannot see", and `device` one such as "a probe".
        """
        if not self.missed:
            return None
        return (
            f"{subject} a mode that {self.missed[0].behaviour}. This initial state hardly excites "
            "it, but another start or a disturbance would die out only at that rate. If that "
            f"matters, add or move {device}: find_placement chooses where."
        )
