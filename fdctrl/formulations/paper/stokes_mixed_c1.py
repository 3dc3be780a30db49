"""Stokes: the third mixed form, with both z and μ."""

from ufl import div, inner

from fdctrl.equations import Stokes
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Integral, Statement, Symbols


class StokesMixedC1(Statement):
    """α = ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p',   β = ∬ (z − L*p − ∇σ)·λ + μ ∇·p"""

    name = "mixed-c1"
    equations = (Stokes,)
    spaces = {
        "z": spaces.L2,
        "p": spaces.C1,
        "sigma": spaces.PRESSURE.lowered(2),
        "lambda": spaces.L2,
        "mu": spaces.PRESSURE.lowered(2),
    }
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral(inner(x.z - self.adjoint_residual(x), test.lam) + test.mu * div(x.p))]
