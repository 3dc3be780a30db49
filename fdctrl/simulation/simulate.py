"""`simulate`: the true states of a run, with or without a control."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.classes import Expr

from fdctrl.fem.expressions import functions_from_rows
from fdctrl.fem.numbering import local_size
from fdctrl.fem.refinement import Refinement
from fdctrl.io.amplitudes import WithAmplitudes
from fdctrl.io.files import FilePath
from fdctrl.io.vtk_series import write_result
from fdctrl.problem.control_problem import ControlProblem, checked_problem
from fdctrl.solution.pressure import Pressure
from fdctrl.support import progress
from fdctrl.support.arguments import whole_number
from fdctrl.support.parallel import anywhere
from fdctrl.support.warn import warn
from fdctrl.verification.replay.closed_loop import (
    Feedback,
    Replayable,
    degree_of,
    fewest_steps,
    forcing_of,
)
from fdctrl.verification.replay.forcing import checked_plant
from fdctrl.verification.replay.replay import refined_problem
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.stepper import March, Stepper

_DEFAULT_STEPS = 1000
_MOST_STORED_BYTES = 5e8  # Over all ranks. A longer run keeps checkpoints, and repeats steps.


@no_annotations
@progress.task("simulating")
def simulate(
    problem: ControlProblem,
    control: Replayable | Callable[[float], Expr] | None = None,
    *,
    steps: int | None = None,
    refine: int = 0,
    plant: ControlProblem | None = None,
) -> "Simulation":
    """Run the equation by Crank–Nicolson, as `verify` does, and keep its states.

    Args:
        problem: the equation and its data. It may differ from the control's, on the same mesh.
        control: a solution, a baseline, a feedback law, a function of the time, or None.
        steps: the number of time steps. The default is 1,000, or more if a law needs them.
        refine: the number of uniform refinements of the mesh.
        plant: a problem on the same mesh to run in the place of `problem`, as in `verify`.

    Returns:
        A `Simulation`, whose fields are on the refined mesh.

    Raises:
        TypeError, ValueError: if an argument is invalid.
        firedrake.ConvergenceError: if the state blows up, or Newton's method fails on a step.
    """
    checked_problem(problem)
    plant = (problem if plant is None else checked_plant(plant, problem)).snapshot()
    refine, least = whole_number("refine", refine, least=0), 1
    given: Replayable | None = None
    if isinstance(control, Feedback):
        checked_plant(plant, control.problem)
        least, given = fewest_steps(control), control
    elif control is not None:
        if not callable(function := getattr(control, "control", control)):
            raise TypeError(
                f"control must be a solution or a function of t, not {type(control).__name__}"
            )
        given = _Given(problem.snapshot(), function, getattr(control, "times", ()))
    steps = whole_number(
        "steps", max(_DEFAULT_STEPS, 4 * least) if steps is None else steps, least=1
    )
    if steps < least:
        warn(f"with fewer than {least} steps, sampling may make this law's closed loop unstable")
    return Simulation(plant, given, steps, refine)


class _Given(NamedTuple):
    problem: ControlProblem
    control: Callable[[float], Expr]
    times: Sequence[float]


class Simulation(WithAmplitudes):
    """The result of `simulate`. Its methods raise ValueError for a time outside [0, T].

    It keeps at most 0.5 GB of states. A longer run keeps checkpoints, and repeats the steps after a
    checkpoint when you ask for a state in between. So read a long run in the order of time.

    Attributes:
        problem: the problem, on the mesh of the run.
        times: the ends of the steps, from 0 to T. Between them the state is linear in time.
    """

    def __init__(
        self, problem: ControlProblem, control: Replayable | None, steps: int, refine: int
    ) -> None:
        self._degree = degree = 2 if control is None else degree_of(control)
        refinement = Refinement(problem.mesh, refine)
        self.problem = refined_problem(problem, refinement, degree)
        self.problem.remember_mesh()
        matrices = Matrices(self.problem, degree, self.problem.model.operator)
        self._stepper, self._states, self._steps = Stepper(matrices), matrices.states, steps
        self._forcing = None
        if control is not None:
            self._forcing = forcing_of(control, problem, degree, refinement, matrices, points=2)
        self._start = self._stepper.initial(self.problem.initial), self._forcing
        self._march: March | None = None
        # A law measures the deviation, so a target that is itself a run must be stepped too.
        beside = self._stepper.trajectory if isinstance(control, Feedback) else None
        march = March(self._stepper, steps, [self._start], beside)
        self._plan, self.times = march.plan, np.array([0.0, *(step.end for step in march.plan)])
        self._stride = math.ceil(
            8 * self._states.space.dim() * len(self.times) / _MOST_STORED_BYTES
        )
        self._stored = {0: march.states[0].copy()}
        with np.errstate(over="ignore", invalid="ignore"):
            for n, step in enumerate(march.plan, start=1):
                progress.report(f"step {step.interval + 1} of {steps}")
                march.advance()
                if anywhere(self.problem.mesh.comm, ~np.isfinite(march.states)):
                    raise fd.ConvergenceError(
                        f"the state blows up, or is NaN, at t = {step.end:.4g}"
                    )
                if n % self._stride == 0 or n == len(march.plan):
                    self._stored[n] = march.states[0].copy()
        if self._forcing:
            self._forcing.finish()
        self._recent: dict[int, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"Simulation(steps={self._steps}, final_time={self.times[-1]:g})"

    @property
    def final(self) -> fd.Function:
        """The final state y(T)."""
        return self.state(self.times[-1])

    @no_annotations
    def state(self, time: float) -> fd.Function:
        """Return the state y at this time."""
        time = self.problem.checked_instant(time)
        n = int(np.searchsorted(self.times[1:-1], time, side="right"))
        share = (time - self.times[n]) / (self.times[n + 1] - self.times[n])
        values = sum(
            part * self._values(n + k) for k, part in enumerate((1 - share, share)) if part
        )
        if self._forcing and 0 < time < self.times[-1]:  # The Dirichlet data of a control.
            values = values + self._forcing.over(self._plan[n])[1]
        rows = np.atleast_2d(values)[:, ~self._states.is_pressure]
        return functions_from_rows(self._states.V, rows, "state")[0]

    @no_annotations
    def deviation(self, time: float) -> fd.Function:
        """Return the deviation y − ȳ from the target at this time."""
        deviation = self.state(time)
        deviation -= self.problem.target_in(self._degree, self.problem.checked_instant(time))
        deviation.rename("deviation")
        return deviation

    @no_annotations
    def control(self, time: float) -> fd.Function:
        """Return the control as it acts at this time, on the mesh of the run."""
        time, problem = self.problem.checked_instant(time), self.problem
        space = problem.actuation.space(problem.model, problem.mesh, self._degree)
        values = self._forcing.fine_values(time) if self._forcing else np.zeros(local_size(space))
        return functions_from_rows(space, values[np.newaxis], "control")[0]

    @no_annotations
    def pressure(self, time: float) -> fd.Function:
        """Return a flow's pressure at this time, as `ControlSolution.pressure` does."""
        problem = self.problem
        if not problem.model.has_pressure:
            raise TypeError(f"{type(problem.equation).__name__} has no pressure")
        time, control = problem.checked_instant(time), self.control(time)
        if problem.actuation.is_dirichlet:  # The pressure depends on the data's rate of change.
            start, end = np.clip(
                time + 1e-7 * problem.final_time * np.array([-1, 1]), 0, problem.final_time
            )
            control.assign((self.control(end) - self.control(start)) / (end - start))
        return self._pressure(time, self.state(time), control)

    @no_annotations
    def write_vtk(self, path: FilePath, times: Iterable[float] | None = None) -> None:
        """Write a ``.pvd`` time series, as `ControlSolution.write_vtk` does."""
        write_result(path, self, times)

    @cached_property
    def _pressure(self) -> Pressure:
        return Pressure(self.problem, self._degree)

    def _values(self, n: int) -> np.ndarray:
        """Return the state after n steps, by stepping on from a checkpoint if it was not kept."""
        if n in (known := self._stored | self._recent if self._stride > 1 else self._stored):
            return known[n]
        checkpoint = n - n % self._stride
        march = self._march = self._march or March(self._stepper, self._steps, [self._start])
        if not checkpoint <= march.taken <= n:
            march.taken, march.states[0] = checkpoint, self._stored[checkpoint]
        while march.taken < n:
            march.advance()
        self._recent = {k: v for k, v in self._recent.items() if k == n - 1} | {
            n: march.states[0].copy()
        }
        return self._recent[n]
