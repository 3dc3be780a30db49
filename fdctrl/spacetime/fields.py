"""Fields on the cylinder, kept as their values on the user's mesh."""

from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from finat.ufl import FiniteElement
from firedrake.functionspaceimpl import WithGeometry

from fdctrl.spacetime.cylinder import Cylinder, base_space_of, time_element_of
from fdctrl.spacetime.time_basis import TimeBasis


class CylinderField:
    """A field in the product of `base_space` and the element `in_time`.

    It needs the extruded mesh, which is large, only if its `function` is asked for.

    Attributes:
        values: by [function of `basis`, this rank's entry of `base_space`].
    """

    def __init__(
        self,
        cylinder: Cylinder,
        base_space: WithGeometry,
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
        base_space = base_space_of(cylinder, function)
        entries = cylinder.entries(function.function_space(), base_space)
        values = function.dat.data_ro.ravel()[entries.T]
        return cls(cylinder, base_space, time_element_of(function), values, function.name())

    @cached_property
    def function(self) -> fd.Function:
        """The same field on the extruded mesh."""
        return self._cylinder.from_columns(self.values.T, self.base_space, self.in_time, self._name)

    def at(self, time: float, derivative: int = 0) -> np.ndarray:
        """This rank's entries of `base_space` at one time, or their derivative in time."""
        return self.basis.evaluate(self.values, time, derivative)
