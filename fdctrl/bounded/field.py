"""The bounded field of least norm, by a semismooth Newton method on the dual problem.

A field has too many values for a cone programme, but the model's final state  f(v) = g + G v  has
few entries. The control that minimises  ½‖v‖² + ‖f(v)‖²/(2ε)  within the bounds is

    v = clip(−G*φ),   where the few multipliers φ solve   ε φ = f(v).

The penalty ε is lowered until f(v) is small enough. Any φ also gives a lower bound on the final
distance of every control within the bounds, which is called a dual certificate:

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

# A direction of the response is dropped if it has decayed by this factor by the final time.
_NEGLIGIBLE_DECAY = 1e-10

# These settings are for Newton's method at one penalty.
_RESIDUAL = 0.05  # The iteration ends when ‖ε φ − f‖ is at most this fraction of ‖f‖.
_MOST_STEPS = 40
_MOST_HALVINGS = 25
_ARMIJO = 1e-4  # A step must gain this fraction of the decrease that the gradient predicts.

# The rest are for the search for the penalty. The first three are multiples of ‖G‖².
_LEAST_PENALTY = 1e-17
_SMALL_PENALTY = 1e-6  # The search counts as stalled only at a penalty below this.
_LARGEST_PENALTY = 1e3  # At a larger penalty, the control is all but zero.
_MOST_PENALTIES = 60
_LARGEST_LOG_STEP = 1.6  # The largest change of log ε from one solve to the next.
_NARROWEST_WINDOW = 0.002  # The default `window` of `descend` is at least this.
# The slope is that of log(miss) against log ε. Its value is assumed until two solves measure it.
_FIRST_SLOPE = 0.5
_LEAST_SECANT_SLOPE = 0.1  # The next penalty is chosen as if the slope were at least this.
_STALLED_SLOPE = 0.01
_MOST_STALLS = 4  # The search ends after this many solves in a row with a stalled slope.
_SHARP = 0.97  # The search ends if the lower bound is this fraction of a miss that is too large.
_NEAR_ENOUGH = 0.5  # `nearest` does not try for a smaller miss than this.


@dataclass(frozen=True, eq=False)
class Field:
    """The weights and the bounds of this rank's values v of a field.

    Attributes:
        masses: the lumped mass of each value, so that the squared norm at one time is Σ masses v².
        lower, upper: the bounds, indexed by [node in time, value].
        tapers: the factor by which the cost is divided at each node in time. Factors that fall to
            zero at T switch the control off smoothly. The model then does not need the fast modes
            that a late control would excite.
    """

    masses: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tapers: np.ndarray


class _Iterate(NamedTuple):
    """An iterate φ of Newton's method, with what follows from it."""

    multipliers: np.ndarray
    values: np.ndarray  # The control v = clip(−G*φ).
    free: np.ndarray  # The mask of the values that are not at a bound.
    final: np.ndarray  # The final state f(v).
    cost: float  # The dual cost, without its term ε‖φ‖²/2.


class FieldProgramme(Programme):
    """The programme whose values are those of a field, indexed by [node in time, value].

    Each solve starts from the multipliers and the penalty of the solve before it.
    """

    def __init__(
        self,
        response: Response,
        radius: float,
        field: Field,
        earlier: "FieldProgramme | None" = None,
    ) -> None:
        """`radius` is the allowed final distance in L².

        If an `earlier` programme is given, the first solve starts from the multipliers and the
        penalty with which that programme last reached its aim. Its basis may be smaller.
        """
        self._response = response
        self._radius = radius
        self._field = field
        self._comm = response.model.comm
        self._factors: list[tuple[np.ndarray, np.ndarray]] = []
        self._success: tuple[np.ndarray, float] | None = earlier._success if earlier else None

    def _prepare(self) -> None:
        """Factorise G, which is left until the first solve because `judged` does not need it."""
        response = self._response
        field = self._field
        durations = mass_in_time(response.times).sum(axis=1)
        # The gains are the inverse weights of the values in the cost, so that G* = gains · Gᵀ.
        self._gains = np.outer(field.tapers / durations, 1 / field.masses)
        self._factors = _kernels(response)
        self._free_end = response.model.norm @ response.idle[-1]
        self._grams = [np.zeros((len(right),) * 2) for _, right in self._factors]
        self._in_grams = np.zeros(field.lower.shape, dtype=bool)  # The values that `_grams` sum.
        # Newton's matrix is formed only in the directions that the control can change.
        gramian = self._curvature(field.lower < field.upper, [left for left, _ in self._factors])
        squares, directions = on_root(self._comm, lambda: np.linalg.eigh(gramian))
        self._gramian_norm = max(float(squares[-1]), np.finfo(float).tiny ** 0.5)
        self._reachable = directions[:, squares > 10 * _LEAST_PENALTY * self._gramian_norm]
        self._lefts = [self._reachable.T @ left for left, _ in self._factors]
        multipliers, self._penalty = self._success or (np.zeros(0), self._gramian_norm)
        self._multipliers = np.pad(multipliers, (0, len(self._free_end) - len(multipliers)))

    def nearest(self, enough: float = math.inf) -> Plan:
        return self.descend(_NEAR_ENOUGH, enough)

    def rough_miss(self, aim: float) -> float:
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
        """Adjust the penalty until the miss is just below `aim`, or cannot fall much further.

        The penalty follows the secant method for log(miss) as a function of log ε.

        Args:
            aim: the miss to reach.
            enough: the search gives up once the least miss is known to be above this.
            closely: if False, any miss below `aim` ends the search.
            window: a miss is just below `aim` if it is lower by at most this fraction. The
                default is a third of the margin between `aim` and 1.
        """
        if not self._factors:
            self._prepare()
        field = self._field
        window = window or max((1 - aim) / 3, _NARROWEST_WINDOW)
        # Where the taper is zero, the values are held at the admissible ones nearest to zero.
        idle = np.clip(0.0, field.lower, field.upper)
        tapered = [
            np.where(field.tapers[:, np.newaxis], end, idle) for end in (field.lower, field.upper)
        ]
        tapered_bound = 0.0  # A lower bound on the miss of the controls that this search can find.
        proved_bound = 0.0  # A lower bound on the miss of all the controls within the bounds.
        slope = _FIRST_SLOPE
        stalls = 0
        last_penalty = self._penalty
        last_miss = 0.0
        best_miss = math.inf
        best_values = None
        for _ in range(_MOST_PENALTIES):
            point = self._newton(min(_RESIDUAL, window))
            penalty = self._penalty
            miss = float(np.linalg.norm(point.final)) / self._radius
            tapered_bound = max(tapered_bound, self._lower_bound(point.multipliers, *tapered))
            proved_bound = max(
                proved_bound, self._lower_bound(point.multipliers, field.lower, field.upper)
            )
            if best_values is None or _is_better(miss, best_miss, aim):
                best_miss = miss
                best_values = point.values
                if miss <= aim:
                    self._success = point.multipliers, penalty

            has_two_misses = miss != 0 and last_miss != 0
            if has_two_misses and penalty != last_penalty:
                slope = math.log(miss / last_miss) / math.log(penalty / last_penalty)
            is_stalled = slope < _STALLED_SLOPE and penalty < _SMALL_PENALTY * self._gramian_norm
            stalls = stalls + 1 if is_stalled else 0

            is_exhausted = penalty <= _LEAST_PENALTY * self._gramian_norm or stalls >= _MOST_STALLS
            is_bound_decisive = tapered_bound > min(enough, _SHARP * miss)
            if miss > aim and (is_bound_decisive or is_exhausted):
                break
            needs_no_control = penalty > _LARGEST_PENALTY * self._gramian_norm or miss == 0
            is_close_enough = miss >= (1 - window) * aim or not closely
            if miss <= aim and (is_close_enough or needs_no_control):
                break

            last_penalty = penalty
            last_miss = miss
            wanted_miss = (1 - window / 2) * aim
            log_step = math.log(wanted_miss / miss) / max(slope, _LEAST_SECANT_SLOPE)
            self._penalty *= math.exp(np.clip(log_step, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP))
        assert best_values is not None
        return self.judged(best_values)._replace(lower_bound=proved_bound)

    def _newton(self, residual: float) -> _Iterate:
        """Minimise the dual cost at the present penalty, by Newton's method with backtracking.

        The gradient is  ε φ − f,  and the Hessian is  ε I + G D G*.  The iteration ends when the
        gradient's norm is at most `residual` times ‖f‖.
        """
        point = self._iterate(self._multipliers)
        penalty = self._penalty
        reachable = self._reachable
        for _ in range(_MOST_STEPS):
            phi = point.multipliers
            gradient = penalty * phi - point.final
            if np.linalg.norm(gradient) <= residual * np.linalg.norm(point.final):
                break
            curvature = self._curvature(point.free, self._lefts)
            along = reachable.T @ gradient
            solved = on_root(self._comm, partial(_shifted_solve, curvature, penalty, along))
            # In the directions that the control cannot change, the Hessian is just ε I.
            step = -reachable @ solved - (gradient - reachable @ along) / penalty
            for _ in range(_MOST_HALVINGS):
                trial = self._iterate(phi + step)
                rise = trial.cost - point.cost + penalty * step @ (phi + step / 2)
                if rise <= _ARMIJO * gradient @ step:
                    break
                step = step / 2
            else:
                break  # Round-off hides any further fall.
            point = trial
        self._multipliers = point.multipliers
        return point

    def _adjoint(self, multipliers: np.ndarray) -> np.ndarray:
        """Return Gᵀφ, which is the derivative of φ·f by the values, indexed by [node, value]."""
        pairs = zip(self._factors, self._response.inputs, strict=True)
        return np.array([multipliers @ left @ right @ inputs for (left, right), inputs in pairs])

    def _iterate(self, multipliers: np.ndarray) -> _Iterate:
        """Return the control, the final state and the dual cost for these multipliers."""
        field = self._field
        slopes = self._adjoint(multipliers)
        wanted = -self._gains * slopes
        values = np.clip(wanted, field.lower, field.upper)
        parts = zip(self._factors, self._response.inputs, values, strict=True)
        moved = sum(left @ (right @ (inputs @ row)) for (left, right), inputs, row in parts)
        free = (field.lower <= wanted) & (wanted <= field.upper) & (field.lower < field.upper)
        costs = np.divide(values**2 / 2, self._gains, np.zeros_like(values), where=self._gains > 0)
        cost = -total(self._comm, costs + slopes * values) - multipliers @ self._free_end
        final = self._free_end + self._comm.allreduce(moved)
        return _Iterate(multipliers, values, free, final, cost)

    def _curvature(self, free: np.ndarray, lefts: list[np.ndarray]) -> np.ndarray:
        """Return G D G*, where the diagonal matrix D selects the `free` values.

        `lefts` are the left factors of G, in the basis in which the result is wanted. Each node
        keeps its Gram matrix from the last call, and updates it for the values that have become
        free or bound since then, unless starting again is cheaper.
        """
        result = np.zeros((len(lefts[0]),) * 2)
        for n in np.flatnonzero(self._field.tapers):
            changed = free[n] != self._in_grams[n]
            if changed.sum() >= free[n].sum():
                self._grams[n][:] = 0.0
                changed = free[n]
            columns = self._factors[n][1] @ self._response.inputs[n][:, changed]
            weights = np.where(free[n], self._gains[n], -self._gains[n])[changed]
            self._grams[n] += (columns * weights) @ columns.T
            result += lefts[n] @ self._grams[n] @ lefts[n].T
        self._in_grams = free
        return self._comm.allreduce(result)

    def _lower_bound(self, multipliers: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
        """Return the lower bound that φ proves for the miss of any control within these bounds."""
        slopes = self._adjoint(multipliers)
        best = np.select([slopes > 0, slopes < 0], [lower, upper], 0.0)
        least = multipliers @ self._free_end + total(self._comm, slopes * best)
        return float(least / np.linalg.norm(multipliers)) / self._radius if least > 0 else 0.0


def _is_better(miss: float, best: float, aim: float) -> bool:
    """Return whether a solution with this `miss` is better than the one with the miss `best`.

    Until `aim` is reached, a smaller miss is better. After that, a larger miss that still reaches
    `aim` is better, because its control has a smaller norm.
    """
    if best > aim:
        return miss < best
    return best < miss <= aim


def _shifted_solve(matrix: np.ndarray, shift: float, load: np.ndarray) -> np.ndarray:
    """Solve  (matrix + shift I) x = load,  with a larger shift if round-off makes it indefinite."""
    while True:
        try:
            factors = scipy.linalg.cho_factor(matrix + shift * np.eye(len(load)))
            return scipy.linalg.cho_solve(factors, load)
        except np.linalg.LinAlgError:
            shift *= 4


def _kernels(response: Response) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return factors L and R for each node, such that a load b there adds L R b to the final state.

    Few modes survive for long, so the factors of the early nodes have a low rank. They are found
    backwards from T, and a pivoted QR factorisation truncates the rank after each piece.
    """
    assert response.parts == 1
    steps = response.steps
    right = response.model.norm
    left = np.eye(len(right))
    least = _NEGLIGIBLE_DECAY * np.linalg.norm(right, 1)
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
