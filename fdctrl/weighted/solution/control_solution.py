"""`ControlSolution`, which holds the solved fields and evaluates them for the user."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Self

import firedrake as fd
from pyadjoint import no_annotations
from ufl.classes import Expr

from fdctrl.dynamics.controls import OpenLoop
from fdctrl.dynamics.momentum import Momentum
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.numbering import highest_degree
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.io.archive import Archive
from fdctrl.results.result import Contents, History, Storable
from fdctrl.weighted.solution.physical import (
    ControlSlices,
    adjoint_at,
    deviation_at,
    unweighted_norm,
    with_admissible_control,
)
from fdctrl.weighted.solution.storage import read_solution, solution_contents
from fdctrl.weighted.spacetime.fields import CylinderField, Fields
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder


@dataclass(frozen=True)
class ArrowHurwiczHistory:
    """The convergence history of the Arrow–Hurwicz iteration, with one entry per step."""

    field_changes: tuple[float, ...]  # The paper's first error, ‖xⁿ − xⁿ⁻¹‖/‖xⁿ‖ in space-time L².
    multiplier_changes: tuple[float, ...]  # The paper's second error, ‖λⁿ − λⁿ⁻¹‖/‖λⁿ‖.
    residuals: tuple[float, ...]  # The norm of the residual, relative to the norm of the load.


class ControlSolution(History, Storable):
    """A control of least weighted cost, from `find_control` or `ControlSolver.solve`.

    The methods that take a time raise ValueError if it is outside [0, T]. A solution belongs to
    the mesh as it was at the solve. While the mesh is moved, reading, replaying or saving the
    solution raises ValueError.

    Attributes:
        cost: the weighted cost J = ½ ∬ ρ²|y − ȳ|² + ½ ∬_ω ρ0²|v|². With a capacity c of mean c̄,
            the first term has the factor c/c̄, and a source or a flux v counts as v/c̄. In a system
            each component has its own c̄, and if the components differ in size by a factor of over
            200, `find_control` measures each by its typical size. pyadjoint can differentiate the
            cost of `ControlSolver.solve`.
        iterations: the number of nonlinear iterations, 1 for a linear equation.
        history: the relative change of y − ȳ, in L² over space and time, at each iteration.
        times: the time nodes. The last is the stop, after which only a holding control acts.
        arrow_hurwicz: the history of the Arrow–Hurwicz iteration, or None with any other solver.
            Its `field_changes`, `multiplier_changes` and `residuals` have an entry for each step.
        report: the `VerificationReport` by which `find_control` judged the control. It is None
            if `ControlSolver` made the solution.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> solution = fdctrl.find_control(problem, tolerance=1e-2)
        >>> control = solution.control(0.5)  # A Firedrake Function.
        >>> print(norm(control) > 0, norm(solution.control(1.0)))
        True 0.0
    """

    _kind = "solution"

    def __init__(
        self,
        problem: FrozenProblem,
        domain: WeightedCylinder,
        fields: Fields,
        history: Sequence[float],
        arrow_hurwicz: ArrowHurwiczHistory | None = None,
    ) -> None:
        self._frozen = problem
        self.cost = fields.cost
        self.iterations = len(history)
        self.history = tuple(history)
        self.times = domain.times.copy()
        self.arrow_hurwicz = arrow_hurwicz
        self._domain = domain
        self._fields = fields

    def __repr__(self) -> str:
        return f"ControlSolution(cost={self.cost:.6g}, layers={self._domain.layers})"

    @cached_property
    def scaled_state(self) -> fd.Function:
        """The scaled deviation û = ρ (y − ȳ), as a `Function` on the extruded mesh."""
        return self._scaled(self._fields.state, self._domain.inverse_weight, "scaled state")

    @cached_property
    def scaled_adjoint(self) -> fd.Function:
        """The scaled adjoint state p̂ = p/ρ0, as a `Function` on the extruded mesh.

        In a system, each component is multiplied by its capacity relative to the mean.
        """
        factor = self._domain.inverse_weight / self._domain.weight_ratio
        return self._scaled(self._fields.adjoint, factor, "scaled adjoint")

    @property
    def spacetime_control(self) -> Expr:
        """The control v, as UFL on the extruded mesh. A boundary control is its trace on Γ."""
        self._frozen.check_mesh_is_unmoved()
        problem = self._frozen
        domain = self._domain
        control = self._control_fields.control(domain)
        if problem.computed and problem.computed.control is not None:
            holding = problem.controls(domain.degree).function(problem.holding(domain.degree))
            control += domain.lift(holding)
        return domain.region * domain.place.acting(control)

    @property
    def spacetime_deviation(self) -> Expr:
        """The deviation y − ȳ = û/ρ, as UFL on the extruded mesh."""
        self._frozen.check_mesh_is_unmoved()
        return self._fields.deviation(self._domain)

    @cached_property
    @no_annotations
    def control_norm(self) -> float:
        """The unweighted L² norm of v over ω × (0, T) or Γ × (0, T), less any holding control."""
        self._frozen.check_mesh_is_unmoved()
        return unweighted_norm(self._domain, self._control_fields, of_control=True)

    @cached_property
    @no_annotations
    def state_norm(self) -> float:
        """The unweighted L² norm of y − ȳ over Ω × (0, T)."""
        self._frozen.check_mesh_is_unmoved()
        return unweighted_norm(self._domain, self._fields, of_control=False)

    @no_annotations
    def state(self, time: float) -> fd.Function:
        """Return the state y that the method computed, at this time.

        This state reaches ȳ by construction, so it does not prove that the control works. Use
        `verify` for that, and `simulate` for the state that the control really produces.
        """
        problem = self._frozen
        state = self.deviation(time)
        state.rename("state")
        degree = max(highest_degree(state.function_space()), 1)
        target = problem.target_in(degree, problem.checked_instant(time))
        state += fd.Function(state.function_space()).interpolate(target)
        return state

    @no_annotations
    def deviation(self, time: float) -> fd.Function:
        """Return y − ȳ at this time, free of the round-off of subtracting ȳ from `state`."""
        return deviation_at(self._domain, self._fields, self._frozen.checked_instant(time))

    @no_annotations
    def adjoint(self, time: float) -> fd.Function:
        """Return the adjoint state p at this time, or zero after the stop.

        Without a capacity, a free source is v = −p/ρ0² in ω. So p grows like the weights towards T.
        """
        problem = self._frozen
        adjoint = adjoint_at(self._domain, self._fields, problem.checked_instant(time))
        values = adjoint.dat.data.reshape(1, -1)
        scaling = problem.place.scaling(problem.model)
        values[:] = problem.model.scaling.of_values(scaling.by_capacity(values, -1))
        return adjoint

    @no_annotations
    def pressure(self, time: float) -> fd.Function:
        """Return a flow's pressure at this time. Its mean is zero unless there is an outlet.

        Raises:
            TypeError: if the equation is not a flow.
        """
        return self._momentum.pressure(self._frozen.checked_instant(time))

    @no_annotations
    def _scaled(self, field: CylinderField, factor: Expr, name: str) -> fd.Function:
        """Return `field` on the extruded mesh, multiplied by `factor` unless already scaled."""
        self._frozen.check_mesh_is_unmoved()
        if self._fields.scaled:
            return field.function
        space = field.function.function_space()
        return fd.Function(space, name=name).interpolate(factor * field.function)

    @cached_property
    def _momentum(self) -> Momentum:
        """The momentum equation of a flow, from which the pressure is computed."""
        system = System(self._frozen.for_stepping(self._domain.degree), self._domain.degree)
        return Momentum(system, self._applied, self.state)

    @cached_property
    def _applied(self) -> OpenLoop:
        domain = self._domain
        holding = self._frozen.holding(domain.degree)
        slices = ControlSlices(self._frozen.controls(domain.degree), domain, self._fields, holding)
        expansion = slices.expansion
        return OpenLoop(self._frozen, domain.degree, slices, domain.times, expansion=expansion)

    @cached_property
    def _control_fields(self) -> Fields:
        """The solved fields, adjusted so that they give a combination of the actuators, if any."""
        controls = self._frozen.controls(self._domain.degree)
        return with_admissible_control(controls, self._domain, self._fields)

    def _contents(self) -> Contents:
        steps = None if self.arrow_hurwicz is None else asdict(self.arrow_hurwicz)
        history = {"changes": self.history, "arrow_hurwicz": steps}
        return solution_contents(self._domain, self._fields, history)

    @classmethod
    def _restored(cls, archive: Archive) -> Self:
        history = archive.header["history"]
        steps = history["arrow_hurwicz"]
        if steps:
            steps = ArrowHurwiczHistory(**{name: tuple(values) for name, values in steps.items()})
        return cls(archive.problem, *read_solution(archive), history["changes"], steps)
