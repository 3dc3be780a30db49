"""The built-in equations, one to a file, and their base classes."""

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
