"""The linear solve: solve on the basis, take the residual on the mesh, and enlarge the basis."""

import firedrake as fd
import numpy as np

from fdctrl.solvers.diagnostics import ILL_CONDITIONED
from fdctrl.solvers.subspace.growth import Accuracy, Growth
from fdctrl.solvers.subspace.system import ProjectedSystem

_MOST_REFINEMENTS = 10


def solve_linear(
    system: ProjectedSystem, growth: Growth, load: np.ndarray, accuracy: Accuracy
) -> np.ndarray:
    """The coefficients of û and p̂, for this load at t = 0.

    Each solve on the basis is for a correction. So its round-off, which the elimination of û
    magnifies, is removed by the next one.
    """
    basis = growth.basis
    growth.begin(load)
    coefficients = np.zeros((system.terms.rule.size, len(basis)))
    residual = system.less_load(np.zeros((len(coefficients), len(load))), load)
    growing, refinements = True, 0
    while refinements < _MOST_REFINEMENTS:
        step = system.solve(basis.restrict(residual))
        coefficients = basis.padded(coefficients) - step
        if not growing:
            if system.relative_change(step, coefficients) <= accuracy.change:
                return coefficients
            refinements += 1
        del residual  # It is large, and so is the next.
        residual = system.less_load(system.apply(basis.expand(coefficients)), load)
        growing = growing and growth.enlarge(residual, system.cost(coefficients), accuracy)
    raise fd.ConvergenceError(
        f"the space-time solve is inaccurate: on its basis of {len(basis)} vectors, round-off "
        f"keeps it from settling. {ILL_CONDITIONED}"
    )
