"""The result of `find_feedback`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.classes import Expr, Zero

from fdctrl.algebra.rows import dots, multiply
from fdctrl.fem.checkpoint import packed, unpacked
from fdctrl.fem.expressions import (
    StateData,
    as_shaped,
    depends_on,
    functions_from_rows,
    polynomial_degree,
)
from fdctrl.fem.loads import data_load
from fdctrl.fem.numbering import Space
from fdctrl.fem.quadrature import operator_measure
from fdctrl.fem.refinement import interpolation_matrix
from fdctrl.io.archive import Archive, write_archive
from fdctrl.io.files import FilePath
from fdctrl.problem.checks.data import check_domain
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.problem.regions import WholeCells
from fdctrl.simulation.simulate import Simulation, simulate
from fdctrl.spacetime.weights import UniformWeights
from fdctrl.verification.replay.closed_loop import Feedback
from fdctrl.verification.replay.report import VerificationReport, restored_report, stored_report


@dataclass(frozen=True, eq=False)
class Gains:
    """The matrices in  v(t) = outputsᵀ K(t) sensors M u,  where M is the mass matrix of `space`.

    K is `matrices[n]` at `times[n]`, linear between those times, and zero after the last.
    `sensors` and `outputs` have a row of this rank's entries of `space` for each basis vector.
    """

    space: Space
    times: np.ndarray
    matrices: np.ndarray
    sensors: np.ndarray
    outputs: np.ndarray


class FeedbackLaw(Feedback):
    """A control that is computed from the present state, and so corrects its own errors.

    The methods that take a time raise ValueError if it is outside [0, T].

    Attributes:
        problem: the problem that it was designed for, with its data as they were then.
        report: the replay of the closed loop.
        weights: the weights of the cost that it minimises, for the linearised equation.
        times: the times of its gains. The last is the stop, after which the control is zero.
    """

    def __init__(self, problem: ControlProblem, gains: Gains, chi: float) -> None:
        self.problem, self.times, self._space = problem, gains.times.copy(), gains.space
        self.weights = UniformWeights(chi, unit_free=True)
        self.report: VerificationReport | None = None
        self._gains, self._chi = gains, chi
        self._steady_targets: dict[int, fd.Function] = {}

    def __repr__(self) -> str:
        return f"FeedbackLaw(vectors={len(self._gains.sensors)}, stop={self.times[-1]:.6g})"

    @no_annotations
    def control(self, time: float, state: StateData) -> fd.Function:
        """Return v at this time, given the present y. It keeps nothing from call to call.

        `state` is data on the problem's mesh, and is quickest as a `Function`. A flow's may be a
        mixed `Function` of the velocity and the pressure. Under MPI every rank must call this.
        """
        time = self.problem.checked_instant(time)
        return self._respond(time, self._measure(self._moments(time, state)))

    def amplitudes(self, time: float, state: StateData) -> np.ndarray:
        """Return the array of the actuators' amplitudes aₖ at this time, given the present y.

        Raises:
            TypeError: if the control is not made of `Actuators`.
        """
        return self.problem.actuation.amplitudes(self.control(time, state))

    @cached_property
    def closed_loop(self) -> Simulation:
        """The `Simulation` of the law on its own problem. The pictures draw this run."""
        return simulate(self.problem, self)

    def write_amplitudes(self, path: FilePath, times: Iterable[float] | None = None) -> None:
        """Write the amplitudes of `closed_loop`, as `ControlSolution.write_amplitudes` does."""
        self.closed_loop.write_amplitudes(path, times)

    def write_vtk(self, path: FilePath, times: Iterable[float] | None = None) -> None:
        """Write the fields of `closed_loop`, as `ControlSolution.write_vtk` does."""
        self.closed_loop.write_vtk(path, times)

    @no_annotations
    def save(self, path: FilePath) -> None:
        """Write the law, its problem and its mesh for `load`, as `ControlSolution.save` does."""
        gains, report = self._gains, self.report
        entries = {
            "feedback": {"chi": self._chi},
            "times": gains.times.tolist(),
            "report": None if report is None else stored_report(report),
        }
        functions = {"sensors": packed(gains.space, gains.sensors)}
        if self.problem.actuation.is_dirichlet:  # Otherwise the outputs are the sensors.
            functions["outputs"] = packed(gains.space, gains.outputs)
        write_archive(path, self.problem, entries, functions, {"gains": gains.matrices})

    @property
    def _fewest_steps(self) -> int:
        """T times the weight's rate of growth at the stop, which the closed loop must follow."""
        T = self.problem.final_time
        return math.ceil(T * self._chi / (T - self.times[-1]) ** 2)

    def _measure(self, moments: np.ndarray) -> np.ndarray:
        return dots(self._space.comm, moments[np.newaxis], self._gains.sensors)[0]

    def _respond(self, time: float, measurements: np.ndarray) -> fd.Function:
        gains, problem, space = self._gains, self.problem, self._control_space
        n = int(np.searchsorted(gains.times[1:-1], time, side="right"))
        share = (time - gains.times[n]) / (gains.times[n + 1] - gains.times[n])
        shares = np.array([1 - share, share]) * (share <= 1)
        field = shares @ (gains.matrices[n : n + 2] @ measurements) @ gains.outputs
        values = multiply(self._to_control, field[np.newaxis])
        support = problem.actuation.support(problem.model, space, self._cells.at(time))
        values = problem.actuation.nearest(space, np.where(support.ravel(), values, 0.0))
        return functions_from_rows(space, values, "control")[0]

    def _moments(self, time: float, state: StateData) -> np.ndarray:
        """Return this rank's entries of ∫ (y − ȳ)·w, for each basis function w of `_space`."""
        problem, degree = self.problem, self._degree
        if isinstance(state, fd.Function):
            parts = state.subfunctions
            if problem.model.has_pressure and parts[0].ufl_shape == problem.model.shape:
                state = parts[0]
            degree = max(polynomial_degree(parts[0]), 2)
        state = as_shaped("state", state, problem.model.shape)
        target = self._target(time, degree)
        if isinstance(state, fd.Function) and state.function_space() == self._space:
            values = state.dat.data_ro - (0 if isinstance(target, Zero) else target.dat.data_ro)
            return multiply(self._mass, values.reshape(1, -1))[0]
        check_domain("state", state, problem.mesh)
        return data_load(state - target, self._space, self._degree).dat.data_ro.ravel()

    def _target(self, time: float, degree: int) -> Expr:
        """Return ȳ in the degree of the user's state, so that a steady run gets no control."""
        problem, computed = self.problem, self.problem.computed
        if isinstance(problem.target, Zero) and not computed:
            return problem.target
        if depends_on(problem.target, problem.time) or (computed and not computed.is_steady):
            return problem.target_in(degree, time)
        if degree not in self._steady_targets:
            self._steady_targets[degree] = problem.target_in(degree, 0.0)
        return self._steady_targets[degree]

    @cached_property
    def _cells(self) -> WholeCells:
        return self.problem.control_cells()

    @cached_property
    def _control_space(self) -> Space:
        return self.problem.actuation.space(self.problem.model, self.problem.mesh, self._degree)

    @cached_property
    def _to_control(self) -> PETSc.Mat:
        return interpolation_matrix(self._space, self._control_space)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        y, w = fd.TrialFunction(self._space), fd.TestFunction(self._space)
        dx = operator_measure(self.problem.mesh, self._degree)
        return fd.assemble(ufl.inner(y, w) * dx, mat_type="aij").petscmat


def restored_law(archive: Archive) -> FeedbackLaw:
    problem, header = archive.problem, archive.header
    space, sensors = unpacked(archive.function("sensors"), problem.model.shape)
    outputs = sensors
    if problem.actuation.is_dirichlet:
        _, outputs = unpacked(archive.function("outputs"), problem.model.shape)
    gains = Gains(space, np.array(header["times"]), archive.array("gains"), sensors, outputs)
    law = FeedbackLaw(problem, gains, header["feedback"]["chi"])
    if header["report"]:
        law.report = restored_report(header["report"], problem.mesh.comm)
    return law
