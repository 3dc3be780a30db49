"""Stokes: the fourth mixed form, integrated by parts in space, on divergence-free fields."""

from ufl import grad, inner

from fdctrl.equations import Stokes
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Integral, Statement, Symbols


class StokesSolenoidalC0(Statement):
    """α = ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p',   β = ∬ (z + p_t − ∇σ)·λ − ν ∇p:∇λ"""

    name = "solenoidal-c0"
    equations = (Stokes,)
    spaces = {
        "z": spaces.STATE.lowered(1, "DG"),
        "p": spaces.SOLENOIDAL_C0,
        "sigma": spaces.PRESSURE.lowered(2, "DG"),
        "lambda": spaces.MULTIPLIER.lowered(1, "DG"),
    }
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral(inner(x.z + x.p_t - grad(x.sigma), test.lam) - self.a(test.lam, x.p))]
