"""The derivative of a run by its problem's data, as a sum over the steps.

It is the derivative of the Lagrangian, whose term for one step is

    ∫ Δt (f·p − a(y + θ δ, p)) − m(δ, p)  +  r·ȳ,

where δ is the change of the state, p the adjoint state, and r its reactions on the walls.
"""

import numpy as np
from ufl.classes import Expr

from fdctrl.dynamics.adjoint.terms import EquationTerms, VectorSum
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.gradients import Gradient


class DataAdjoint(EquationTerms):
    """Adds the Lagrangian's terms to a `Gradient`: those of the equation, the walls and the start.

    Attributes:
        walls: adds r·ȳ.
    """

    def __init__(self, system: System, gradient: Gradient) -> None:
        super().__init__(system, gradient)
        computed = system.problem.computed
        self.walls = self.interpolant(computed.boundary if computed else system.problem.target)

    def interpolant(self, data: Expr) -> VectorSum:
        """Return the sum of the derivatives of  weights·(the nodal values of `data`)."""
        system = self._system
        add = None
        if self._gradient.occurs_in(data):
            add = self._gradient.of_interpolant(data, system.states.V)
        return VectorSum(system, add, steady=not depends_on(data, system.problem.time))

    def through_projection(self, by_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives by the load and by the wall values of `Projection.represent`."""
        system = self._system
        states = system.states
        by_load = system.projection.represent_transposed(by_values)
        stored = multiply(system.capacity, by_load[np.newaxis])[0]
        if states.has_pressure:
            stored += multiply(states.constraint, by_load[np.newaxis])[0]
        return by_load, (by_values - stored) * states.on_boundary

    def add_initial(self, by_state: np.ndarray, state: np.ndarray) -> None:
        """Add the derivative through `System.initial`, whose result was `state`."""
        system = self._system
        states = system.states
        problem = system.problem
        gradient = self._gradient
        if not (self.walls or self.capacity or gradient.occurs_in(problem.initial)):
            return
        by_load, by_walls = self.through_projection(by_state * ~states.is_pressure)
        self.walls.add(0.0, by_walls)
        self.capacity.add(0.0, state, by_load)
        problem.time.assign(0.0)
        test = states.function(by_load, "adjoint")
        problem.model.pull_back_capacity_load(gradient, problem.initial, test, states.degree)

    def add_initial_lift(self, by_lift: np.ndarray) -> None:
        """Add the derivative through `System.initial_lift`."""
        system = self._system
        if system.traces is None:
            return
        by_load, by_walls = self.through_projection(by_lift)
        self.capacity.add(0.0, system.initial_lift(), by_load)
        (by_gaps,) = system.traces.admissible(by_walls[np.newaxis], transposed=True)
        self.walls.add(0.0, -by_gaps)
        nodal_values = self.interpolant(system.problem.initial)
        nodal_values.add(0.0, by_gaps)
        nodal_values.finish()

    def finish(self) -> None:
        super().finish()
        self.walls.finish()
