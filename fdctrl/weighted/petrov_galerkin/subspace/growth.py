"""Growing the basis from residuals, until the solution on it is accurate.

The part of the corrections that lies outside the basis estimates the error. That estimate overlooks
stiff modes that long layers leave undamped, so a solve on the part's leading singular vectors
checks it. Unless both estimates are small, those vectors join the basis, with smoothed copies. With
a few actuators the estimates can be far too large, so the loop also stops if an enlargement barely
changes the solution.
"""

import math
from typing import NamedTuple

import numpy as np

from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.weighted.petrov_galerkin.subspace.corrections import Corrections
from fdctrl.weighted.petrov_galerkin.subspace.projected import ProjectedSystem
from fdctrl.weighted.petrov_galerkin.terms import SystemTerms
from fdctrl.weighted.solver_base.diagnostics import IllConditioned

_NEW_VECTORS = 110  # An enlargement may add this many vectors.
_NEW_FRACTION = 0.25  # It may instead add this fraction of the basis, if that is more.
_DIRECTIONS_IN_A_RESIDUAL = 40  # Roughly this many vectors from one residual are worth adding.
_SMOOTHINGS = 2  # Each of those vectors comes with this many smoothed copies.
_NEARLY_DONE = 4.0  # If the miss in y(T) is at most this, an enlargement needs no smoothed copies.
_MOST_REFINEMENTS = 10  # This limits the steps of iterative refinement on the final basis.
# A tiny cell or capacity leaves round-off in every residual. The last refinement may therefore
# still change y − ȳ by this relative amount.
_LARGEST_ROUND_OFF = 1e-5
_SMALL_BASIS = 150  # A basis with fewer vectors is cheap to enlarge.
_SHARE_OF_THE_STOP = 0.15  # The basis may always cause this fraction of the stop's error in y(T).
# Up to this many unknowns in space, one solve on the whole space is quicker than growing a basis.
_LARGEST_COMPLETE_BASIS = 300
# A complete basis mixes the fastest modes with the slow ones. Their round-off then swamps the slow
# ones, if they decay by more than this many e-folds within T. A grown basis leaves them out.
_MOST_E_FOLDS_OF_A_COMPLETE_BASIS = 1e12


class Accuracy(NamedTuple):
    """The tolerances at which a solve has converged."""

    error: float  # The estimated relative error of û and p̂, in the norm √(2J) of the cost.
    change: float  # The last relative change of y − ȳ.
    final_error: float = math.inf  # The estimated error that the basis causes in y(T).
    # While the basis is small, the estimate from the corrections alone must also be below this.
    small_basis_error: float = math.inf


class Limits(NamedTuple):
    """The number of enlargements, and the basis size, at which a solve gives up."""

    enlargements: int
    vectors: int


class BasisTooLarge(MemoryError):
    """The basis has reached `Limits.vectors`, and is still not accurate."""


class BasisGrowth:
    """Estimates the error of a solution on the basis, and enlarges the basis if that is needed.

    Attributes:
        error: the last estimate of the relative error, as `Accuracy.error` defines it.
    """

    def __init__(self, terms: SystemTerms, model: ReducedModel, limits: Limits) -> None:
        self._limits = limits
        self._enlargements = 0
        self.error = 1.0
        self.corrections = Corrections(terms, model)
        self.model = model
        self.basis = model.basis
        self._has_actuators = bool(terms.problem.span.shapes)
        self._last: np.ndarray | None = None  # The coefficients before the last enlargement.

    def begin(self, load: np.ndarray) -> None:
        """Start a solve. The first solve fills the empty basis, and later solves keep the basis."""
        self._enlargements = 0
        self.error = 1.0
        self._last = None
        if len(self.basis):
            return
        if 0 < self.model.states.freedoms <= _LARGEST_COMPLETE_BASIS and not self._is_too_stiff():
            self.model.complete()
        else:
            self.model.add(self.corrections.seeds(load[np.newaxis]))

    def _is_too_stiff(self) -> bool:
        """Whether a tiny cell or capacity makes some node too fast for a complete basis."""
        system = self.model.system
        stiffness = abs(self.model.operator.getDiagonal().array)
        capacity = system.inner_capacity.getDiagonal().array
        fastest = _MOST_E_FOLDS_OF_A_COMPLETE_BASIS / system.problem.final_time
        return anywhere(system.comm, stiffness > fastest * capacity)

    def enlarge(
        self,
        system: ProjectedSystem,
        coefficients: np.ndarray,
        residual: np.ndarray,
        accuracy: Accuracy,
    ) -> bool:
        """Add to the basis, unless it is accurate or complete. Return whether it has grown.

        `coefficients` solve the system on the present basis, and leave `residual` on the mesh.
        """
        basis = self.basis
        corrections = self.corrections
        size = len(basis)
        vectors, traces, pressures = corrections(residual)
        inner = basis.novelty(vectors)
        lifts = None if traces is None else basis.novelty(traces, lifts=True)
        directions = basis.leading(inner, _DIRECTIONS_IN_A_RESIDUAL)
        norm = math.sqrt(2 * system.cost(coefficients))

        # The corrections assume a control that can act on every mode. With a few actuators and a
        # late stop they overstate the error a hundredfold, so the last change caps the estimate.
        last_change = math.inf
        if self._has_actuators and self._last is not None:
            last_change = math.sqrt(2 * system.cost(coefficients - basis.padded(self._last)))
        # A new solve has no last change yet. On a large basis, a few more vectors suffice for one.
        is_trial = self._has_actuators and self._last is None and size >= _SMALL_BASIS
        self._last = coefficients

        error = math.hypot(inner.norm, lifts.norm if lifts else 0.0)
        self.error = min(error, last_change) / norm
        allowed = accuracy.error
        if size < _SMALL_BASIS:
            allowed = min(allowed, accuracy.small_basis_error)
        miss = math.inf
        if self.error <= allowed:
            miss = self._final_miss(system, coefficients, residual, accuracy.final_error)
        if miss <= 1:
            # The corrections treat each layer alone. They overlook the stiff modes that the scheme
            # carries undamped to the stop, so confirm the estimate with the exact scheme in time.
            balanced = corrections.less_pressure(residual, pressures)
            error = max(error, system.error_along(directions, balanced))
            self.error = min(error, last_change) / norm
        progress.report(f"{size} vectors leave an error of {self.error:.0e}", always=True)
        if miss <= 1 and self.error <= accuracy.error:
            return False

        count = self._allowance()
        if is_trial:
            count = min(count, _DIRECTIONS_IN_A_RESIDUAL)
        if lifts:
            # Add the first lift, and each lift that outweighs the last interior direction.
            most = min(count, _DIRECTIONS_IN_A_RESIDUAL)
            least = inner.sizes[most - 1] if len(inner.sizes) >= most else 0.0
            traces = basis.leading(lifts, int(sum(lifts.sizes[1:most] > least)) + 1)
        is_nearly_done = 1 < miss <= _NEARLY_DONE
        copies = 0 if is_nearly_done else _SMOOTHINGS
        self.model.add(self._with_smoothed(directions, inner.sizes, copies), count)
        if traces is not None and len(traces):
            basis.append(corrections.lifted(traces), lifts=True)
        return len(basis) > size

    def _final_miss(
        self,
        system: ProjectedSystem,
        coefficients: np.ndarray,
        residual: np.ndarray,
        allowed: float,
    ) -> float:
        """Return the error that the basis causes in y(T), as a multiple of the error allowed.

        Any error below `allowed` counts as 0. If the early stop causes a far larger error in y(T),
        a more accurate basis would be wasted, so a share of the stop's error is allowed instead.
        """
        if allowed == math.inf:
            return 0.0
        error = self.corrections.final_error(residual)
        if error <= allowed:
            return 0.0
        allowed = max(allowed, _SHARE_OF_THE_STOP * system.stop_error(coefficients))
        return error / allowed if allowed > 0 and not math.isnan(error) else math.inf

    def _allowance(self) -> int:
        """Count one enlargement and return how many vectors it may add. Raise at the `Limits`."""
        size = len(self.basis)
        self._enlargements += 1
        if size >= self._limits.vectors:
            raise BasisTooLarge(
                f"the basis has reached its limit of {size:,} vectors, and still leaves a relative "
                f"error of {self.error:.0e}"
            )
        if self._enlargements > self._limits.enlargements:
            raise IllConditioned.shown_by(
                f"the space-time solve failed: after {self._limits.enlargements} enlargements of "
                f"its basis the relative error is still {self.error:.1e}"
            )
        return min(max(_NEW_VECTORS, int(_NEW_FRACTION * size)), self._limits.vectors - size)

    def _with_smoothed(self, directions: np.ndarray, sizes: np.ndarray, copies: int) -> np.ndarray:
        """Return the directions and smoothed copies of them, each times its singular value."""
        blocks = [directions]
        for _ in range(copies):
            blocks.append(self.model.smoothed(blocks[-1]))
        return np.vstack([sizes[: len(directions), np.newaxis] * block for block in blocks])


def solve_linear(
    system: ProjectedSystem, growth: BasisGrowth, load: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """Return the coefficients of û and p̂ for this load at t = 0, growing the basis as needed.

    This is iterative refinement: each solve on the basis yields a correction, and so removes the
    previous solve's round-off, which the elimination of û magnifies.
    """
    basis = growth.basis
    growth.begin(load)
    coefficients = np.zeros((system.terms.rule.size, len(basis)))
    residual = system.less_load(np.zeros((len(coefficients), len(load))), load)
    growing = True
    refinements = 0
    while refinements < _MOST_REFINEMENTS:
        step = system.solve(basis.restrict(residual))
        coefficients = basis.padded(coefficients) - step
        if not growing:
            refinements += 1
            allowed = accuracy.change
            if refinements == _MOST_REFINEMENTS:
                allowed = max(allowed, min(accuracy.error, _LARGEST_ROUND_OFF))
            if system.relative_change(step, coefficients) <= allowed:
                return coefficients
        del residual  # Free this large array before the next residual is formed.
        residual = system.less_load(system.apply(basis.expand(coefficients)), load)
        growing = growing and growth.enlarge(system, coefficients, residual, accuracy)
    raise IllConditioned.shown_by(
        f"the space-time solve is inaccurate: on its basis of {len(basis)} vectors, round-off "
        "keeps it from settling"
    )
