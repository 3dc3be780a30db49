"""The physics, one short file to an equation."""

from fdctrl.equations.equation import Equation
from fdctrl.equations.heat import Heat
from fdctrl.equations.navier_stokes import NavierStokes
from fdctrl.equations.stokes import Stokes

__all__ = ["Equation", "Heat", "NavierStokes", "Stokes"]
