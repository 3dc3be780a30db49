"""The built-in equations, one to a file, and their base classes."""

from fdctrl.problem.equations.boussinesq import Boussinesq
from fdctrl.problem.equations.equation import BuiltIn, Equation, Flow
from fdctrl.problem.equations.heat import Heat
from fdctrl.problem.equations.navier_stokes import NavierStokes
from fdctrl.problem.equations.semilinear_heat import SemilinearHeat
from fdctrl.problem.equations.stokes import Stokes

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
