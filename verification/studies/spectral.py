"""Lower bounds on the cost of the cases with uniform weights, with no mesh and no Firedrake.

The cost is the greatest value of  ∫ u0 p(0) − ½ ∬ ρ⁻²|L*p|² − ½ ∬_ω ρ0⁻²|p|² − ½ ∫ ρ0⁻²|p(T*)|²,
so every space of p gives a lower bound. This one has sines in space and quartics in time.
"""

import math
from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from verification.cases.heat import CASES, Case
from verification.tools.tables import write_table

_CHI, _DEGREE = 2.0, 4


def lower_bound(case: Case, sines: int, layers: int) -> float:
    """For the first mode as the initial state, with `sines` modes in each direction."""
    wavenumbers = np.pi * np.arange(1, sines + 1)
    points, weights = legendre.leggauss(4 * sines + 20)
    in_region = math.sqrt(2) * np.sin(np.outer(wavenumbers, 0.4 + 0.2 * points))
    grams: list[np.ndarray] = [0.2 * (in_region * weights) @ in_region.T] * case.dimension
    gram = reduce(np.kron, grams)
    laplacian = reduce(np.add.outer, [wavenumbers**2] * case.dimension).ravel()
    rates = case.diffusivity * laplacian + case.potential
    size, modes = len(rates), np.arange(len(rates))

    points, weights = legendre.leggauss(2 * _DEGREE)
    nodes = -np.cos(np.linspace(0, np.pi, _DEGREE + 1))
    lagrange = np.linalg.inv(legendre.legvander(nodes, _DEGREE))
    values = legendre.legval(points, lagrange).T
    slopes = legendre.legval(points, legendre.legder(lagrange)).T

    # Eliminate p̂ = p/ρ0 layer by layer from the stop, leaving a quadratic form in p̂(0).
    taus = np.geomspace(1 / (1 + math.log(1e16) / _CHI), 1, layers + 1)
    remaining = np.eye(size)
    for late, early in zip(taus[:-1], taus[1:], strict=True):
        half = (early - late) / 2
        tau = (early - half * (1 + points))[:, np.newaxis]
        decay = rates[:, np.newaxis, np.newaxis] - _CHI / tau**2 + 1.5 / tau
        state = tau**1.5 * (decay * values - slopes / half)
        block = np.kron(half * (values.T * weights) @ values, gram)
        by_mode = block.reshape(_DEGREE + 1, size, _DEGREE + 1, size)
        by_mode[:, modes, :, modes] += np.einsum("mqi,q,mqj->mij", state, half * weights, state)
        block[-size:, -size:] += remaining
        factor = scipy.linalg.cholesky(block[size:, size:], lower=True)
        coupling = scipy.linalg.solve_triangular(factor, block[size:, :size], lower=True)
        remaining = block[:size, :size] - coupling.T @ coupling
    load = math.exp(_CHI) * 0.5 ** (case.dimension / 2) * (modes == 0)
    return float(load @ np.linalg.solve(remaining, load) / 2)


def _rows() -> Iterator[dict[str, object]]:
    for name in ("heat1d_uniform", "heat2d_slow"):
        for sines, layers in ((8, 30), (16, 30), (24, 60)):
            yield {
                "case": f"`{name}`",
                "sines": sines,
                "layers": layers,
                "lower bound": f"{lower_bound(CASES[name], sines, layers):.2f}",
                "reference": CASES[name].reference.cost,
            }


def run(output: Path) -> None:
    write_table(output / "spectral.md", _rows())
