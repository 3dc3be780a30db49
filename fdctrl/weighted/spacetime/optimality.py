"""The optimality condition, which gives the control and its cost in terms of the solved fields."""

from abc import ABC, abstractmethod
from typing import Any, TypeVar

from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.problem.actuation.place import Place
from fdctrl.weighted.spacetime.weights import Units

_Either = TypeVar("_Either")


class Optimality(ABC):
    """The formulas for one kind of control.

    Where the control acts, it is a multiple of one solved field: the state or the adjoint state.
    `capacity` is the mean heat capacity c̄. The solvers minimise c̄ J, so the costs here include
    that factor.

    The argument `tau` is τ = T − t. It may be a number, an array or a UFL expression, and the
    returned factor can be combined with values of the same type.
    """

    def __init__(self, place: Place, units: Units, capacity: float) -> None:
        self._units = units
        self._capacity = capacity
        self._gain = capacity * place.gain(units.length)

    @abstractmethod
    def pick(self, of_state: _Either, of_adjoint: _Either) -> _Either:
        """Return `of_state` if the state gives the control, and otherwise `of_adjoint`."""

    @abstractmethod
    def cost_factor(self, tau: Any) -> Any:
        """Return the factor c for which the control costs ½ ∬ c f², where f is the scaled field."""

    @abstractmethod
    def control_factor(self, tau: Any, power: int) -> Any:
        """Return the factor c in  v = c · field/ρ^power,  where `power` is `Fields.power`."""


class FromAdjoint(Optimality):
    """A source or a flux, which is v = −g p/ρ0² and costs ½ g ∬ p̂².

    The constant g is the mean capacity times `Place.gain`.
    """

    def pick(self, of_state: _Either, of_adjoint: _Either) -> _Either:
        return of_adjoint

    def cost_factor(self, tau: Any) -> Any:
        return _like(tau, self._gain)

    def control_factor(self, tau: Any, power: int) -> Any:
        return _like(tau, -self._gain * self._units.time ** (power / 2)) / tau ** (1.5 * power)


class FromTrace(Optimality):
    """A Dirichlet control, which is the trace of y − ȳ on Γ and costs ½ c ∬_Γ τ³ û².

    The constant c is the mean capacity times `Units.boundary_factor`.
    """

    def pick(self, of_state: _Either, of_adjoint: _Either) -> _Either:
        return of_state

    def cost_factor(self, tau: Any) -> Any:
        return _like(tau, self._capacity * self._units.boundary_factor) * tau**3

    def control_factor(self, tau: Any, power: int) -> Any:
        return 1.0


def optimality(place: Place, units: Units, capacity: float) -> Optimality:
    """Return the formulas for a control that acts in this place."""
    if any(place.driven):
        return FromTrace(place, units, capacity)
    return FromAdjoint(place, units, capacity)


def _like(tau: Any, number: float) -> Any:
    """Return `number` as a `Parameter` if `tau` is UFL, and otherwise unchanged.

    With a plain number in a form, each new value would compile a new kernel.
    """
    return Parameter(number) if hasattr(tau, "ufl_shape") else number
