"""Space-time fields, stored as one vector on the user's mesh for each basis function in time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from finat.ufl import FiniteElement
from ufl.classes import Expr

from fdctrl.numerics.fem.numbering import Space, with_shape
from fdctrl.weighted.spacetime.cylinder import Cylinder, factor_elements
from fdctrl.weighted.spacetime.time_basis import TimeBasis
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder


class CylinderField:
    """A field in the tensor product of `base_space` and the time element `in_time`.

    `values[i, j]` is the coefficient of time basis function i at this rank's entry j of
    `base_space`. The extruded mesh is large, and is built only if `function` is read.
    """

    def __init__(
        self,
        cylinder: Cylinder,
        base_space: Space,
        in_time: FiniteElement,
        values: np.ndarray,
        name: str,
    ) -> None:
        self._cylinder = cylinder
        self._name = name
        self.base_space = base_space
        self.in_time = in_time
        self.basis = TimeBasis(cylinder.times, in_time)
        self.values = np.ascontiguousarray(values)

    @classmethod
    def of(cls, cylinder: Cylinder, function: fd.Function) -> Self:
        """Return the field that equals a `Function` on the extruded mesh."""
        in_space, in_time = factor_elements(function.function_space())
        base_space = fd.FunctionSpace(cylinder.base, with_shape(in_space, function.ufl_shape))
        entries = cylinder.entries(function.function_space(), base_space)
        values = function.dat.data_ro.ravel()[entries.T]
        return cls(cylinder, base_space, in_time, values, function.name())

    @cached_property
    def function(self) -> fd.Function:
        """The same field on the extruded mesh."""
        return self._cylinder.from_columns(self.values.T, self.base_space, self.in_time, self._name)

    def at(self, time: float, derivative: int = 0) -> np.ndarray:
        """Return this rank's entries of the field, or of its derivative in time, at one time."""
        return self.basis.evaluate(self.values, time, derivative)


@dataclass(frozen=True, eq=False)
class Fields:
    """The two fields that a space-time solve finds, and their cost.

    Attributes:
        state: ρ (y − ȳ) if `scaled`, and otherwise ρ² (y − ȳ).
        adjoint: p/ρ0 if `scaled`, and otherwise the adjoint state p.
        cost: the weighted cost J.
        dual_cost: the dual value ½ ∫ u0·p(0), which equals J if the equation is linear.
        scaled: whether the formulation's unknowns are the scaled ones.
    """

    state: CylinderField
    adjoint: CylinderField
    cost: float
    dual_cost: float
    scaled: bool

    @property
    def power(self) -> int:
        """The exponent n for which y − ȳ = state/ρⁿ and v = −adjoint/ρ0ⁿ."""
        return 1 if self.scaled else 2

    def control(self, domain: WeightedCylinder) -> Expr:
        """Return UFL that equals v where the control acts. The caller must zero it elsewhere."""
        factor = domain.optimality.control_factor(domain.tau, self.power)
        field = domain.optimality.pick(self.state, self.adjoint)
        return factor * domain.inverse_weight**self.power * field.function

    def deviation(self, domain: WeightedCylinder) -> Expr:
        """Return y − ȳ, as UFL on the extruded mesh."""
        return domain.inverse_weight**self.power * self.state.function
