"""Stokes: the primal form, on divergence-free fields."""

from fdctrl.equations import Stokes
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Statement


class StokesPrimal(Statement):
    """α = ∬ ρ⁻² (L*p + ∇σ)·(L*p' + ∇σ') + ∬_ω ρ0⁻² p·p'"""

    name = "primal"
    equations = (Stokes,)
    spaces = {"p": spaces.SOLENOIDAL_C1, "sigma": spaces.PRESSURE.lowered(3)}
    alpha = Statement.cost
