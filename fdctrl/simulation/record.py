"""A record of a user's control, by which a finished simulation stays as it was."""

import bisect
from collections.abc import Callable

import numpy as np

from fdctrl.dynamics.controls import Forcing, GivenControl, Loop, OpenLoop, Wiring
from fdctrl.numerics.algebra.basis import orthogonalised
from fdctrl.numerics.support.parallel import anywhere

_MOST_DIRECTIONS = 32  # Most controls combine a few fields, so their samples take little memory.
_ROUND_OFF = 1e-13


class RecordedControl(OpenLoop):
    """A user's function, which may later give other values, as when a `Constant` is assigned.

    The run samples it at two times in each step. Afterwards it is still called for its exact
    values, unless it no longer agrees with the nearest sample. Then the samples are interpolated.
    """

    def __init__(self, control: GivenControl) -> None:
        super().__init__(control.problem, control.degree, control.coefficients, control.jumps)
        self._times: list[float] = []
        self._samples: list[tuple[np.ndarray, np.ndarray | float]] = []  # (shares, what is left)
        self._directions = np.empty((0, len(control.problem.controls(control.degree).zero())))

    def connect(self, wiring: Wiring, points: int) -> Callable[[], Loop]:
        assert points == 2
        later = Forcing(wiring, self._as_it_was, self.jumps, points)
        return lambda: _Recording(wiring, self._sample, self.jumps, later)

    def _sample(self, time: float) -> np.ndarray:
        values = self.coefficients(time)
        rest, shares = orthogonalised(values, self._directions, self._directions.__matmul__)
        size = np.linalg.norm(rest)
        is_new = not size <= _ROUND_OFF * np.linalg.norm(values)
        if is_new and len(shares) < _MOST_DIRECTIONS:
            self._directions = np.vstack([self._directions, rest / size])
            shares = np.append(shares, size)
            is_new = False
        self._times.append(time)
        self._samples.append((shares, rest if is_new else 0.0))
        return values

    def _stored(self, n: int) -> np.ndarray:
        shares, rest = self._samples[n]
        return shares @ self._directions[: len(shares)] + rest

    def _as_it_was(self, time: float) -> np.ndarray:
        times = self._times
        n = min(bisect.bisect_left(times, time), len(times) - 1)
        n -= n > 0 and time - times[n - 1] < times[n] - time
        stored = self._stored(n)
        change = np.linalg.norm(self.coefficients(times[n]) - stored)
        if not anywhere(self.problem.mesh.comm, change > 10 * _ROUND_OFF * np.linalg.norm(stored)):
            return self.coefficients(time)
        other = n ^ 1  # The other sample of the same step.
        return stored + (time - times[n]) / (times[other] - times[n] or 1) * (
            self._stored(other) - stored
        )


class _Recording(Forcing):
    def __init__(
        self,
        wiring: Wiring,
        sample: Callable[[float], np.ndarray],
        jumps: np.ndarray,
        later: Forcing,
    ) -> None:
        super().__init__(wiring, sample, jumps, points=2)
        self._later = later

    def recorded(self) -> Forcing:
        return self._later
