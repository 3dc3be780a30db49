"""An equation's weak form as one UFL expression, and the linearisations that follow from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import (
    Condition,
    ConstantValue,
    Expr,
    GeometricFacetQuantity,
    Grad,
    Label,
    MultiIndex,
    Zero,
)
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from fdctrl.numerics.fem.expressions import (
    depends_on,
    holds_time_derivative,
    lazy_fields,
    replaceable,
)
from fdctrl.numerics.fem.geometry import EVERYWHERE, Walls
from fdctrl.numerics.fem.markers import marked_cells, resolve, resolve_walls
from fdctrl.numerics.fem.numbering import with_shape
from fdctrl.numerics.fem.quadrature import boundary_terms
from fdctrl.numerics.fem.terminals import OnWalls, Parameter

# If u is smaller than this, relative to ȳ or to 1, then a(ȳ + u) − a(ȳ) suffers from cancellation,
# and the linearisation is more accurate.
_SMALL_DEVIATION = 1e-7
_USE_A_CONSTANT = "If one of its factors is the number 0, write Constant(0) in its place"


def symbol(mesh: fd.MeshGeometry, shape: tuple[int, ...]) -> ufl.Coefficient:
    """Return a placeholder coefficient, for `ufl.replace` to replace with a real field."""
    element = with_shape(fd.FiniteElement("Lagrange", mesh.ufl_cell(), 2), shape)
    return ufl.Coefficient(ufl.FunctionSpace(mesh, element))


@dataclass(frozen=True, eq=False)
class Operator:
    """A weak form a(y, w), stored as one integrand that holds all the equation's data.

    Attributes:
        integrand: the sum of the form's terms. Each has a factor that confines it to its cells or
            walls.
        y, w: the placeholders for the state and the test function in `integrand`.
        blank_walls: the walls on which a system has an integral that UFL simplified to 0. Such an
            integral does not show which components it was meant for.
    """

    integrand: Expr
    y: ufl.Coefficient
    w: ufl.Coefficient
    blank_walls: tuple[Walls, ...] = ()

    @classmethod
    def traced(
        cls, weak_form: Callable[[Expr, Expr], Expr], mesh: fd.MeshGeometry, shape: tuple[int, ...]
    ) -> Self:
        """Return the operator that results from calling the user's `weak_form` on placeholders."""
        y = symbol(mesh, shape)
        w = symbol(mesh, shape)
        terms = _terms(_evaluated(weak_form, y, w), mesh)
        if any(holds_time_derivative(term) for _, term in terms):
            raise ValueError(
                "the equation's operator holds the time derivative Dt. Leave that term out: the "
                "operator is only the part in space, and fdctrl adds the time derivative itself"
            )
        terms = [(place, expand_derivatives(replaceable(term))) for place, term in terms]
        blank = [p for p, term in terms if isinstance(p, OnWalls) and isinstance(term, Zero)]
        if not shape:  # A Robin coefficient of 0 leaves its wall natural, and so insulated.
            terms = terms + [(place, Parameter(0.0) * y * w) for place in blank]
            blank = []
        integrand = ufl.as_ufl(sum(place * term for place, term in terms))
        operator = cls(remove_complex_nodes(integrand), y, w, tuple(p.walls for p in blank))
        operator._check()
        return operator

    def _check(self) -> None:
        """Raise ValueError if the weak form is of a kind that fdctrl cannot discretise."""
        if not (depends_on(self.integrand, self.y) and depends_on(self.integrand, self.w)):
            raise ValueError("the equation's operator must depend on both y and w")
        test = ufl.TestFunction(self.w.ufl_function_space())
        try:
            check_integrand_arity(self(self.y, test), (test,))
        except ArityMismatch:
            raise ValueError("each term of the equation's operator must be linear in w") from None
        in_cells = ufl.replace(
            self.integrand, dict.fromkeys(boundary_terms(self.integrand), ufl.zero())
        )
        for part, allowed in (in_cells, ()), (self.integrand, ufl.FacetNormal):
            for node in traverse_unique_terminals(part):
                if isinstance(node, GeometricFacetQuantity) and not isinstance(node, allowed):
                    raise ValueError(
                        f"the equation's operator holds {type(node).__name__}. Of the quantities "
                        "on facets it may use only FacetNormal, in an integral over ds"
                    )
        second_derivatives = {Grad(Grad(self.y)), Grad(Grad(self.w))}
        if any(node in second_derivatives for node in unique_pre_traversal(self.integrand)):
            raise ValueError("the equation's operator has second derivatives: integrate by parts")

    def __call__(self, y: Expr, w: Expr) -> Expr:
        return ufl.replace(self.integrand, {self.y: y, self.w: w})

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        return replace(self, integrand=ufl.replace(self.integrand, mapping))

    @cached_property
    def rests(self) -> bool:
        """Whether a(0, w) simplifies symbolically to zero, so that y = 0 is an equilibrium."""
        try:
            return isinstance(self(ufl.zero(*self.y.ufl_shape), self.w), Zero)
        except (ValueError, ZeroDivisionError):  # The operator is undefined at 0, as log y is.
            return False

    @cached_property
    def linear(self) -> bool:
        """Whether a(y, w) − a(0, w) is linear in y."""
        return not (self.has_kinks or depends_on(self._tangent, self.y))

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the operator is nonsmooth: its derivative in y may jump, as for |y|."""
        nodes = (*unique_pre_traversal(self.integrand), *unique_pre_traversal(self._tangent))
        return any(isinstance(node, Condition) and depends_on(node, self.y) for node in nodes)

    @cached_property
    def data(self) -> list[Expr]:
        """The largest subexpressions of the integrand that contain neither y nor w.

        Plain numbers are left out, as is anything that can be evaluated only on a facet.
        """

        def parts(node: Expr) -> Iterator[Expr]:
            is_literal = isinstance(node, ConstantValue) and not isinstance(node, fd.Constant)
            if is_literal or isinstance(node, MultiIndex | Label):
                return
            terminals = set(traverse_unique_terminals(node))
            on_facets = any(isinstance(t, OnWalls | ufl.FacetNormal) for t in terminals)
            can_be_sampled = not node.ufl_free_indices and not on_facets
            if can_be_sampled and {self.y, self.w}.isdisjoint(terminals):
                if isinstance(node, Condition):  # Its operands are checked for NaN as well.
                    yield from (part for operand in node.ufl_operands for part in parts(operand))
                    node = ufl.conditional(node, 1.0, 0.0)
                yield node
            else:
                for operand in node.ufl_operands:
                    yield from parts(operand)

        return list(dict.fromkeys(parts(self.integrand)))

    def boundary_parts(self, component: int) -> list[Walls]:
        """Return the parts of the boundary on which this component's equation has a term."""
        w = self.w
        if w.ufl_shape:
            w = ufl.as_vector([w[i] if i == component else 0 for i in range(len(w))])
        terms = boundary_terms(self(self.y, w))
        parts = [mark.walls for mark, term in terms.items() if not isinstance(term, Zero)]
        if EVERYWHERE not in parts and not set(self.blank_walls) <= set(parts):
            raise ValueError(
                "the equation's operator has an integral over ds that is zero, so it does not show "
                f"which components have a natural condition on that wall. {_USE_A_CONSTANT}"
            )
        return parts

    def tangent(self, u: Expr, w: Expr, about: Expr) -> Expr:
        """Return the derivative of a(y, w) at y = `about`, in the direction u."""
        if self.linear and self.rests:
            return self(u, w)
        return ufl.replace(self._tangent, {self._direction: u, self.w: w, self.y: about})

    def difference(self, scaled: Expr, w: Expr, target: Expr, u: Expr, gain: Expr = 1) -> Expr:
        """Return gain·(a(ȳ + u, w) − a(ȳ, w)), accurate even for tiny u. `scaled` is gain·u."""
        midway = self.tangent(scaled, w, target + u / 2)  # Exact, if a is quadratic.
        is_quadratic = not (self.has_kinks or depends_on(self._derivative(self._tangent), self.y))
        if is_quadratic:
            return midway
        small = ufl.inner(u, u) < _SMALL_DEVIATION**2 * (1 + ufl.inner(target, target))
        plain = self(target + u, w) - self(target, w)
        return ufl.conditional(small, 1, 0) * midway + ufl.conditional(small, 0, gain) * plain

    @cached_property
    def _direction(self) -> ufl.Coefficient:
        return ufl.Coefficient(self.y.ufl_function_space())

    @cached_property
    def _tangent(self) -> Expr:
        return self._derivative(self.integrand)

    def _derivative(self, expression: Expr) -> Expr:
        """Return the derivative of the expression by y, in the placeholder direction."""
        # UFL cannot differentiate past an unevaluated `interpolate(...)` in the data.
        hidden = {f: ufl.Coefficient(f.ufl_function_space()) for f in lazy_fields(expression)}
        rate = ufl.derivative(ufl.replace(expression, hidden), self.y, self._direction)
        return ufl.replace(expand_derivatives(rate), {new: old for old, new in hidden.items()})


def _evaluated(weak_form: Callable[[Expr, Expr], Expr], y: Expr, w: Expr) -> object:
    """Return `weak_form(y, w)`, and explain UFL's error about an integral that has no mesh."""
    try:
        return weak_form(y, w)
    except ValueError as error:
        if "missing an integration domain" not in str(error):
            raise
        raise ValueError(
            "the equation's operator has an integral without y or w, such as a Robin term whose "
            f"coefficient is zero, and UFL cannot tell its mesh. {_USE_A_CONSTANT}"
        ) from error


def _terms(weak_form: object, mesh: fd.MeshGeometry) -> list[tuple[Expr, Expr]]:
    """Return a pair for each integral: the factor that confines it, and its integrand."""
    if isinstance(weak_form, ufl.Form):
        return [(_restriction(each, mesh), each.integrand()) for each in weak_form.integrals()]
    if not isinstance(weak_form, Expr) or weak_form.ufl_shape or weak_form.ufl_free_indices:
        raise TypeError("the equation's operator must return a scalar UFL expression, or a form")
    return [(ufl.as_ufl(1), weak_form)]


def _restriction(integral: ufl.Integral, mesh: fd.MeshGeometry) -> Expr:
    """Return the factor that confines an integrand to the integral's cells or boundary."""
    kind = integral.integral_type()
    marker = integral.subdomain_id()
    name = "the equation's measure"
    if integral.ufl_domain() is not mesh:
        raise ValueError("the equation's operator integrates over another mesh than the problem's")
    if kind == "exterior_facet":
        markers = None if marker == "everywhere" else marker
        return OnWalls.of(resolve_walls(name, markers, mesh, inner_part="ignored"))
    if kind != "cell":
        raise ValueError("the equation's operator may integrate only by dx and ds, and not by dS")
    if marker == "everywhere":
        return ufl.as_ufl(1)
    return marked_cells(resolve(name, marker, mesh, "cell"), mesh)
