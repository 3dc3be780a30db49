"""Stokes and Navier–Stokes: the fifth mixed form. The paper computes this one."""

from ufl import div, grad, inner

from fdctrl.equations import NavierStokes, Stokes
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Integral, Statement, Symbols


class StokesMixedC0(Statement):
    """α = ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p',   β = ∬ (z + p_t − ∇σ)·λ − a(λ, p) + μ ∇·p

    For Stokes a(λ, p) = ν ∇λ:∇p. For Navier–Stokes it is Oseen's form, about the last iterate.
    """

    name = "mixed-c0"
    equations = (Stokes, NavierStokes)
    spaces = {
        "z": spaces.STATE,
        "p": spaces.C0,
        "sigma": spaces.PRESSURE,
        "lambda": spaces.MULTIPLIER,
        "mu": spaces.PRESSURE,
    }
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        momentum = inner(x.z + x.p_t - grad(x.sigma), test.lam) - self.a(test.lam, x.p)
        return [Integral(momentum + test.mu * div(x.p))]
