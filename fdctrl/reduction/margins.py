"""`Margins`: how wrong the plant's gain, phase and delay may be before a loop goes unstable.

Let L(z) be the transfer function around the loop, whose feedback is positive. If every signal is
multiplied by one factor g, a pole of the closed loop crosses the unit circle at z just when
g λ = 1 for an eigenvalue λ of L(z). So the classical margins of one loop carry over to several.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from fdctrl.dynamics.law import Compensator
from fdctrl.reduction.responses import TransferFunction, disk_margin
from fdctrl.reduction.small_model import SmallModel

_POINTS_PER_DECADE = 30
_LOWEST_SHARE = 1e-2  # The frequencies begin at this share of the slowest pole's rate.
_NEUTRAL = 1e-9  # A pole that is nearer to z = 1 is an integrator, and sets no time scale.
# A pole with a lower damping ratio gets its own frequencies, so many half-widths from its peak.
_RESONANT = 0.3
_ABOUT_A_PEAK = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])
_REAL = 1e-3  # An eigenvalue counts as real if the sine of its angle is less.
_GREATEST_GAIN = 1e8  # A greater gain margin, or one below its inverse, is taken for round-off.
# Above this angle in each period, a delay differs from a shift of phase, because of aliasing.
_ALIASED = 0.2


@dataclass(frozen=True)
class Margins:
    """The changes at which the loop goes unstable, while no limit is reached.

    A margin that nothing limits is infinite. An unstable loop has the gains 1, and zeros otherwise.

    Attributes:
        gain: the least factor above 1, on all actuators together, that makes the loop unstable.
        lower_gain: the greatest such factor below 1, or 0. An unstable plant has one.
        phase: the least such change of phase, in all loops together, in degrees.
        delay: the least such further delay of all readings, in the problem's unit of time.
        disk: each actuator, or else each probe, may have its own factor (2 + δ)/(2 − δ), for any
            complex δ with |δ| below this. For several loops it is a lower bound.
    """

    gain: float
    lower_gain: float
    phase: float
    delay: float
    disk: float

    def rows(self) -> list[tuple[str, str]]:
        """Return the label and the text of each line for a report."""
        gain = f"stable from {self.lower_gain:.3g} to {self.gain:.3g} times the gain"
        return [
            ("gain margin", gain if self.disk else "none, as the loop is unstable"),
            ("phase margin", f"{self.phase:.3g} degrees"),
            ("delay margin", f"{self.delay:.3g}"),
            ("disk margin", f"{self.disk:.3g}"),
        ]


UNSTABLE = Margins(gain=1.0, lower_gain=1.0, phase=0.0, delay=0.0, disk=0.0)


def loop_margins(model: SmallModel, period: float, compensator: Compensator) -> Margins:
    """Return the margins of a loop, which the caller must have found to be stable."""
    loop = _OpenLoop(model, period, compensator)
    gains = np.array([1 / value for value in loop.real_eigenvalues() if value > 0])
    crossovers = list(loop.crossovers())
    phases = (abs(float(np.angle(value, deg=True))) for _, value in crossovers)
    delays = (loop.destabilising_delay(angle, value) for angle, value in crossovers)
    return Margins(
        gain=float(gains[(gains > 1) & (gains < _GREATEST_GAIN)].min(initial=math.inf)),
        lower_gain=float(gains[(gains < 1) & (gains > 1 / _GREATEST_GAIN)].max(initial=0.0)),
        phase=min(phases, default=math.inf),
        delay=loop.exact_delay(*min(delays)) if crossovers else math.inf,
        disk=loop.disk_margin,
    )


class _OpenLoop:
    """The eigenvalues of L on the unit circle. An angle is a frequency times the period."""

    def __init__(self, model: SmallModel, period: float, compensator: Compensator) -> None:
        self._model = model
        self._period = period
        self._compensator = compensator
        sampled = model.sampled(period)
        self._plant = TransferFunction(sampled.F, sampled.H, sampled.C)
        self._feedback = TransferFunction(*compensator.unclipped())
        closed = np.linalg.eigvals(sampled.closed_by(compensator))
        poles = np.concatenate([self._plant.poles, self._feedback.poles, closed])
        delay = np.max(model.input_delays) + np.max(model.output_delays)
        self._angles = _angles_for(poles, delay / period)
        responses = self._responses(self._angles)
        self._values = _loop_eigenvalues(*responses)
        self.disk_margin = disk_margin(*responses)

    def real_eigenvalues(self) -> Iterator[float]:
        """Yield the eigenvalues of L wherever they are real, as they are at the two ends."""
        at_rest = self._eigenvalues(_REAL * self._angles[0])
        crossing = [value for _, value in self._roots(lambda values: np.sin(np.angle(values)))]
        for value in *at_rest, *crossing, *self._values[-1]:
            if abs(value.imag) <= _REAL * abs(value):
                yield float(value.real)

    def crossovers(self) -> Iterator[tuple[float, complex]]:
        """Yield each angle at which an eigenvalue has the modulus 1, with that eigenvalue."""
        return self._roots(lambda values: abs(values) - 1)

    def destabilising_delay(self, angle: float, value: complex) -> tuple[float, float]:
        """Return the delay whose phase turns a crossover's eigenvalue into 1, and the angle."""
        return float(np.angle(value) % math.tau) / angle * self._period, angle

    def exact_delay(self, estimate: float, angle: float) -> float:
        """Return the delay near the `estimate` at which the sampled loop has a neutral mode."""

        def growth(delay: float) -> float:
            delayed = self._model.delayed(outputs=delay).sampled(self._period)
            poles = np.linalg.eigvals(delayed.closed_by(self._compensator))
            return abs(poles[np.angle(poles) > angle / 2]).max(initial=0.0) - 1

        if angle < _ALIASED:
            return estimate
        ends = max(estimate - self._period / 2, 0.0), estimate + self._period / 2
        try:
            return scipy.optimize.brentq(growth, *ends, rtol=_REAL)
        except ValueError:  # The mode only touches the unit circle, or another one hides it.
            return estimate

    def _roots(
        self, measure: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[tuple[float, complex]]:
        """Yield each angle at which an eigenvalue's `measure` changes sign, with that eigenvalue.

        The measures are sorted, which makes each continuous without following the eigenvalues.
        """

        def ranked(angle: float, rank: int) -> float:
            return np.sort(measure(self._eigenvalues(angle)))[rank]

        signs = np.sign(np.sort(measure(self._values), axis=1))
        for k, rank in np.argwhere(signs[:-1] * signs[1:] < 0):
            low, high = self._angles[k : k + 2]
            angle = scipy.optimize.brentq(ranked, low, high, (rank,), xtol=_NEUTRAL * low)
            values = self._eigenvalues(angle)
            yield angle, values[np.argsort(measure(values))[rank]]

    def _eigenvalues(self, angle: float) -> np.ndarray:
        return _loop_eigenvalues(*self._responses(np.array([angle])))[0]

    def _responses(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.exp(1j * angles)
        return self._plant(points), self._feedback(points)


def _loop_eigenvalues(plant: np.ndarray, feedback: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of L at each frequency, from the side that has fewer signals."""
    probes, actuators = plant.shape[1:]
    return np.linalg.eigvals(plant @ feedback if probes < actuators else feedback @ plant)


def _angles_for(poles: np.ndarray, delay: float) -> np.ndarray:
    """Return angles up to π that resolve these poles, and a delay of so many periods."""
    gaps = abs(poles - 1)
    lowest = _LOWEST_SHARE * gaps[gaps > _NEUTRAL].min(initial=1.0)
    count = math.ceil(_POINTS_PER_DECADE * math.log10(math.pi / lowest))
    exponents = np.log(poles[poles.imag > _NEUTRAL])
    peaks = exponents[abs(exponents.real) < _RESONANT * abs(exponents)][:, np.newaxis]
    widths = np.maximum(abs(peaks.real), _NEUTRAL)
    angles = np.concatenate(
        [
            np.geomspace(lowest, math.pi, count, endpoint=False),
            np.linspace(0, math.pi, 8 * math.ceil(delay + 1), endpoint=False),
            (peaks.imag + widths * (_ABOUT_A_PEAK + _REAL)).ravel(),
        ]
    )
    return np.append(np.unique(angles[(angles >= lowest) & (angles < math.pi)]), math.pi)
