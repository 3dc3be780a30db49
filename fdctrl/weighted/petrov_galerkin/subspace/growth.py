"""Growing the basis from residuals, until the solution on it is accurate."""

import math
from typing import NamedTuple

import numpy as np

from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import LinearSolveError
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.weighted.petrov_galerkin.subspace.corrections import Corrections
from fdctrl.weighted.petrov_galerkin.subspace.projected import ProjectedSystem
from fdctrl.weighted.petrov_galerkin.terms import SystemTerms
from fdctrl.weighted.solver_base.diagnostics import ILL_CONDITIONED

# Each enlargement adds this many vectors, or this fraction of the basis if that is more.
_FEWEST_NEW_VECTORS = 110
_GROWTH = 0.25
_DIRECTIONS_IN_A_RESIDUAL = 40  # Roughly how many vectors from one residual are worth adding.
_SMOOTHINGS = 2  # Each of them comes with this many smoothed copies.
_NEARLY_DONE = 4.0  # No copies are needed to cut the error in y(T) by this factor.
_MOST_REFINEMENTS = 10
_SMALL_BASIS = 150
_SHARE_OF_THE_STOP = 0.15
_LARGEST_COMPLETE_BASIS = 300  # One factorisation of this size is quicker than growing a basis.


class Accuracy(NamedTuple):
    """The tolerances at which a solve has converged."""

    error: float  # The estimated error of û and p̂, relative to √(2J).
    change: float  # The last relative change of y − ȳ.
    final_error: float = math.inf  # The estimated error that the basis causes in y(T).
    small_basis_error: float = math.inf  # A tighter `error`, for as long as the basis is small.


class Limits(NamedTuple):
    """The number of enlargements, and the basis size, at which a solve gives up."""

    enlargements: int
    vectors: int


class BasisTooLarge(MemoryError):
    """The basis has reached `Limits.vectors`, and is still not accurate."""


class Growth:
    """Grows `basis` from the `corrections`. `error` is the last error estimate from `enlarge`."""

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
        """Start a solve. The first one seeds the basis, and later ones keep it."""
        self._enlargements = 0
        self.error = 1.0
        self._last = None
        if not len(self.basis) and 0 < self.model.states.freedoms <= _LARGEST_COMPLETE_BASIS:
            self.model.complete()
        elif not len(self.basis):
            self.model.add(self.corrections.seeds(load[np.newaxis]))

    def enlarge(
        self,
        system: ProjectedSystem,
        coefficients: np.ndarray,
        residual: np.ndarray,
        accuracy: Accuracy,
    ) -> bool:
        """Add to the basis, unless it is accurate or complete. Return whether it has grown."""
        basis = self.basis
        corrections = self.corrections
        size = len(basis)
        vectors, traces = corrections(residual)
        inner = basis.novelty(vectors)
        lifts = None if traces is None else basis.novelty(traces, lifts=True)
        directions = basis.leading(inner, _DIRECTIONS_IN_A_RESIDUAL)
        norm = math.sqrt(2 * system.cost(coefficients))

        # The corrections assume a control that can act on every mode. With a few actuators and a
        # late stop they overstate the error a hundredfold, so the last change also bounds it.
        last_change = math.inf
        if self._has_actuators and self._last is not None:
            last_change = math.sqrt(2 * system.cost(coefficients - basis.padded(self._last)))
        # On a grown basis, a few more vectors are enough to show whether a new answer has settled.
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
            error = max(error, system.error_along(directions, residual))
            self.error = min(error, last_change) / norm
        progress.report(f"{size} vectors leave an error of {self.error:.0e}", always=True)
        if miss <= 1 and self.error <= accuracy.error:
            return False

        count = self._allowance()
        if is_trial:
            count = min(count, _DIRECTIONS_IN_A_RESIDUAL)
        if lifts:
            # Add each lift whose singular value exceeds the least interior one, and at least one.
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
        allowed = max(allowed, _SHARE_OF_THE_STOP * system.state_after_the_stop(coefficients))
        return error / allowed if allowed > 0 and not math.isnan(error) else math.inf

    def _allowance(self) -> int:
        """Count one enlargement and return how many vectors it may add. Raise at the `Limits`."""
        size = len(self.basis)
        self._enlargements = self._enlargements + 1
        if size >= self._limits.vectors:
            raise BasisTooLarge(
                f"the basis has reached its limit of {size:,} vectors, and still leaves a relative "
                f"error of {self.error:.0e}"
            )
        if self._enlargements > self._limits.enlargements:
            raise LinearSolveError(
                f"the space-time solve failed: after {self._limits.enlargements} enlargements of "
                f"its basis the relative error is still {self.error:.1e}. {ILL_CONDITIONED}"
            )
        return min(max(_FEWEST_NEW_VECTORS, int(_GROWTH * size)), self._limits.vectors - size)

    def _with_smoothed(self, directions: np.ndarray, sizes: np.ndarray, copies: int) -> np.ndarray:
        """Return the directions and smoothed copies of them, each times its singular value."""
        blocks = [directions]
        for _ in range(copies):
            blocks.append(self.model.smoothed(blocks[-1]))
        return np.vstack([sizes[: len(directions), np.newaxis] * block for block in blocks])


def solve_linear(
    system: ProjectedSystem, growth: Growth, load: np.ndarray, accuracy: Accuracy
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
            if system.relative_change(step, coefficients) <= accuracy.change:
                return coefficients
            refinements += 1
        del residual  # Free this large array before the next residual is formed.
        residual = system.less_load(system.apply(basis.expand(coefficients)), load)
        growing = growing and growth.enlarge(system, coefficients, residual, accuracy)
    raise LinearSolveError(
        f"the space-time solve is inaccurate: on its basis of {len(basis)} vectors, round-off "
        f"keeps it from settling. {ILL_CONDITIONED}"
    )
