"""Fields on the cylinder, read at one time and freed of their weights."""

import firedrake as fd
import numpy as np

from fdctrl.expressions import nodal_values
from fdctrl.spacetime.cylinder import Slices, base_space_of
from fdctrl.spacetime.weighted import WeightedCylinder


class UnweightedSlices:
    """Slices of field/(τ^tau_power ρ)^power, which are zero after the stop."""

    def __init__(
        self, domain: WeightedCylinder, field: fd.Function, power: int, tau_power: float = 0
    ) -> None:
        self._domain, self._space = domain, base_space_of(domain, field)
        self._slices = Slices(domain, field, self._space)
        self._chi = nodal_values(self._space, domain.base_chi)
        self._power, self._tau_power = power, tau_power

    def __call__(self, time: float, name: str, rate: bool = False) -> fd.Function:
        """The slice or, if `rate`, its derivative in time."""
        function, tau = fd.Function(self._space, name=name), self._domain.final_time - time
        if time <= self._domain.times[-1] and tau > 0:
            exponent = self._chi / tau + self._tau_power * np.log(tau)
            values = self._slices(time)
            if rate:
                growth = self._power * (self._chi / tau - self._tau_power) / tau
                values = self._slices(time, derivative=1) - growth * values
            function.dat.data_wo[:] = values * np.exp(-self._power * exponent)
        return function
