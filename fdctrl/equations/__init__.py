"""The physics, one short file to an equation."""

from fdctrl.equations.boussinesq import Boussinesq
from fdctrl.equations.equation import BuiltIn, Equation, Flow
from fdctrl.equations.heat import Heat
from fdctrl.equations.navier_stokes import NavierStokes
from fdctrl.equations.semilinear_heat import SemilinearHeat
from fdctrl.equations.stokes import Stokes

__all__ = [
    "Boussinesq",
    "BuiltIn",
    "Equation",
    "Flow",
    "Heat",
    "NavierStokes",
    "SemilinearHeat",
    "Stokes",
]
