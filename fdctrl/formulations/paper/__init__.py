"""The paper's ten formulations, one file to each, and what they share."""

from fdctrl.formulations.paper.heat_mixed_c0 import HeatMixedC0
from fdctrl.formulations.paper.heat_mixed_c1 import HeatMixedC1
from fdctrl.formulations.paper.heat_primal import HeatPrimal
from fdctrl.formulations.paper.heat_rescaled import HeatRescaled
from fdctrl.formulations.paper.statement import Statement
from fdctrl.formulations.paper.stokes_mixed_c0 import StokesMixedC0
from fdctrl.formulations.paper.stokes_mixed_c1 import StokesMixedC1
from fdctrl.formulations.paper.stokes_multiplier_c1 import StokesMultiplierC1
from fdctrl.formulations.paper.stokes_primal import StokesPrimal
from fdctrl.formulations.paper.stokes_solenoidal_c0 import StokesSolenoidalC0
from fdctrl.formulations.paper.stokes_solenoidal_c1 import StokesSolenoidalC1

STATEMENTS: tuple[type[Statement], ...] = (
    HeatPrimal,
    HeatMixedC1,
    HeatMixedC0,
    HeatRescaled,
    StokesPrimal,
    StokesSolenoidalC1,
    StokesMultiplierC1,
    StokesMixedC1,
    StokesSolenoidalC0,
    StokesMixedC0,
)

__all__ = ["STATEMENTS", "Statement"]
