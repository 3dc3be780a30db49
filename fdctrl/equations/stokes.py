"""The Stokes equations."""

from dataclasses import dataclass

import firedrake as fd
from finat.ufl import FiniteElement, FiniteElementBase
from ufl import div, grad, inner
from ufl.classes import Expr

from fdctrl.equations.equation import Equation
from fdctrl.expressions import Data


@dataclass(frozen=True, eq=False)
class Stokes(Equation):
    """y_t − ∇·(ν ∇y) + ∇q = f + v 1_ω,  ∇·y = 0.

    The viscosity ν > 0 may depend on x and on the problem's `time`.
    """

    viscosity: Data = 1.0

    positive = ("viscosity",)
    has_pressure = True

    def operator(self, y: Expr, w: Expr) -> Expr:
        """ν ∇y:∇w"""
        return self.viscosity * inner(grad(y), grad(w))

    def constraint(self, y: Expr) -> Expr:
        return div(y)

    def shape(self, mesh: fd.MeshGeometry) -> tuple[int, ...]:
        if mesh.geometric_dimension == 1:
            raise ValueError("an incompressible flow needs a mesh in two or three dimensions")
        return (mesh.geometric_dimension,)

    def pressure_element(self, mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
        """Taylor–Hood: one degree below the velocity."""
        if degree < 2:
            raise ValueError("degree must be at least 2 for a flow, whose elements are Taylor–Hood")
        return FiniteElement("Lagrange", mesh.ufl_cell(), degree - 1)
