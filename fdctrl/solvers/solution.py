"""The result of a solve."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.classes import Expr

from fdctrl.arguments import time_within
from fdctrl.expressions import discontinuous_space, nodal_values
from fdctrl.formulations import Fields
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.solvers.pressure import Pressure
from fdctrl.spacetime.cylinder import Slices, discontinuous_in_time
from fdctrl.spacetime.weighted import WeightedCylinder


class ControlSolution:
    """A weighted control. Whether it works is for `verify` to say.

    Attributes:
        problem: the problem, with its data as they were at the solve.
        cost: J = ½ ∬ ρ²|y − ȳ|² + ½ ∬_ω ρ0²|v|².
        iterations: the number of nonlinear iterations, 1 for a linear equation.
        history: the relative change of y − ȳ, in L² over space and time, at each of them.
        times: the time nodes. The last is the stop, after which the control is zero.
        scaled_state: û = ρ (y − ȳ), a `Function` on the extruded mesh.
        scaled_adjoint: p̂ = p/ρ0, likewise.
    """

    def __init__(
        self,
        problem: ControlProblem,
        domain: WeightedCylinder,
        fields: Fields,
        history: Sequence[float],
    ) -> None:
        self.problem = problem
        self.cost = fields.cost
        self.iterations = len(history)
        self.history = tuple(history)
        self.times = domain.times.copy()
        self.scaled_state = fields.state
        self.scaled_adjoint = fields.adjoint
        self._domain = domain

    def __repr__(self) -> str:
        return f"ControlSolution(cost={self.cost:.6g}, layers={self._domain.layers})"

    @property
    def spacetime_control(self) -> Expr:
        """v = −1_ω p̂/ρ0, as UFL on the extruded mesh."""
        return self._domain.region * self._domain.control(self.scaled_adjoint)

    @property
    def spacetime_deviation(self) -> Expr:
        """y − ȳ = û/ρ, as UFL on the extruded mesh."""
        return self._domain.inverse_weight * self.scaled_state

    @cached_property
    def control_norm(self) -> float:
        """The L² norm of v over ω × (0, T)."""
        return self._norm(self.spacetime_control)

    @cached_property
    def state_norm(self) -> float:
        """The L² norm of y − ȳ over Ω × (0, T)."""
        return self._norm(self.spacetime_deviation)

    @no_annotations
    def control(self, time: float) -> fd.Function:
        """v at this time: discontinuous in space, and zero outside ω."""
        time = time_within(time, self.problem.final_time)
        control = self._control_slices(time, name="control")
        if time <= self._domain.times[-1]:
            control.dat.data[:] *= -((self.problem.final_time - time) ** -1.5)
        return control

    @no_annotations
    def state(self, time: float) -> fd.Function:
        """The method's own y at this time. It reaches ȳ by construction, so proves nothing."""
        time = time_within(time, self.problem.final_time)
        state = self._state_slices(time, name="state")
        target = ufl.replace(self.problem.target, {self.problem.time: Parameter(time)})
        state += fd.Function(state.function_space()).interpolate(target)
        return state

    @no_annotations
    def pressure(self, time: float) -> fd.Function:
        """The pressure, of zero mean, that goes with a flow's `state` and `control`."""
        if not self.problem.equation.has_pressure:
            raise TypeError(f"{type(self.problem.equation).__name__} has no pressure")
        time = time_within(time, self.problem.final_time)
        return self._pressure(time, self.state(time), self.control(time))

    @no_annotations
    def _norm(self, field: Expr) -> float:
        return self._domain.norm(field)

    @cached_property
    def _pressure(self) -> Pressure:
        return Pressure(self.problem, self._domain.degree)

    @cached_property
    def _control_slices(self) -> "_UnscaledSlices":
        domain = self._domain
        base_space = discontinuous_space(domain.base, domain.degree, self.scaled_adjoint.ufl_shape)
        space = domain.space(base_space.ufl_element(), discontinuous_in_time(domain.time_degree))
        in_region = fd.Function(space).interpolate(domain.region * self.scaled_adjoint)
        return _UnscaledSlices(domain, in_region, base_space)

    @cached_property
    def _state_slices(self) -> "_UnscaledSlices":
        domain = self._domain
        element = self.problem.equation.element(domain.base, domain.degree)
        return _UnscaledSlices(domain, self.scaled_state, fd.FunctionSpace(domain.base, element))


class _UnscaledSlices:
    """Slices of field/ρ, which are zero after the stop."""

    def __init__(
        self, domain: WeightedCylinder, field: fd.Function, space: fd.functionspaceimpl.WithGeometry
    ) -> None:
        self._domain, self._space = domain, space
        self._slices = Slices(domain, field, space)
        self._chi = nodal_values(space, domain.base_chi)

    def __call__(self, time: float, name: str) -> fd.Function:
        function = fd.Function(self._space, name=name)
        if time <= self._domain.times[-1]:
            tau = self._domain.final_time - time
            function.dat.data_wo[:] = self._slices(time) * np.exp(-self._chi / tau)
        return function
