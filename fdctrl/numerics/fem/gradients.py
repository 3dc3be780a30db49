"""Sums of the derivatives of forms and interpolants by the `Function`s in them."""

from collections.abc import Callable, Iterable, Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Grad, Zero

from fdctrl.numerics.fem.assembly import Assembly
from fdctrl.numerics.fem.cut_cells import comparisons
from fdctrl.numerics.fem.expressions import contains, depends_on, discontinuous_space
from fdctrl.numerics.fem.formulas import as_formula
from fdctrl.numerics.fem.geometry import Walls, wall_rule
from fdctrl.numerics.fem.loads import data_load
from fdctrl.numerics.fem.many_loads import wall_loads
from fdctrl.numerics.fem.numbering import Space, broken_space, is_real
from fdctrl.numerics.fem.quadrature import data_measure
from fdctrl.numerics.fem.terminals import TimeSeries
from fdctrl.numerics.fem.views import functions_in


class Gradient:
    """The derivative of one number by some `Function`s, which is summed term by term.

    Each derivative is an array of this rank's entries in the dual of `direction_space(variable)`.

    Attributes:
        sums: the derivative by each variable, under the key (variable, 0). A `TimeSeries` has the
            key (variable, n) for its snapshot n. A derivative that is zero may be missing.
    """

    def __init__(self, variables: Iterable[fd.Function], time: Expr | None = None) -> None:
        """A `TimeSeries` among the variables must follow the clock `time`."""
        self.variables = list(variables)
        self.sums: dict[tuple[fd.Function, int], np.ndarray] = {}
        self._time = time

    def occurs_in(self, *expressions: Expr) -> bool:
        """Return whether any of the expressions holds a variable."""
        return any(self._fields_in(*expressions))

    def of_form(self, form: ufl.Form) -> "Summand":
        """Return the derivative of a form without arguments, which can be added many times."""
        parts = {}
        integrands = []
        for field in self._fields_in(*(each.integrand() for each in form.integrals())):
            rate = _derivative(form, field)
            if isinstance(rate, ufl.Form) and not rate.empty():
                parts[field] = Assembly(rate).vector
                integrands += [each.integrand() for each in rate.integrals()]
        return Summand(self, parts, self._is_steady(parts, integrands))

    def of_interpolant(self, data: Expr, space: Space) -> Callable[[np.ndarray], None]:
        """Return a function that adds the derivative of  weights·(the nodal values of `data`)."""
        rates = {field: _derivative(data, field) for field in self._fields_in(data)}
        rates = {field: rate for field, rate in rates.items() if not isinstance(rate, Zero)}
        if not rates:
            return lambda _: None
        entries: slice | np.ndarray = slice(None)
        if space.ufl_element() in ufl.H1 and _may_jump(data):
            space, entries = _as_each_cell_sees_it(space)
        dual = fd.Cofunction(space.dual())
        parts = {f: Assembly(fd.interpolate(rate, dual)).vector for f, rate in rates.items()}
        summand = Summand(self, parts, self._is_steady(parts, rates.values()))

        def add(weights: np.ndarray) -> None:
            dual.dat.data.reshape(-1)[entries] = weights
            summand.add()

        return add

    def add_load(self, data: Expr, test: fd.Function, degree: int) -> None:
        """Add the derivative of  ∫ data·test,  with the quadrature that `data_load` uses."""
        integrand = ufl.inner(data, test)
        mesh = test.function_space().mesh()
        if not comparisons(data) or contains(expand_derivatives(data), Grad):
            self.of_form(integrand * data_measure(mesh, degree, data)).add()
            return
        for field in self._fields_in(data):
            load = data_load(_rate_by(field, integrand), direction_space(field), degree)
            self.add(field, load.dat.data_ro.ravel())

    def add_wall_load(self, data: Expr, test: fd.Function, walls: Walls, degree: int) -> None:
        """Add the derivative of  ∫ data·test ds,  with the quadrature that `wall_loads` uses."""
        integrand = ufl.inner(data, test)
        if not comparisons(data) or as_formula(data) is None:
            ds = wall_rule(test.function_space().mesh(), walls, degree)
            self.of_form(integrand * ds).add()
            return
        for field in self._fields_in(data):
            rate = _rate_by(field, integrand)
            self.add(field, wall_loads([rate], direction_space(field), walls, degree)[0])

    def add(self, field: fd.Function, values: np.ndarray) -> None:
        """Add a derivative by a variable, or by the present value or rate of a series."""
        variable = self._variable_of(field)
        shares = {0: 1.0}
        if isinstance(field, TimeSeries):
            assert self._time is not None
            shares = field.snapshots.shares(float(self._time), field.derivative)
        for n, share in shares.items():
            self.sums[variable, n] = self.sums.get((variable, n), 0.0) + share * values

    def _fields_in(self, *expressions: Expr) -> Iterator[fd.Function]:
        """Yield the variables in the expressions, and the rates of change of those that move."""
        fields = dict.fromkeys(field for each in expressions for field in functions_in(each))
        return (field for field in fields if self._variable_of(field) is not None)

    def _variable_of(self, field: fd.Function) -> fd.Function | None:
        def identity(function: fd.Function) -> object:
            return function.snapshots if isinstance(function, TimeSeries) else function

        return next((each for each in self.variables if identity(each) is identity(field)), None)

    def _is_steady(self, fields: Iterable[fd.Function], rates: Iterable[Expr]) -> bool:
        time = self._time
        return time is None or not any(depends_on(each, time) for each in (*fields, *rates))


class Summand:
    """The derivative of one form by each variable in it. It is false if the form holds none.

    Attributes:
        steady: whether the derivative is independent of the time.
    """

    def __init__(
        self, gradient: Gradient, parts: dict[fd.Function, Callable[[], np.ndarray]], steady: bool
    ) -> None:
        self.steady = steady
        self._gradient = gradient
        self._parts = parts

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, weight: float = 1.0) -> None:
        """Assemble the derivative with the present values of its fields, and add this multiple."""
        for field, assembled in self._parts.items():
            self._gradient.add(field, weight * assembled())


def direction_space(variable: fd.Function) -> Space:
    """Return the space in which a variable is varied.

    One in R is varied cell by cell, which needs no special assembly. Its derivative is the sum.
    """
    space = variable.function_space()
    if is_real(variable):
        return discontinuous_space(space.mesh(), 0, variable.ufl_shape)
    return fd.FunctionSpace(space.mesh(), space.ufl_element())


def _derivative(expression: Expr | ufl.Form, field: fd.Function) -> Expr | ufl.Form:
    direction = fd.TestFunction(direction_space(field))
    return expand_derivatives(ufl.derivative(expression, field, direction))


def _rate_by(field: fd.Function, integrand: Expr) -> Expr:
    """Return the derivative of an integrand by a field's value at the same point."""
    symbol = ufl.variable(field)
    rate = expand_derivatives(ufl.diff(ufl.replace(integrand, {field: symbol}), symbol))
    return ufl.replace(rate, {symbol: field})


def _may_jump(data: Expr) -> bool:
    """Return whether the fields in `data` may have several values at a node."""
    are_continuous = all(f.ufl_element() in ufl.H1 or is_real(f) for f in functions_in(data))
    return not are_continuous or contains(expand_derivatives(data), Grad)


def _as_each_cell_sees_it(space: Space) -> tuple[Space, np.ndarray]:
    """Return the discontinuous version of a space, and the entry there that each entry here takes.

    Firedrake's interpolation takes a shared node's value from one cell, but its adjoint averages
    over all the cells. The two agree on a discontinuous space.
    """
    numbers = fd.Function(broken_space(space))
    numbers.dat.data.reshape(-1)[:] = np.arange(numbers.dat.data_ro.size)
    taken = fd.Function(space).interpolate(numbers).dat.data_ro
    return numbers.function_space(), np.rint(taken).astype(int).ravel()
