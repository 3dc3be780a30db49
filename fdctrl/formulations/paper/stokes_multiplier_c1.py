"""Stokes: the second mixed form, in which μ keeps p divergence-free."""

from ufl import div

from fdctrl.equations import Stokes
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Integral, Statement, Symbols


class StokesMultiplierC1(Statement):
    """α = ∬ ρ⁻² (L*p + ∇σ)·(L*p' + ∇σ') + ∬_ω ρ0⁻² p·p' + ∬ ρ⁻² ∇·p ∇·p',   β = ∬ μ ∇·p

    The paper's ∇·p ∇·p' has no weight, and so outweighs the rest by ρ², beyond double precision.
    """

    name = "multiplier-c1"
    equations = (Stokes,)
    spaces = {"p": spaces.C1, "sigma": spaces.PRESSURE.lowered(2), "mu": spaces.PRESSURE.lowered(2)}

    def alpha(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [*self.cost(x, test), Integral(div(x.p) * div(test.p), rho=-2)]

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral(test.mu * div(x.p))]
