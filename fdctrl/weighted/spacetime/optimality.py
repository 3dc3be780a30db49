"""How the optimal control follows from the fields of the space-time system, and what it costs."""

from abc import ABC, abstractmethod
from typing import Any, TypeVar

from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.problem.actuation.place import Place
from fdctrl.weighted.spacetime.weights import Units

_Either = TypeVar("_Either")


class Optimality(ABC):
    """Where it acts, the control is a multiple of the state or of the adjoint state.

    With a capacity, the solver's cost is the mean `capacity` times J.
    A time τ = T − t may be a number, an array or UFL, and the factors are then of the same type.
    """

    def __init__(self, place: Place, units: Units, capacity: float) -> None:
        self._units = units
        self._capacity = capacity
        self._gain = capacity * place.gain(units.length)

    @abstractmethod
    def pick(self, of_state: _Either, of_adjoint: _Either) -> _Either:
        """Return whichever belongs to the field that gives the control."""

    @abstractmethod
    def cost_factor(self, tau: Any) -> Any:
        """Return the factor of that scaled field's square, in the control's cost."""

    @abstractmethod
    def control_factor(self, tau: Any, power: int) -> Any:
        """Return the factor c in  v = c · field/ρ^power."""


class FromAdjoint(Optimality):
    """A load is v = −g p/ρ0², and costs g ∬ p̂²."""

    def pick(self, of_state: _Either, of_adjoint: _Either) -> _Either:
        return of_adjoint

    def cost_factor(self, tau: Any) -> Any:
        return _like(tau, self._gain)

    def control_factor(self, tau: Any, power: int) -> Any:
        return _like(tau, -self._gain * self._units.time ** (power / 2)) / tau ** (1.5 * power)


class FromTrace(Optimality):
    """Wall values are the trace of y − ȳ, and cost ∬_Γ τ³ û², in the units of the cost."""

    def pick(self, of_state: _Either, of_adjoint: _Either) -> _Either:
        return of_state

    def cost_factor(self, tau: Any) -> Any:
        return _like(tau, self._capacity * self._units.boundary_factor) * tau**3

    def control_factor(self, tau: Any, power: int) -> Any:
        return 1.0


def optimality(place: Place, units: Units, capacity: float) -> Optimality:
    return (FromTrace if any(place.driven) else FromAdjoint)(place, units, capacity)


def _like(tau: Any, number: float) -> Any:
    """In a form a number must be a `Parameter`, or each new value would compile a new kernel."""
    return Parameter(number) if hasattr(tau, "ufl_shape") else number
