"""The result of a solve."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import firedrake as fd
from pyadjoint import no_annotations
from ufl.classes import Expr

from fdctrl.fem.numbering import highest_degree
from fdctrl.io.amplitudes import WithAmplitudes
from fdctrl.io.archive import Archive
from fdctrl.io.files import FilePath
from fdctrl.io.vtk_series import write_result
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.solution.physical import (
    ControlSlices,
    deviation_at,
    unweighted_norm,
    with_admissible_control,
)
from fdctrl.solution.pressure import Pressure
from fdctrl.solution.storage import read_solution, write_solution
from fdctrl.spacetime.fields import CylinderField, Fields
from fdctrl.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.verification.replay.report import VerificationReport, restored_report, stored_report


@dataclass(frozen=True)
class ArrowHurwiczHistory:
    """The convergence history of the Arrow–Hurwicz iteration, with one entry per step."""

    field_changes: tuple[float, ...]  # The paper's first error, ‖xⁿ − xⁿ⁻¹‖/‖xⁿ‖ in space-time L².
    multiplier_changes: tuple[float, ...]  # The paper's second error, ‖λⁿ − λⁿ⁻¹‖/‖λⁿ‖.
    residuals: tuple[float, ...]  # The norm of the residual, relative to the norm of the load.


class ControlSolution(WithAmplitudes):
    """A control of least weighted cost, from `find_control` or `ControlSolver.solve`.

    The methods that take a time raise ValueError if it is outside [0, T]. A solution belongs to
    the mesh as it was at the solve. While the mesh is moved, reading, replaying or saving the
    solution raises ValueError.

    Attributes:
        problem: a copy of the problem, with its data as they were at the solve.
        cost: the weighted cost J = ½ ∬ ρ²|y − ȳ|² + ½ ∬_ω ρ0²|v|².
        iterations: the number of nonlinear iterations, 1 for a linear equation.
        history: the relative change of y − ȳ, in L² over space and time, at each iteration.
        times: the time nodes. The last is the stop, after which the control is zero.
        arrow_hurwicz: the history of the Arrow–Hurwicz iteration, or None with any other solver.
            Its `field_changes`, `multiplier_changes` and `residuals` have an entry for each step.
        report: the `VerificationReport` by which `find_control` judged the control. It is None
            if `ControlSolver` made the solution.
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
        self.report: VerificationReport | None = None
        self._domain, self._fields = domain, fields

    def __repr__(self) -> str:
        return f"ControlSolution(cost={self.cost:.6g}, layers={self._domain.layers})"

    @cached_property
    def scaled_state(self) -> fd.Function:
        """The scaled deviation û = ρ (y − ȳ), as a `Function` on the extruded mesh."""
        return self._scaled(self._fields.state, self._domain.inverse_weight, "scaled state")

    @cached_property
    def scaled_adjoint(self) -> fd.Function:
        """The scaled adjoint state p̂ = p/ρ0, as a `Function` on the extruded mesh."""
        factor = self._domain.inverse_weight / self._domain.weight_ratio
        return self._scaled(self._fields.adjoint, factor, "scaled adjoint")

    @property
    def spacetime_control(self) -> Expr:
        """The control v, as UFL on the extruded mesh. A boundary control is its trace on Γ."""
        self.problem.check_mesh_is_unmoved()
        domain = self._domain
        return domain.region * domain.actuation.acting(self._control_fields.control(domain))

    @property
    def spacetime_deviation(self) -> Expr:
        """The deviation y − ȳ = û/ρ, as UFL on the extruded mesh."""
        self.problem.check_mesh_is_unmoved()
        return self._fields.deviation(self._domain)

    @cached_property
    @no_annotations
    def control_norm(self) -> float:
        """The unweighted L² norm of v over ω × (0, T), or over Γ × (0, T)."""
        self.problem.check_mesh_is_unmoved()
        return unweighted_norm(self._domain, self._control_fields, of_control=True)

    @cached_property
    @no_annotations
    def state_norm(self) -> float:
        """The unweighted L² norm of y − ȳ over Ω × (0, T)."""
        self.problem.check_mesh_is_unmoved()
        return unweighted_norm(self._domain, self._fields, of_control=False)

    @no_annotations
    def control(self, time: float) -> fd.Function:
        """Return v at this time, as a discontinuous `Function` that is zero outside ω.

        A control on a boundary Γ is continuous instead, and zero at every node off Γ.
        """
        return self._control_slices(self.problem.checked_instant(time))

    @no_annotations
    def state(self, time: float) -> fd.Function:
        """Return the state y that the method computed, at this time.

        This state reaches ȳ by construction, so it does not prove that the control works. Use
        `verify` for that, and `simulate` for the state that the control really produces.
        """
        state, problem = self.deviation(time), self.problem
        state.rename("state")
        degree = max(highest_degree(state.function_space()), 1)
        target = problem.target_in(degree, problem.checked_instant(time))
        state += fd.Function(state.function_space()).interpolate(target)
        return state

    @no_annotations
    def deviation(self, time: float) -> fd.Function:
        """Return y − ȳ at this time, free of the round-off of subtracting ȳ from `state`."""
        return deviation_at(self._domain, self._fields, self.problem.checked_instant(time))

    @no_annotations
    def pressure(self, time: float) -> fd.Function:
        """Return a flow's pressure at this time. Its mean is zero unless there is an outlet.

        Raises:
            TypeError: if the equation is not a flow.
        """
        if not self.problem.model.has_pressure:
            raise TypeError(f"{type(self.problem.equation).__name__} has no pressure")
        time = self.problem.checked_instant(time)
        control = self._control_slices(time, rate=self.problem.actuation.is_dirichlet)
        return self._pressure(time, self.state(time), control)

    @no_annotations
    def save(self, path: FilePath) -> None:
        """Write the solution, its problem and its mesh to a file for `load`.

        An existing file is replaced only once the new one is complete.

        Raises:
            OSError: if writing fails.
            TypeError: if the problem's data cannot be stored.
        """
        steps = self.arrow_hurwicz and asdict(self.arrow_hurwicz)
        report = None if self.report is None else stored_report(self.report)
        history = {"changes": self.history, "arrow_hurwicz": steps, "report": report}
        write_solution(path, self.problem, self._domain, self._fields, history)

    @no_annotations
    def write_vtk(self, path: FilePath, times: Iterable[float] | None = None) -> None:
        """Write a ``.pvd`` time series for ParaView, by default at 51 times from 0 to T.

        Raises:
            ValueError: if the path has another suffix.
            ImportError: if the package `vtk` is not installed.
            OSError: if writing fails.
        """
        write_result(path, self, times)

    @no_annotations
    def _scaled(self, field: CylinderField, factor: Expr, name: str) -> fd.Function:
        self.problem.check_mesh_is_unmoved()
        if self._fields.scaled:
            return field.function
        space = field.function.function_space()
        return fd.Function(space, name=name).interpolate(factor * field.function)

    @cached_property
    def _pressure(self) -> Pressure:
        return Pressure(self.problem, self._domain.degree)

    @cached_property
    def _control_slices(self) -> ControlSlices:
        return ControlSlices(self.problem.model, self._domain, self._control_fields)

    @cached_property
    def _control_fields(self) -> Fields:
        return with_admissible_control(self.problem.model, self._domain, self._fields)


def restored_solution(archive: Archive) -> ControlSolution:
    problem, history = archive.problem, archive.header["history"]
    domain, fields = read_solution(archive)
    if steps := history["arrow_hurwicz"]:
        steps = ArrowHurwiczHistory(**{name: tuple(values) for name, values in steps.items()})
    solution = ControlSolution(problem, domain, fields, history["changes"], steps)
    if report := history.get("report"):
        solution.report = restored_report(report, problem.mesh.comm)
    return solution
