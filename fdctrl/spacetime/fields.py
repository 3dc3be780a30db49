"""Fields on the cylinder, kept as their values on the user's mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from finat.ufl import FiniteElement
from ufl.classes import Expr

from fdctrl.fem.expressions import with_shape
from fdctrl.fem.numbering import Space
from fdctrl.problem.actuation.base import Actuation
from fdctrl.spacetime.cylinder import Cylinder, factor_elements
from fdctrl.spacetime.time_basis import TimeBasis
from fdctrl.spacetime.weighted_cylinder import WeightedCylinder


class CylinderField:
    """A field in the product of `base_space` and the element `in_time`.

    It needs the extruded mesh, which is large, only if its `function` is asked for.

    Attributes:
        values: by [function of `basis`, this rank's entry of `base_space`].
    """

    def __init__(
        self,
        cylinder: Cylinder,
        base_space: Space,
        in_time: FiniteElement,
        values: np.ndarray,
        name: str,
    ) -> None:
        self._cylinder, self._name = cylinder, name
        self.base_space, self.in_time = base_space, in_time
        self.basis = TimeBasis(cylinder.times, in_time)
        self.values = np.ascontiguousarray(values)

    @classmethod
    def of(cls, cylinder: Cylinder, function: fd.Function) -> Self:
        """From a `Function` on the extruded mesh."""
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
        """This rank's entries of `base_space` at one time, or their derivative in time."""
        return self.basis.evaluate(self.values, time, derivative)


@dataclass(frozen=True, eq=False)
class Fields:
    """A solved system. If `scaled`, its fields are ρ (y − ȳ) and p/ρ0, or else ρ² (y − ȳ) and p."""

    state: CylinderField
    adjoint: CylinderField
    cost: float
    dual_cost: float  # Equal to the cost, if the equation is linear.
    scaled: bool

    @property
    def power(self) -> int:
        """That of the weights in the fields."""
        return 1 if self.scaled else 2

    def control_field(self, actuation: Actuation) -> CylinderField:
        """The field that gives the control: the state for Dirichlet data, or else the adjoint."""
        return self.state if actuation.is_dirichlet else self.adjoint

    def control(self, domain: WeightedCylinder) -> Expr:
        """y − ȳ for Dirichlet data, or else −p/ρ0². It equals v where the control acts."""
        if domain.actuation.is_dirichlet:
            return self.deviation(domain)
        weight = domain.inverse_weight / domain.weight_ratio
        return -(weight**self.power) * self.adjoint.function

    def deviation(self, domain: WeightedCylinder) -> Expr:
        return domain.inverse_weight**self.power * self.state.function
