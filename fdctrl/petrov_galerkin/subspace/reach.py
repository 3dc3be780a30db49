"""The Hautus test, for a slow mode of the equation that no actuator reaches."""

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from fdctrl.algebra.basis import Basis
from fdctrl.petrov_galerkin.subspace.corrections import Corrections
from fdctrl.petrov_galerkin.terms import SystemTerms

_RANDOM_STATES, _SMOOTHINGS = 24, 8
_LEAST_REACH = 1e-3


def unreached_rate(terms: SystemTerms, corrections: Corrections, fastest: float) -> float | None:
    """Return the decay rate of the slowest mode that the control misses, if it is below `fastest`.

    With the operator A and the control's inner product B Bᵀ, a mode of eigenvalue λ is missed if
    the rows of [T (A − λ), B] are dependent. That also finds two modes of nearly the same λ that
    the control cannot tell apart. The test is made on a Krylov space of the adjoint operator.
    """
    basis, T = Basis(terms.mass, None), terms.domain.final_time
    vectors = corrections.random_states(_RANDOM_STATES)
    for _ in range(_SMOOTHINGS):
        novelty = basis.novelty(corrections.smoothed(vectors, adjoint=True))
        vectors = corrections.divergence_free(basis.leading(novelty, _RANDOM_STATES))
        if not len(vectors):
            break
        basis.append(vectors)
    operator = T * basis.projected(terms.stiffness, terms.stiffness.transpose(PETSc.Mat()))
    product = terms.adjoint_costs[-1].space
    squares, directions = np.linalg.eigh(basis.projected(product, product))
    inputs = directions * np.sqrt(np.maximum(squares, 0) / max(squares[-1], np.finfo(float).tiny))
    inputs = inputs[:, squares > _LEAST_REACH**2 * squares[-1] / 100]
    values = np.sort_complex(scipy.linalg.eigvals(operator))
    missed = (
        float(value.real / T)
        for value in values[(values.real < fastest * T) & (values.imag >= 0)]
        if scipy.linalg.svdvals(np.hstack([operator - value * np.eye(len(basis)), inputs]))[-1]
        < _LEAST_REACH
    )
    rate: float | None = basis.comm.bcast(next(missed, None))
    return rate
