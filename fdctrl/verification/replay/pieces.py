"""The jumps and the short pulses of a control that is known in advance."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from fdctrl.dynamics.controls import OpenLoop
from fdctrl.dynamics.sampled import MARGIN
from fdctrl.numerics.support.parallel import largest

# A piece of a control is short if it is this much shorter than the mean piece, and than T.
_SHORTER_THAN_THE_MEAN = 16
_SHORTER_THAN_T = 100
_NO_LENGTH = 1e-10  # A piece that is shorter than this share of T is only round-off.
# A short piece is a pulse if the control jumps at either of its ends, or changes within it, by
# these shares of the control's greatest size.
_LEAST_JUMP = 0.01
_LEAST_CHANGE = 0.25


class ControlPieces:
    """An open-loop control, on the pieces between all the times at which it may jump or bend."""

    def __init__(self, control: OpenLoop) -> None:
        self._control = control
        self._comm = control.problem.mesh.comm
        self._final_time = T = control.problem.final_time
        self._times = np.unique(np.clip([0.0, *control.jumps, T], 0, T))
        self._lengths = np.diff(self._times)

    @cached_property
    def jumps(self) -> tuple[float, ...]:
        """The times at which the control does jump."""
        return tuple(time for n, time in enumerate(self._times.tolist()) if self._jumps_before(n))

    @cached_property
    def pulses(self) -> tuple[tuple[float, float], ...]:
        """The (start, end) of the short, abrupt pieces, of which a step would see only the mean."""
        T = self._final_time
        longest = min(self._lengths.mean() / _SHORTER_THAN_THE_MEAN, T / _SHORTER_THAN_T)
        return tuple(
            (start, end)
            for n, (start, end) in enumerate(pairwise(self._times.tolist()))
            if _NO_LENGTH * T < end - start < longest and self._is_abrupt(n)
        )

    def jumps_in_the_last_step(self, steps: int) -> bool:
        """Whether the control jumps inside the last of so many steps, other than into a pulse."""
        T = self._final_time
        starts = self._times[:-1]
        is_late = starts > T - (1 - MARGIN) * T / steps
        is_pulse = np.isin(starts, [start for start, _ in self.pulses])
        pieces = np.flatnonzero(is_late & ~is_pulse & (self._lengths > _NO_LENGTH * T))
        return any(map(self._jumps_before, pieces.tolist()))

    def _jumps_before(self, piece: int) -> bool:
        """Whether the control jumps at the start of a piece, other than the first."""
        if not 0 < piece < len(self._lengths):
            return False
        jump = self._at(piece, MARGIN) - self._at(piece, -MARGIN)
        return largest(self._comm, abs(jump)) > _LEAST_JUMP * self._size

    def _is_abrupt(self, piece: int) -> bool:
        """Whether the control changes much within a piece, or jumps at either of its ends."""
        first, *later = (self._at(piece, share) for share in (MARGIN, 0.5, 1 - MARGIN))
        changes = largest(self._comm, abs(np.array(later) - first)) > _LEAST_CHANGE * self._size
        return changes or self._jumps_before(piece) or self._jumps_before(piece + 1)

    @cached_property
    def _size(self) -> float:
        """The greatest coefficient of the control at the middle of any piece."""
        return max(largest(self._comm, abs(self._at(n, 0.5))) for n in range(len(self._lengths)))

    def _at(self, piece: int, share: float) -> np.ndarray:
        """Return the control's coefficients at this share of the way through a piece."""
        return self._control.coefficients(float(self._times[piece] + share * self._lengths[piece]))
