"""Heat: the second mixed form, integrated by parts in space."""

from fdctrl.equations import Heat
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Integral, Statement, Symbols


class HeatMixedC0(Statement):
    """α = ∬ ρ⁻² z z' + ∬_ω ρ0⁻² p p',   β = ∬ (z + p_t − G p) λ − ν ∇p·∇λ"""

    name = "mixed-c0"
    equations = (Heat,)
    spaces = {"z": spaces.STATE, "p": spaces.C0, "lambda": spaces.MULTIPLIER}
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral((x.z + x.p_t) * test.lam - self.a(test.lam, x.p))]
