"""The discrete inf-sup constant of the C0 forms, in the paper's weighted norms.

With ρ_i = τ^{3/2−i} ρ, these are  ‖z‖² = ∬ ρ⁻²|z|²,  ‖λ‖² = ∬ ρ₂²|λ|² + ρ₁²|∇λ|²  and
‖p‖² = ∬ ρ₂⁻²|p_t|² + ρ₁⁻²|∇p|² + ρ₀⁻²|p|².  The pressures have no norm: they act as the
constraints that p and λ be discretely divergence-free.

The constant falls because of a λ with the frequency 1/Δt in time and the wavenumber 1/√Δt in space.
Its gradient makes ‖λ‖ large, but for a p of norm 1, the form β is only as large as the L² norm of
λ.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse.linalg
from ufl import grad, inner
from ufl.classes import Expr

import fdctrl
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.sparse_solver import SparseSolver
from fdctrl.weighted.paper.paper_solver import PaperSolver
from fdctrl.weighted.paper.statement import Integral, Statement, Symbols
from verification.cases.flows import stokes_brief
from verification.cases.heat import CASES
from verification.tools.tables import write_table

# The study uses equal layers, so that there is one Δt. With this early stop, which is a fraction
# of T, a few such layers are enough to resolve the weights.
STOP = 0.5


def _norm_terms(form: Statement, x: Symbols) -> list[tuple[Expr, int, float]]:
    """Return the terms (f, i, j) of the norms, each of which stands for ∬ |ρ^i τ^j f|².

    The last two terms make up the norm of λ, and the others that of z and p.
    """
    if not form.scaled:
        primal = [(x.z, -1, 0), (x.p_t, -1, 0.5), (grad(x.p), -1, -0.5), (x.p, -1, -1.5)]
        return [*primal, (x.lam, 1, -0.5), (grad(x.lam), 1, 0.5)]
    slope = 0 * grad(x.p) if form.grad_phi is None else form.grad_phi
    p_t = x.p_t + (form.chi / form.tau**2 - 1.5 / form.tau) * x.p
    primal = [(x.z, 0, 0), (p_t, 0, 2), (grad(x.p) + x.p * slope, 0, 1), (x.p, 0, 0)]
    return [*primal, (x.lam, 0, -0.5), (grad(x.lam) - x.lam * slope, 0, 0.5)]


def inf_sup(
    problem: fdctrl.ControlProblem, layers: int, end: float = STOP, **options: Any
) -> float:
    """Return the least β with  B X⁻¹ Bᵀ λ = β² Λ λ,  where X and Λ are the norms' matrices.

    `end` is the stop as a fraction of T, and the `options` go to `ControlSolver`.
    """
    if problem.mesh.comm.size > 1:
        raise ValueError("the inf-sup study runs on one rank")
    nodes = np.linspace(0, end * problem.final_time, layers + 1)
    discretisation = fdctrl.ControlSolver(problem, layers=nodes, **options)._solver
    assert isinstance(discretisation, PaperSolver)
    system = discretisation.system
    form = system.statement
    trial = system.assembler.trial
    test = system.assembler.test
    norms = [
        Integral(inner(u, w), 2 * rho, 2 * tau)
        for (u, rho, tau), (w, *_) in zip(
            *(_norm_terms(form, x) for x in (trial, test)), strict=True
        )
    ]
    matrix = system.equilibrated(norms[:-2], form.beta(trial, test))
    saddle = SparseSolver(matrix, np.empty(0, dtype=int), "mumps")
    lambda_norm = system.equilibrated(norms[-2:], [])

    def inverse_iteration(values: np.ndarray) -> np.ndarray:
        return saddle.solve(multiply(lambda_norm, values.reshape(1, -1)))[0]

    size = lambda_norm.getSize()[0]
    operator = scipy.sparse.linalg.LinearOperator((size, size), inverse_iteration, dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    (largest,) = scipy.sparse.linalg.eigs(operator, 1, v0=start, tol=1e-3)[0]
    return float(abs(largest) ** -0.5)


def _heat() -> Iterator[dict[str, object]]:
    case = CASES["heat1d"]
    weights = fdctrl.CarlemanWeights(0.5)
    discontinuous = {"z": "DG", "lambda": "DG"}
    forms: dict[str, dict[str, Any]] = {
        "`mixed-c0`": {"formulation": "mixed-c0"},
        "the same, z and λ `DG` in time": {
            "formulation": "mixed-c0",
            "time_element": discontinuous,
        },
        "`rescaled`": {"formulation": "rescaled"},
        "the same, up to T": {"formulation": "rescaled", "end": 1.0},
    }
    sizes = [(10, 10), (20, 20), (40, 40), (80, 80), (80, 10), (10, 80), (10, 320)]
    for cells, layers in sizes:
        yield {"cells": cells, "layers": layers} | {
            name: f"{inf_sup(case.problem(cells), layers, weights=weights, **options):.2e}"
            for name, options in forms.items()
        }


def _stokes() -> Iterator[dict[str, object]]:
    for cells, layers in (2, 4), (4, 8), (8, 16), (8, 4):
        problem = stokes_brief(cells)
        yield {"cells": f"{cells}²", "layers": layers} | {
            f"`{name}`": f"{inf_sup(problem, layers, formulation=name):.2e}"
            for name in ("mixed-c0", "solenoidal-c0")
        }


def run(output: Path) -> None:
    write_table(output / "inf_sup_heat.md", _heat())
    write_table(output / "inf_sup_stokes.md", _stokes())
