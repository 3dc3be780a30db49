"""Heat: the primal form, of fourth order in space."""

from fdctrl.equations import Heat
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Statement


class HeatPrimal(Statement):
    """α = ∬ ρ⁻² L*p L*p' + ∬_ω ρ0⁻² p p'"""

    name = "primal"
    equations = (Heat,)
    spaces = {"p": spaces.C1}
    alpha = Statement.cost
