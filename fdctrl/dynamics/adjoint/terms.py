"""The derivatives of an equation's terms by its data, as sums over the steps of a run."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.cell_products import CellProducts
from fdctrl.numerics.fem.gradients import Gradient
from fdctrl.numerics.fem.quadrature import integrated


class EquationTerms:
    """Adds the terms of an equation to a `Gradient`. Each is false if it holds no variable.

    Attributes:
        operator: adds −a(y, p), less its part that is constant in y if the equation is linear.
        capacity: adds −m(y, p).
        source: adds ∫ f·p, and for a linear equation −a(0, p).
    """

    def __init__(self, system: System, gradient: Gradient) -> None:
        self._system = system
        self._gradient = gradient
        model = system.problem.model

        def operator(y: Expr, p: Expr) -> Expr:
            return -(model.operator.tangent(y, p, y) if system.linear else system.operator(y, p))

        self.operator = PairSum(system, gradient, operator, is_bilinear=system.linear)
        self.capacity = PairSum(
            system, gradient, lambda y, p: -model.capacity(y, p), is_bilinear=True
        )
        self.source = self._source()

    def finish(self) -> None:
        """Add the terms that were only summed so far."""
        for term in self.operator, self.capacity, self.source:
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


class PairSum:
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
