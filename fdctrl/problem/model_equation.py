"""`ModelEquation`: stands in for a user's own equation, where that object is gone or outdated."""

from ufl.classes import Expr

from fdctrl.problem.equations import Equation
from fdctrl.problem.equations.equation import StateLayout
from fdctrl.problem.model import Model


class ModelEquation(Equation):
    """The equation that has the weak form of a model, such as one that was loaded or fitted."""

    def __init__(self, model: Model) -> None:
        self._operator = model.weak_form
        self._mass = model.mass
        self._layout = model.layout
        self.components = model.layout.size if model.shape else None

    def operator(self, y: Expr, w: Expr) -> Expr:
        return self._operator(y, w)

    def mass(self, y: Expr, w: Expr) -> Expr:
        return self._mass(y, w) if self._mass else super().mass(y, w)

    def state_layout(self, dimension: int) -> StateLayout:
        return self._layout
