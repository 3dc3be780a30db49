"""Fields on the cylinder, read at one time and freed of their weights."""

import firedrake as fd
import numpy as np

from fdctrl.expressions import discontinuous_space, nodal_values
from fdctrl.nesting import Nesting
from fdctrl.spacetime.fields import CylinderField
from fdctrl.spacetime.weighted import WeightedCylinder


class UnweightedState:
    """field/ρ^power at any time. It is zero after the stop."""

    def __init__(self, domain: WeightedCylinder, field: CylinderField, power: int) -> None:
        self._domain, self._field, self._power = domain, field, power
        self._chi = nodal_values(field.base_space, domain.base_chi)

    def __call__(self, time: float, name: str, rate: bool = False) -> fd.Function:
        """Its value or, if `rate`, its derivative in time."""
        function = fd.Function(self._field.base_space, name=name)
        tau, data = self._domain.final_time - time, function.dat.data_wo
        if time <= self._domain.times[-1] and tau > 0:
            values = self._field.at(time).reshape(data.shape)
            if rate:
                change = self._field.at(time, derivative=1).reshape(data.shape)
                values = change - self._power * self._chi / tau**2 * values
            data[:] = values * np.exp(-self._power * self._chi / tau)
        return function


class UnweightedControl:
    """−adjoint/ρ0^power at any time, in the cells of ω and the components that are controlled."""

    def __init__(
        self,
        domain: WeightedCylinder,
        adjoint: CylinderField,
        power: int,
        controlled: tuple[bool, ...],
    ) -> None:
        self._domain, self._basis, self._power = domain, adjoint.basis, power
        self._space = discontinuous_space(
            domain.base, domain.degree, adjoint.base_space.value_shape
        )
        cells = domain.active.any(axis=0)
        nodes = self._space.cell_node_map().values[cells]
        self._nodes, self._active = nodes.ravel(), domain.active[:, cells].repeat(nodes.shape[1], 1)
        self._chi = nodal_values(self._space, domain.base_chi)[self._nodes].reshape(-1, 1)
        to_cells = Nesting.same(domain.base).matrix(adjoint.base_space, self._space)[self._nodes]
        instant = fd.Function(adjoint.base_space)
        self._values = np.empty((adjoint.basis.size, len(self._nodes), len(controlled)))
        for row, in_cells in zip(adjoint.values, self._values, strict=True):
            instant.dat.data_wo.ravel()[:] = row
            with_halo = instant.dat.data_ro_with_halos.reshape(-1, len(controlled))
            in_cells[:] = -(to_cells @ with_halo) * controlled

    def __call__(self, time: float, name: str, rate: bool = False) -> fd.Function:
        assert not rate, "only a control on the boundary needs its derivative in time"
        domain, function = self._domain, fd.Function(self._space, name=name)
        tau, data = domain.final_time - time, function.dat.data_wo
        if time <= domain.times[-1] and tau > 0:
            exponent = self._chi / tau + np.log(domain.units.weight_ratio(tau))
            values = self._basis.evaluate(self._values, time) * np.exp(-self._power * exponent)
            values[~self._active[self._basis.layer_of(time)]] = 0.0
            data.reshape(-1, values.shape[1])[self._nodes] = values
        return function
