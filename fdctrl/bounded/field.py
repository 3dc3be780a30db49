"""The least bounded control with very many values, by semismooth Newton steps on the dual.

With the final state  f(v) = g + G v,  the control that minimises ½‖v‖² + ‖f(v)‖²/(2ε) within the
bounds is  v = clip(−G*φ),  where the few multipliers φ solve  ε φ = f(v).  The penalty ε is lowered
until f(v) is small enough. Any φ also proves how near a bounded control can come:

    ‖f(v)‖ ≥ (φ·g + min over the bounded v of φ·G v) / ‖φ‖.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fdctrl.bounded.programme import Plan, Programme
from fdctrl.bounded.response import Response
from fdctrl.bounded.schedule import Schedule, mass_in_time
from fdctrl.numerics.support.parallel import on_root, total

_NEGLIGIBLE = 1e-10  # Directions of the response that are smaller by this factor are dropped.
_RESIDUAL = 0.05  # Newton's method ends when ‖ε φ − f‖ is this part of ‖f‖.
_MOST_STEPS = 40
_MOST_HALVINGS = 25
_MOST_PENALTIES = 60
_LEAST_PENALTY = 1e-17  # Relative to ‖G‖².
_LARGEST_FALL = 1.6  # Of the penalty's logarithm, from one solve to the next.
# The search ends after the penalty has fallen so many times with hardly any effect.
_MOST_STALLS = 4
_LEAST_SLOPE = 0.01
_SHARP = 0.97  # `nearest` ends once it has proved this part of its miss.
_NEAR_ENOUGH = 0.5


@dataclass(frozen=True, eq=False)
class Field:
    """This rank's values of a control, whose squared norm at one time is Σ `masses` v².

    Attributes:
        lower, upper: the bounds, indexed by [node in time, value].
        tapers: the factor by which the cost is divided at each node in time. One that falls to
            zero at T spares the model the fast modes, which a late control would excite.
    """

    masses: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tapers: np.ndarray


class _Iterate(NamedTuple):
    multipliers: np.ndarray
    values: np.ndarray
    free: np.ndarray  # The mask of the values that are not at a bound.
    final: np.ndarray
    cost: float  # The dual cost, without the penalty's term.


class FieldProgramme(Programme):
    """Each solve starts from the multipliers and the penalty of the last."""

    def __init__(
        self,
        response: Response,
        radius: float,
        field: Field,
        earlier: "FieldProgramme | None" = None,
    ) -> None:
        """It starts from the last success of an `earlier` programme, whose basis may be smaller."""
        self._response = response
        self._radius = radius
        self._field = field
        self._comm = response.model.comm
        self._factors: list[tuple[np.ndarray, np.ndarray]] = []
        self._success: tuple[np.ndarray, float] | None = earlier._success if earlier else None

    def _prepare(self) -> None:
        response = self._response
        field = self._field
        durations = mass_in_time(response.times).sum(axis=1)
        self._gains = np.outer(field.tapers / durations, 1 / field.masses)
        self._factors = _kernels(response)
        self._free_end = response.model.norm @ response.idle[-1]
        self._grams = [np.zeros((len(right),) * 2) for _, right in self._factors]
        self._counted = np.zeros(field.lower.shape, dtype=bool)  # The values in the `_grams`.
        # Newton's matrix is formed only in the directions that the control can change.
        gramian = self._curvature(field.lower < field.upper, [left for left, _ in self._factors])
        squares, directions = on_root(self._comm, lambda: np.linalg.eigh(gramian))
        self._size = max(float(squares[-1]), np.finfo(float).tiny ** 0.5)
        self._reach = directions[:, squares > 10 * _LEAST_PENALTY * self._size]
        self._lefts = [self._reach.T @ left for left, _ in self._factors]
        multipliers, self._penalty = self._success or (np.zeros(0), self._size)
        self._multipliers = np.pad(multipliers, (0, len(self._free_end) - len(multipliers)))

    def nearest(self, enough: float = math.inf) -> Plan:
        return self.descend(_NEAR_ENOUGH, enough)

    def gauge(self, aim: float) -> float:
        return self.descend(aim, aim, closely=False).miss

    def least_norm(self, aim: float) -> Plan | None:
        plan = self.descend(aim, aim)
        return plan if plan.miss <= aim else None

    def judged(self, values: np.ndarray) -> Plan:
        response = self._response
        field = self._field
        square = total(self._comm, (mass_in_time(response.times) @ values) * values * field.masses)
        miss = response.distance(values) / self._radius
        return Plan(Schedule(response.times, values), miss, math.sqrt(square))

    def descend(
        self, aim: float, enough: float, *, closely: bool = True, window: float = 0.0
    ) -> Plan:
        """Adjust the penalty until the miss is just within `aim`, or cannot fall much further."""
        if not self._factors:
            self._prepare()
        field = self._field
        window = window or max((1 - aim) / 3, 0.002)
        idle = np.clip(0.0, field.lower, field.upper)
        tapered = [
            np.where(field.tapers[:, np.newaxis], end, idle) for end in (field.lower, field.upper)
        ]
        floor = 0.0
        proved = 0.0
        slope = 0.5
        stalls = 0
        last = None
        best = None
        for _ in range(_MOST_PENALTIES):
            point = self._newton(min(_RESIDUAL, window))
            miss = float(np.linalg.norm(point.final)) / self._radius
            floor = max(floor, self._floor(point.multipliers, *tapered))
            proved = max(proved, self._floor(point.multipliers, field.lower, field.upper))
            if best is None or (miss < best[0] if best[0] > aim else best[0] < miss <= aim):
                best = miss, point.values
                self._success = (point.multipliers, self._penalty) if miss <= aim else self._success
            if last and last[0] != self._penalty and miss and last[1]:
                slope = math.log(miss / last[1]) / math.log(self._penalty / last[0])
            stalls = stalls + 1 if slope < _LEAST_SLOPE and self._penalty < 1e-6 * self._size else 0
            exhausted = self._penalty <= _LEAST_PENALTY * self._size or stalls >= _MOST_STALLS
            if miss > aim and (floor > min(enough, _SHARP * miss) or exhausted):
                break
            is_idle = self._penalty > 1e3 * self._size or not miss
            if miss <= aim and (miss >= (1 - window) * aim or is_idle or not closely):
                break
            last = self._penalty, miss
            rise = math.log((1 - window / 2) * aim / miss) / max(slope, 0.1)
            self._penalty *= math.exp(np.clip(rise, -_LARGEST_FALL, _LARGEST_FALL))
        assert best is not None
        return self.judged(best[1])._replace(floor=proved)

    def _newton(self, residual: float) -> _Iterate:
        """Minimise the dual cost at the present penalty."""
        point = self._iterate(self._multipliers)
        penalty = self._penalty
        reach = self._reach
        for _ in range(_MOST_STEPS):
            phi = point.multipliers
            gradient = penalty * phi - point.final
            if np.linalg.norm(gradient) <= residual * np.linalg.norm(point.final):
                break
            curvature = self._curvature(point.free, self._lefts)
            along = reach.T @ gradient
            solved = on_root(self._comm, partial(_shifted_solve, curvature, penalty, along))
            step = -reach @ solved - (gradient - reach @ along) / penalty
            for _ in range(_MOST_HALVINGS):
                trial = self._iterate(phi + step)
                rise = trial.cost - point.cost + penalty * step @ (phi + step / 2)
                if rise <= 1e-4 * gradient @ step:
                    break
                step = step / 2
            else:
                break  # Round-off hides any further fall.
            point = trial
        self._multipliers = point.multipliers
        return point

    def _slopes(self, multipliers: np.ndarray) -> np.ndarray:
        """Return Gᵀφ, indexed by [node, value]."""
        pairs = zip(self._factors, self._response.inputs, strict=True)
        return np.array([multipliers @ left @ right @ inputs for (left, right), inputs in pairs])

    def _iterate(self, multipliers: np.ndarray) -> _Iterate:
        field = self._field
        slopes = self._slopes(multipliers)
        wanted = -self._gains * slopes
        values = np.clip(wanted, field.lower, field.upper)
        parts = zip(self._factors, self._response.inputs, values, strict=True)
        moved = sum(left @ (right @ (inputs @ row)) for (left, right), inputs, row in parts)
        free = (field.lower <= wanted) & (wanted <= field.upper) & (field.lower < field.upper)
        costs = np.divide(values**2 / 2, self._gains, np.zeros_like(values), where=self._gains > 0)
        cost = -total(self._comm, costs + slopes * values) - multipliers @ self._free_end
        return _Iterate(
            multipliers, values, free, self._free_end + self._comm.allreduce(moved), cost
        )

    def _curvature(self, free: np.ndarray, lefts: list[np.ndarray]) -> np.ndarray:
        """Return G D G*, where D keeps the `free` values. Only those that changed cost time."""
        result = np.zeros((len(lefts[0]),) * 2)
        for n in np.flatnonzero(self._field.tapers):
            changed = free[n] != self._counted[n]
            if changed.sum() >= free[n].sum():
                self._grams[n][:] = 0.0
                changed = free[n]
            columns = self._factors[n][1] @ self._response.inputs[n][:, changed]
            weights = np.where(free[n], self._gains[n], -self._gains[n])[changed]
            self._grams[n] += (columns * weights) @ columns.T
            result += lefts[n] @ self._grams[n] @ lefts[n].T
        self._counted = free
        return self._comm.allreduce(result)

    def _floor(self, multipliers: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
        """Return the miss that φ proves no control within these bounds to beat."""
        slopes = self._slopes(multipliers)
        best = np.select([slopes > 0, slopes < 0], [lower, upper], 0.0)
        least = multipliers @ self._free_end + total(self._comm, slopes * best)
        return float(least / np.linalg.norm(multipliers)) / self._radius if least > 0 else 0.0


def _shifted_solve(matrix: np.ndarray, shift: float, load: np.ndarray) -> np.ndarray:
    """Solve with matrix + shift I. If round-off makes that indefinite, raise the shift."""
    while True:
        try:
            factors = scipy.linalg.cho_factor(matrix + shift * np.eye(len(load)))
            return scipy.linalg.cho_solve(factors, load)
        except np.linalg.LinAlgError:
            shift *= 4


def _kernels(response: Response) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return factors L and R for each node, so that the load f there adds L R f to the final state.

    Few modes survive a long time, so the factors of the early nodes are thin.
    """
    assert response.parts == 1
    steps = response.steps
    right = response.model.norm
    left = np.eye(len(right))
    least = _NEGLIGIBLE * np.linalg.norm(right, 1)
    factors = [(left, right @ steps[-1].ramp)]
    for n, (decay, constant, ramp) in reversed(list(enumerate(steps))):
        earlier = right @ decay
        rising = earlier @ steps[n - 1].ramp if n else 0.0
        factors.append((left, right @ (constant - ramp) + rising))
        basis, triangle, order = scipy.linalg.qr(earlier, mode="economic", pivoting=True)
        rank = max(int(np.sum(abs(triangle.diagonal()) > least)), 1)
        left = left @ basis[:, :rank]
        right = triangle[:rank, np.argsort(order)]
    return factors[::-1]
