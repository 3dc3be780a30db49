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
from fdctrl.solvers.history import ArrowHurwiczHistory
from fdctrl.solvers.pressure import Pressure
from fdctrl.spacetime.cylinder import Slices, base_space_of, discontinuous_in_time
from fdctrl.spacetime.weighted import WeightedCylinder
from fdctrl.states import StateSpace


class ControlSolution:
    """A weighted control. Whether it works is for `verify` to say.

    Attributes:
        problem: the problem, with its data as they were at the solve.
        cost: J = ½ ∬ ρ²|y − ȳ|² + ½ ∬_ω ρ0²|v|².
        iterations: the number of nonlinear iterations, 1 for a linear equation.
        history: the relative change of y − ȳ, in L² over space and time, at each of them.
        times: the time nodes. The last is the stop, after which the control is zero.
        arrow_hurwicz: that iteration's history, if it was the solver.
    """

    def __init__(
        self,
        problem: ControlProblem,
        domain: WeightedCylinder,
        fields: Fields,
        history: Sequence[float],
        arrow_hurwicz: ArrowHurwiczHistory | None = None,
    ) -> None:
        self.problem = problem
        self.cost = fields.cost
        self.iterations = len(history)
        self.history = tuple(history)
        self.times = domain.times.copy()
        self.arrow_hurwicz = arrow_hurwicz
        self._domain, self._fields = domain, fields

    def __repr__(self) -> str:
        return f"ControlSolution(cost={self.cost:.6g}, layers={self._domain.layers})"

    @cached_property
    def scaled_state(self) -> fd.Function:
        """û = ρ (y − ȳ), on the extruded mesh."""
        return self._scaled(self._fields.state, self._domain.inverse_weight, "scaled state")

    @cached_property
    def scaled_adjoint(self) -> fd.Function:
        """p̂ = p/ρ0, on the extruded mesh."""
        factor = self._domain.inverse_weight / self._domain.weight_ratio
        return self._scaled(self._fields.adjoint, factor, "scaled adjoint")

    @property
    def spacetime_control(self) -> Expr:
        """v, as UFL on the extruded mesh. A control on the boundary is its trace there."""
        domain, model = self._domain, self.problem.model
        if model.control_boundary:
            return model.acting(self.spacetime_deviation)
        return domain.region * model.acting(self._fields.control(domain))

    @property
    def spacetime_deviation(self) -> Expr:
        """y − ȳ = û/ρ, as UFL on the extruded mesh."""
        return self._fields.deviation(self._domain)

    @cached_property
    def control_norm(self) -> float:
        """The L² norm of v over ω × (0, T), or over Γ × (0, T)."""
        return self._norm(self.spacetime_control, self._domain.d_control)

    @cached_property
    def state_norm(self) -> float:
        """The L² norm of y − ȳ over Ω × (0, T)."""
        return self._norm(self.spacetime_deviation)

    @no_annotations
    def control(self, time: float) -> fd.Function:
        """v at this time: discontinuous in space, and zero outside ω.

        On a boundary Γ it is continuous, and zero at every node off Γ.
        """
        time = time_within(time, self.problem.final_time)
        return self._control_slices(time, name="control")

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
        """That of a flow's `state` and `control`. Unless there is an outlet, its mean is zero."""
        if not self.problem.model.has_pressure:
            raise TypeError(f"{type(self.problem.equation).__name__} has no pressure")
        time = time_within(time, self.problem.final_time)
        rate = bool(self.problem.model.control_boundary)
        return self._pressure(time, self.state(time), self._control_slices(time, "control", rate))

    @no_annotations
    def _scaled(self, field: fd.Function, factor: Expr, name: str) -> fd.Function:
        if self._fields.scaled:
            return field
        return fd.Function(field.function_space(), name=name).interpolate(factor * field)

    @no_annotations
    def _norm(self, field: Expr, measure: ufl.Measure | None = None) -> float:
        return self._domain.norm(field, measure)

    @cached_property
    def _pressure(self) -> Pressure:
        return Pressure(self.problem, self._domain.degree)

    @cached_property
    def _control_slices(self) -> "_UnweightedSlices":
        domain, adjoint, model = self._domain, self._fields.adjoint, self.problem.model
        if model.control_boundary:
            states, trace = (
                StateSpace(model, domain.base, domain.degree),
                self._fields.state.copy(True),
            )
            off = ~states.on_control[~states.is_pressure]
            trace.dat.data.ravel()[domain.entries(trace.function_space(), states.states)[off]] = 0.0
            return _UnweightedSlices(domain, trace, self._fields.power)
        base_space = discontinuous_space(domain.base, domain.degree, adjoint.ufl_shape)
        space = domain.space(base_space.ufl_element(), discontinuous_in_time(domain.time_degree))
        in_region = fd.Function(space).interpolate(-domain.region * model.acting(adjoint))
        return _UnweightedSlices(domain, in_region, self._fields.power, tau_power=1.5)

    @cached_property
    def _state_slices(self) -> "_UnweightedSlices":
        return _UnweightedSlices(self._domain, self._fields.state, self._fields.power)


class _UnweightedSlices:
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
