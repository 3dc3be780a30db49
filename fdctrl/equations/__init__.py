"""The physics, one short file to an equation."""

from fdctrl.equations.equation import Equation
from fdctrl.equations.heat import Heat

__all__ = ["Equation", "Heat"]
