"""Stokes: the first mixed form, in which z = L*p + ∇σ is an unknown."""

from ufl import inner

from fdctrl.equations import Stokes
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Integral, Statement, Symbols


class StokesSolenoidalC1(Statement):
    """α = ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p',   β = ∬ (z − L*p − ∇σ)·λ"""

    name = "solenoidal-c1"
    equations = (Stokes,)
    spaces = {
        "z": spaces.L2.lowered(4),
        "p": spaces.SOLENOIDAL_C1,
        "sigma": spaces.PRESSURE.lowered(3),
        "lambda": spaces.L2.lowered(4),
    }
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral(inner(x.z - self.adjoint_residual(x), test.lam))]
