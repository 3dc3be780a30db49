"""The baseline's control for a linear equation with a steady operator, from its dual problem.

Write u = y − ȳ, and let L map a control to the u(T) that it produces from rest. The minimiser is
v = −L*φ, where  (ε + L L*) φ = u_free(T).  This equation is solved by a minimal residual method.
The preconditioner is the same equation on a small basis, which grows from the states and adjoint
states of each iteration.
"""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fdctrl.dynamics.stepping.linear import LinearStep
from fdctrl.dynamics.stepping.schedule import schedule
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.basis import orthogonalised
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import IterationError
from fdctrl.numerics.support.parallel import total
from fdctrl.problem.actuation.stepwise import StepwiseControls
from fdctrl.verification.baseline.gramian import ReducedGramian
from fdctrl.verification.baseline.minimisation import RELATIVE_ERROR

_MOST_ITERATIONS = 100
# The iteration has stalled if so many iterations leave more than this share of the residual.
_STALL_ITERATIONS = 10
_STALL_SHARE = 0.9
_GAP_MARGIN = 0.8  # The iteration aims at this share of the duality gap that would be accepted.
# The basis learns from up to so many steps counted from each end of a run. They are spaced
# geometrically, because the states change fastest at the ends.
_SNAPSHOTS = 40


class DualSolution(NamedTuple):
    """A control v = −L*φ, where φ solves the dual equation up to a residual r = u(T) − εφ."""

    values: np.ndarray
    multiplier: np.ndarray  # φ, which is u(T)/ε at the exact minimiser.
    iterations: int  # Each iteration takes an adjoint run and a forward run.
    weighted_distance: float  # ‖u(T)‖/√ε.
    gap: float  # The square root of twice the duality gap: ‖r‖/√ε, and the round-off in L*φ.

    def error(self, terminal_penalty: float) -> float:
        """Return a bound on the distance from the minimiser, given another run's ‖u(T)‖²/(2ε).

        The cost's Hessian is at least the identity, so `gap` is such a bound. Any difference
        between the two runs is added to it. The cost's gradient would give a bound too, but it
        magnifies the round-off in u(T) by 1/ε, and the gap does so only by 1/√ε.
        """
        return self.gap + abs(math.sqrt(2 * max(terminal_penalty, 0)) - self.weighted_distance)


class DualProblem:
    """The dual equation. Its basis and directions are kept, so a second penalty costs little."""

    def __init__(
        self, system: DeviationSystem, controls: StepwiseControls, error: float | None = None
    ) -> None:
        """`error` is the relative error that is accepted in the control, if not the usual one."""
        self._error = error
        self._system = system
        self._controls = controls
        plan = schedule(system.problem.final_time, len(controls.times) - 1)
        self._plan = plan
        self._step = LinearStep(system, plan[0])
        self._gramian = ReducedGramian(system, controls, plan)
        counts = np.unique(np.geomspace(1, len(plan), _SNAPSHOTS).round().astype(int))
        self._snapshot_steps = set(counts - 1) | set(len(plan) - counts)
        self._initial = system.initial()
        self._free_end = self._final_state(controls.zero())
        self._directions: list[np.ndarray] = []  # The search directions for φ.
        self._responses: list[np.ndarray] = []  # L L* times each direction.
        self._snapshots: list[np.ndarray] = []  # The last iteration's adjoint states and states.

    @property
    def free_distance(self) -> float:
        return self._system.size(self._free_end)

    @property
    def accuracy(self) -> float:
        """The bound on the control's relative error at which a solve is accepted.

        With an incomplete basis, a solve is accepted once the cost is within 1% of its minimum.
        The rest of the bound then comes from many rough modes, which hardly change the control.
        """
        if self._error is not None:
            return self._error
        return RELATIVE_ERROR if self._gramian.complete else math.sqrt(RELATIVE_ERROR)

    def function(self, state: np.ndarray) -> fd.Function:
        return self._system.states.function(state, "multiplier")

    def solve(self, penalty: float) -> DualSolution:
        """Iterate until the duality gap bounds the control's relative error by `accuracy`.

        φ grows as 1/√ε, and so does the round-off in L*φ. Iterative refinement removes its effect
        on u(T): each further pass adds a small control, for the residual of an actual run.
        """
        first = len(self._directions)
        values = self._controls.zero()
        multiplier = np.zeros_like(self._free_end)
        residual = self._free_end
        norm = 0.0
        gap = math.inf
        while True:
            correction, has_converged = self._iterated(penalty, residual, norm)
            multiplier += correction
            values += self._backward(-correction)[0]
            end = self._final_state(values)
            residual = end - penalty * multiplier
            earlier_gap = gap
            round_off = np.finfo(float).eps * self._gramian.gain * self._system.size(multiplier)
            gap = math.hypot(self._system.size(residual) / math.sqrt(penalty), round_off)
            norm = self._controls.norm(values)
            needs_more = gap > self.accuracy * norm
            if not (needs_more and has_converged and gap < earlier_gap / 2):
                break
        if needs_more and self._gramian.is_round_off(penalty):
            # Conjugate gradients on the tape suffer more from round-off, and so could not help.
            raise IterationError("round-off stopped the baseline: raise the penalty")
        distance = self._system.size(end) / math.sqrt(penalty)
        return DualSolution(values, multiplier, len(self._directions) - first, distance, gap)

    def _iterated(self, penalty: float, load: np.ndarray, norm: float) -> tuple[np.ndarray, bool]:
        """Return the φ with  (ε + L L*) φ ≈ load,  and whether the iteration has converged.

        `norm` is that of the control which L*φ corrects, or 0 if there is none yet.
        """
        gaps = []
        system = self._system
        while True:
            multiplier, residual = self._least_residual(penalty, load)
            gaps.append(system.size(residual) / math.sqrt(penalty))
            progress.report(f"iteration {len(gaps)}, residual {gaps[-1]:.1e}")
            # ‖L*φ‖² = ⟨φ, L L* φ⟩, which needs no run.
            response = load - residual - penalty * multiplier
            weighted = multiply(system.norm, response[np.newaxis])
            squared_norm = norm**2 or total(system.comm, weighted * multiplier)
            squared_aim = _GAP_MARGIN * self.accuracy**2 * squared_norm
            needs_more = gaps[-1] ** 2 > squared_aim
            is_too_slow = needs_more and _expected_gap(gaps) ** 2 > squared_aim
            if is_too_slow and self._gramian.can_be_completed:
                # A tiny penalty involves nearly all the modes, which the basis would learn slowly.
                self._gramian.make_complete()
                gaps = gaps[-1:]
            if not needs_more or _has_stalled(gaps) or len(gaps) > _MOST_ITERATIONS:
                return multiplier, not needs_more
            self._gramian.learn(residual[np.newaxis], *self._snapshots)
            direction = self._gramian.solve(penalty, residual)
            control, adjoints = self._backward(direction)
            states = self._forward(np.zeros_like(direction), control)
            self._directions.append(direction)
            self._responses.append(states[-1])
            self._snapshots = [adjoints, states]

    def _least_residual(self, penalty: float, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the combination φ of the directions whose residual is least, and that residual."""
        system = self._system
        # A row holds a φ and its image under ε + L L*. Gram–Schmidt makes the images orthonormal.
        pairs = np.empty((0, 2, len(self._free_end)))

        def shares_in(pair: np.ndarray) -> np.ndarray:
            return dots(system.comm, multiply(system.norm, pair[1:]), pairs[:, 1])[0]

        def remainder(*pair: np.ndarray) -> np.ndarray:
            return orthogonalised(np.array(pair), pairs, shares_in)[0]

        for direction, response in zip(self._directions, self._responses, strict=True):
            pair = remainder(direction, response + penalty * direction)
            pairs = np.concatenate([pairs, [pair / (system.size(pair[1]) or 1.0)]])
        # Subtracting the image of φ from the load also subtracts φ from zero.
        minus_multiplier, residual = remainder(0 * load, load)
        return -minus_multiplier, residual

    def _final_state(self, values: np.ndarray) -> np.ndarray:
        """Return the u(T) that this control leaves."""
        return self._forward(self._initial, values, with_source=True)[-1]

    def _forward(
        self, state: np.ndarray, values: np.ndarray, with_source: bool = False
    ) -> np.ndarray:
        """Return the snapshots of a controlled run from `state`, of which the last is u(T)."""
        controls = self._controls.to_vectors(values)
        kept = []
        for n, step in enumerate(self._plan):
            source = self._system.source(step.time) if with_source else 0.0
            state = self._step.forward(step, state, controls[step.interval], source)
            if n in self._snapshot_steps:
                kept.append(state * ~self._system.states.is_pressure)
        return np.array(kept)

    def _backward(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return L* times the state `final`, and the snapshots of that adjoint run."""
        (later,) = multiply(self._system.norm, final[np.newaxis])
        kept = []
        rows = self._controls.to_vectors(self._controls.zero())
        for n, step in reversed(list(enumerate(self._plan))):
            later, by_control, adjoint = self._step.backward(step, later)
            rows[step.interval] += by_control
            if n in self._snapshot_steps:
                kept.append(adjoint)
        return self._controls.riesz(self._controls.from_vectors(rows)), np.array(kept)


def _has_stalled(gaps: list[float]) -> bool:
    return len(gaps) > _STALL_ITERATIONS and gaps[-1] > _STALL_SHARE * gaps[-_STALL_ITERATIONS]


def _expected_gap(gaps: list[float]) -> float:
    """Return the gap after the last iteration allowed, at the recent rate, or 0 if it is early."""
    if len(gaps) <= _STALL_ITERATIONS:
        return 0.0
    share = gaps[-1] / gaps[-1 - _STALL_ITERATIONS]
    return gaps[-1] * share ** ((_MOST_ITERATIONS - len(gaps)) / _STALL_ITERATIONS)
