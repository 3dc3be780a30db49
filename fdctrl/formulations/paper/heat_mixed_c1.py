"""Heat: the first mixed form, in which z = L*p is an unknown."""

from fdctrl.equations import Heat
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Integral, Statement, Symbols


class HeatMixedC1(Statement):
    """α = ∬ ρ⁻² z z' + ∬_ω ρ0⁻² p p',   β = ∬ (z − L*p) λ"""

    name = "mixed-c1"
    equations = (Heat,)
    spaces = {"z": spaces.L2, "p": spaces.C1, "lambda": spaces.L2}
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral((x.z - self.adjoint_residual(x)) * test.lam)]
