"""`ProjectedModel`: the readings of a linear equation, from a basis that many values share."""

from contextlib import suppress
from itertools import count, islice

import numpy as np

from fdctrl.analysis.fit.family import ProblemFamily
from fdctrl.analysis.fit.forward import ForwardModel
from fdctrl.analysis.fit.galerkin import HeldAmplitudes, LinearRun
from fdctrl.analysis.fit.linearised import LinearisedFit
from fdctrl.analysis.fit.stepped import SteppedModel
from fdctrl.analysis.fit.weights import signal_sizes
from fdctrl.analysis.log import Log
from fdctrl.dynamics.controls import refined_system
from fdctrl.dynamics.probes import probe_rows
from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.basis import Basis
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.support import progress
from fdctrl.problem.balance import balanced
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.verification.replay.spaces import ReplaySpace

# The basis has settled when its last blocks change the readings by less than this share of them.
_ACCURACY = 1e-5
# The basis stops growing once it has both this many vectors and Krylov spaces of this depth.
_MOST_VECTORS = 300
_LEAST_DEPTH = 3
# Modes with a greater condition number leave too few digits for a difference quotient.
_WORST_CONDITION = 1e7
_MOST_BASES = 8  # If the fit has not settled on this many bases, it goes on by time stepping.


def first_model(family: ProblemFamily, log: Log, *, has_field: bool) -> ForwardModel:
    """Return the quickest model of the log's run. `has_field` says if a free field acted in it."""
    problem = family.first
    data = [*problem.model.data, problem.source, problem.target]
    is_steady = not any(depends_on(each, problem.time) for each in data)
    if has_field or not (problem.model.linear and is_steady):
        return SteppedModel(family, log)
    with suppress(np.linalg.LinAlgError):
        return ProjectedModel(family, log, HeldAmplitudes.of(log), family.guess)
    return SteppedModel(family, log)


class ProjectedModel(ForwardModel):
    """Projects the equation of each trial onto one rational Krylov basis.

    The basis grows from both the inputs and the probes. So at the values for which it was grown it
    gives the right readings, and also their right derivatives by every parameter.
    """

    def __init__(
        self,
        family: ProblemFamily,
        log: Log,
        control: HeldAmplitudes,
        values: np.ndarray,
        bases: int = 1,
    ) -> None:
        """The basis is grown for these `values`. `bases` counts the fit's bases so far."""
        self._bases = bases
        self._family = family
        self._log = log
        self._control = control
        self._values = values
        self._sizes = balanced(family.run_at(values)).model.scaling.sizes
        system = self._system(values)
        self._readers = probe_rows(log.probes, system.states)
        run = self._run(values, system, self._readers)
        self._basis, self._readings = self._grown(run, _WORST_CONDITION)

    def readings(self, values: np.ndarray) -> np.ndarray:
        if np.array_equal(values, self._values):
            return self._readings
        run = self._run(values, self._system(values), self._readers)
        try:
            return run.readings(self._basis)
        finally:
            run.release(self._basis)

    def improved(self, fit: LinearisedFit) -> ForwardModel | None:
        try:
            model = ProjectedModel(
                self._family, self._log, self._control, fit.values, self._bases + 1
            )
        except np.linalg.LinAlgError:
            return SteppedModel(self._family, self._log)
        if fit.significance(model.readings(fit.values) - fit.readings) <= 1:
            return self._refuting_model(fit)
        return model if self._bases < _MOST_BASES else SteppedModel(self._family, self._log)

    def _refuting_model(self, fit: LinearisedFit) -> SteppedModel | None:
        """Return a model of the full equation whose misfit differs, or None if it agrees."""
        # The steps are halved until their own error no longer explains the difference.
        stepped = SteppedModel(self._family, self._log)
        readings = stepped.readings(fit.values)
        while (difference := fit.share_of_misfit(readings - fit.readings)) > 1:
            if stepped.is_finest:
                return None
            stepped = stepped.halved()
            earlier = readings
            readings = stepped.readings(fit.values)
            if fit.share_of_misfit(readings - earlier) < difference / 8:
                return stepped
        return None

    def on_richer_space(self, fit: LinearisedFit, space: ReplaySpace) -> np.ndarray:
        system = refined_system(self._problem(fit.values), space.refinement, space.degree)
        readers = probe_rows(self._log.probes, system.states, space.refinement)
        return self._grown(self._run(fit.values, system, readers), np.inf)[1]

    def _problem(self, values: np.ndarray) -> FrozenProblem:
        """Return the problem for these values, with its components weighed as in the basis."""
        return self._family.run_at(values).with_sizes(self._sizes)

    def _system(self, values: np.ndarray) -> System:
        return System(self._problem(values).for_stepping(2), 2)

    def _run(self, values: np.ndarray, system: System, readers: np.ndarray) -> LinearRun:
        return LinearRun(system, readers, self._family.sensors_at(values), self._control)

    def _grown(self, run: LinearRun, worst_condition: float) -> tuple[Basis, np.ndarray]:
        """Return a basis on which the run's readings have settled, and those readings."""
        times = self._log.times
        shifts = np.geomspace(1 / times[-1], 1 / np.median(np.diff(times)), 5)[1::2]
        reduced = ReducedModel(run.system, shifts, use="sequence")
        chains = [
            reduced.krylov_blocks(rows, shift, adjoint=adjoint)
            for shift in range(len(shifts))
            for rows, adjoint in ((run.loads, False), (run.readers, True))
        ]
        sizes = signal_sizes(self._log)
        readings = np.full(self._log.readings.shape, np.inf)
        try:
            for depth in count(1):
                progress.report(f"reducing the equation, with {len(reduced)} vectors so far")
                blocks = [block for chain in chains for block in islice(chain, 1)]
                if blocks:
                    reduced.add(np.vstack(blocks))
                earlier = readings
                readings = run.readings(reduced.basis, worst_condition)
                with np.errstate(over="ignore", invalid="ignore"):
                    change = np.sqrt(np.mean(((readings - earlier) / sizes) ** 2))
                is_full = depth >= _LEAST_DEPTH and len(reduced) >= _MOST_VECTORS
                if is_full or not blocks or change < _ACCURACY:
                    break
        finally:
            run.release(reduced.basis)
            reduced.release()
        return reduced.basis, readings
