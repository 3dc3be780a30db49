"""The derivative of a run by its problem's data, as a sum over the steps.

It is the derivative of the Lagrangian, whose term for one step is

    ∫ Δt (f·p − a(y + θ δ, p)) − m(δ, p)  +  r·ȳ,

where δ is the change of the state, p the adjoint state, and r its reactions on the walls.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.cell_products import CellProducts
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.fem.gradients import Gradient
from fdctrl.numerics.fem.quadrature import integrated


class DataAdjoint:
    """Adds the Lagrangian's terms to a `Gradient`. Each is false if it holds no variable.

    Attributes:
        operator: adds −a(y, p), less its part that is constant in y if the equation is linear.
        capacity: adds −m(y, p).
        source: adds ∫ f·p, and for a linear equation −a(0, p).
        walls: adds r·ȳ.
    """

    def __init__(self, system: System, gradient: Gradient) -> None:
        self._system = system
        self._gradient = gradient
        model = system.problem.model

        def operator(y: Expr, p: Expr) -> Expr:
            return -(model.operator.tangent(y, p, y) if system.linear else model.operator(y, p))

        self.operator = _PairSum(system, gradient, operator, is_bilinear=system.linear)
        self.capacity = _PairSum(
            system, gradient, lambda y, p: -model.capacity(y, p), is_bilinear=True
        )
        self.source = self._source()
        computed = system.problem.computed
        self.walls = self.interpolant(computed.boundary if computed else system.problem.target)

    def interpolant(self, data: Expr) -> "VectorSum":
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
        """Add the terms that were only summed so far."""
        for term in self.operator, self.capacity, self.source, self.walls:
            term.finish()

    def _source(self) -> "VectorSum":
        system = self._system
        adjoint = fd.Function(system.states.V)
        integrand = system.source_integrand(adjoint)
        if not self._gradient.occurs_in(integrand):
            return VectorSum(system, None, steady=True)
        summand = self._gradient.of_form(integrated(integrand, system.source_measure))

        def add(values: np.ndarray) -> None:
            adjoint.dat.data_wo.reshape(-1)[:] = values
            summand.add()

        return VectorSum(system, add, steady=summand.steady)


class VectorSum:
    """A sum over times of a term that is linear in one vector. A steady one is assembled once."""

    def __init__(
        self, system: System, add: Callable[[np.ndarray], None] | None, *, steady: bool
    ) -> None:
        self._clock = system.problem.time
        self._size = int(np.sum(~system.states.is_pressure))
        self._add = add
        self._steady = steady
        self._sum: np.ndarray | None = None

    def __bool__(self) -> bool:
        return self._add is not None

    def add(self, time: float, vector: np.ndarray) -> None:
        if self._add is None:
            return
        values = vector[: self._size]
        if self._steady:
            self._sum = values.copy() if self._sum is None else self._sum + values
        else:
            self._clock.assign(time)
            self._add(values)

    def finish(self) -> None:
        if self._add and self._sum is not None:
            self._add(self._sum)
        self._sum = None


class _PairSum:
    """A sum over times of ∫ integrand(y, p). A steady bilinear one takes only a few assemblies."""

    def __init__(
        self,
        system: System,
        gradient: Gradient,
        integrand: Callable[[Expr, Expr], Expr],
        *,
        is_bilinear: bool,
    ) -> None:
        states = system.states
        self._clock = system.problem.time
        self._size = int(np.sum(~states.is_pressure))
        self._y = fd.Function(states.V)
        self._p = fd.Function(states.V)
        self._summand = None
        self._products = None
        term = integrand(self._y, self._p)
        if not gradient.occurs_in(term):
            return
        self._summand = gradient.of_form(integrated(term, states.dx))
        if self._summand and self._summand.steady and is_bilinear:
            self._products = CellProducts(states.V)
            term = integrand(self._products.y, self._products.p)
            self._summand = gradient.of_form(integrated(term, states.dx))

    def __bool__(self) -> bool:
        return bool(self._summand)

    def add(self, time: float, y: np.ndarray, p: np.ndarray) -> None:
        if self._products:
            self._products.add(y[: self._size], p[: self._size])
        elif self._summand:
            self._y.dat.data_wo.reshape(-1)[:] = y[: self._size]
            self._p.dat.data_wo.reshape(-1)[:] = p[: self._size]
            self._clock.assign(time)
            self._summand.add()

    def finish(self) -> None:
        if self._products and self._summand:
            for _ in self._products.pairs():
                self._summand.add()
