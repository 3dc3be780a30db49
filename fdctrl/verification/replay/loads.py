"""A source that changes in time, as a combination of a few loads that do not."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.linalg
from ufl.classes import Expr

from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.expressions import depends_on, uniform_value
from fdctrl.numerics.fem.time_factors import time_factors

_INDEPENDENT = 1e-10  # A factor counts if more than this share of it is no mixture of the others.


class SourceTerms(NamedTuple):
    """The source at the nth of some times is  `first` + `weights`[n] `changes`."""

    first: np.ndarray
    weights: np.ndarray
    changes: np.ndarray


def source_terms(system: System, times: np.ndarray) -> SourceTerms | None:
    """Return the system's source at these times, or None if its variables do not separate.

    If  f = Σ gₖ(t) fₖ(x),  the sources at a few times span all the others. A pivoted QR
    factorisation of the gₖ chooses those times, so only they need an assembly.
    """
    time = system.problem.time
    factors = time_factors(system.source_integrand(fd.TestFunction(system.states.V)), time)
    if factors is None:
        return None
    values = np.array([_values(factor, time, times) for factor in factors])
    if not np.isfinite(values).all():
        return None
    rises = values - values[:, :1]
    sizes = abs(rises).max(axis=1)
    rises = rises[sizes > 0] / sizes[sizes > 0, np.newaxis]
    first = system.source(times[0])
    if not len(rises):
        return SourceTerms(first, np.empty((len(times), 0)), np.empty((0, len(first))))
    triangle, order = scipy.linalg.qr(rises, mode="r", pivoting=True)
    rank = np.count_nonzero(abs(triangle.diagonal()) > _INDEPENDENT * abs(triangle[0, 0]))
    chosen = system.comm.bcast(order[:rank])
    weights = np.linalg.lstsq(rises[:, chosen], rises)[0].T
    return SourceTerms(first, weights, np.array([system.source(t) for t in times[chosen]]) - first)


def _values(factor: Expr, time: Expr, times: np.ndarray) -> np.ndarray:
    if not depends_on(factor, time):
        return np.zeros(len(times))
    try:
        return np.array([uniform_value(factor, {time: each}) for each in times.tolist()])
    except (ArithmeticError, ValueError, TypeError):
        # UFL evaluates both branches of a condition, of which the unused one may be undefined.
        return np.full(len(times), np.nan)
