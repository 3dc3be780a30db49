"""`SteppedModel`: the readings of the full equation, by time stepping on the mesh."""

import math
from functools import cache

import numpy as np

from fdctrl.analysis.fit.family import ProblemFamily
from fdctrl.analysis.fit.forward import ForwardModel
from fdctrl.analysis.fit.linearised import LinearisedFit
from fdctrl.analysis.log import Log
from fdctrl.dynamics.controls import GivenControl, OpenLoop, Wiring, refined_system
from fdctrl.dynamics.probes import probe_rows
from fdctrl.dynamics.stepping.march import March
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.verification.replay.spaces import ReplaySpace

_FEWEST_STEPS = 50
# The steps are not halved any further once there are this many in all, and this many for each row.
_MOST_STEPS = 2000
_MOST_STEPS_PER_ROW = 4
_GRADED_STEPS = 8  # A log that starts very densely adds its own times to this many steps.
_MOST_REMEMBERED = 2e7  # At most this many numbers of a user's control are kept, over all ranks.


class SteppedModel(ForwardModel):
    """Runs any equation by Crank–Nicolson, and lets the sensors read it at the log's times.

    The steps are equal, whatever those times are, so that they can share a factorisation. Each
    applies the mean of the control.
    """

    def __init__(self, family: ProblemFamily, log: Log, halvings: int = 0) -> None:
        """The longest steps that suit the log are halved this many times."""
        self._family = family
        self._log = log
        self._halvings = halvings
        self._steps = _step_count(log, halvings)
        self._control = _remembered(log.control, self._steps)
        self._nodes = _nodes(log, self._steps)
        self._time_error = np.zeros_like(log.readings)

    def readings(self, values: np.ndarray) -> np.ndarray:
        mesh = self._family.first.mesh
        return self._run(values, Refinement(mesh, 0), self._log.control.degree)

    def halved(self, times: int = 1) -> "SteppedModel":
        """Return the model whose steps are halved this many times, or as often as is allowed."""
        finer = SteppedModel(self._family, self._log, self._halvings + 1)
        return finer if times <= 1 or finer.is_finest else finer.halved(times - 1)

    @property
    def is_finest(self) -> bool:
        """Whether this model has as many steps as are allowed."""
        return self._steps >= _most_steps(self._log)

    def improved(self, fit: LinearisedFit) -> ForwardModel | None:
        self._time_error = self.halved().readings(fit.values) - fit.readings
        excess = fit.significance(self._time_error)
        if excess <= 1 or self.is_finest:
            return None
        return self.halved(math.ceil(math.log(excess, 4)))  # The scheme is of second order.

    def on_richer_space(self, fit: LinearisedFit, space: ReplaySpace) -> np.ndarray:
        """Return the richer space's readings, with the change that shorter steps have made."""
        return self._run(fit.values, space.refinement, space.degree) + self._time_error

    def _run(self, values: np.ndarray, refinement: Refinement, degree: int) -> np.ndarray:
        problem = self._family.run_at(values)
        control = self._control
        system = refined_system(problem, refinement, degree)
        loop = control.connect(Wiring(problem, control.degree, refinement, system), points=2)()
        readers = probe_rows(self._log.probes, system.states, refinement)
        march = March(system, self._nodes, [system.initial()], [loop])
        sensors = self._family.sensors_at(values)
        # The wall values that a control sets are constant on each step, and jump between steps.
        follows_jumps = bool(system.traces) and not sensors.are_instant
        samples = [0.0]
        first = march.states[0] + system.initial_lift()
        signals = [dots(system.comm, readers, first)]
        try:
            for step in march.plan:
                before = march.states[0].copy()
                march.advance_finitely("the state", ": give a first guess that is nearer the truth")
                state = march.whole_states[0]
                if follows_jumps:
                    samples.append(step.start)
                    signals.append(dots(system.comm, readers, before + state - march.states[0]))
                samples.append(step.end)
                signals.append(dots(system.comm, readers, state))
        finally:
            march.destroy()
        return sensors.readings(np.array(samples), np.array(signals), self._log.times)


def _remembered(control: OpenLoop, steps: int) -> OpenLoop:
    """Return a user's field in a form that is evaluated in the first run only, if that fits."""
    if not isinstance(control, GivenControl):
        return control
    problem = control.problem
    samples = 2 * (steps + len(control.jumps))
    if samples * problem.controls(control.degree).space.dim() > _MOST_REMEMBERED:
        return control
    return OpenLoop(problem, control.degree, cache(control.coefficients), control.jumps)


def _most_steps(log: Log) -> int:
    return max(_MOST_STEPS, _MOST_STEPS_PER_ROW * len(log.times))


def _nodes(log: Log, steps: int) -> np.ndarray:
    """Return the ends of the steps, which follow a log whose first times no equal steps resolve."""
    times = log.times[log.times > 0]
    nodes = np.linspace(0, times[-1], steps + 1)
    if times[0] >= times[-1] / _most_steps(log):
        return nodes
    return np.union1d(nodes, times[times < nodes[_GRADED_STEPS]])


def _step_count(log: Log, halvings: int) -> int:
    """Return the log's typical number of intervals times a power of two.

    So the steps of an even log end at its times, once they are short enough.
    """
    intervals = round(log.times[-1] / np.median(np.diff(log.times)))
    fewest = max(_FEWEST_STEPS, log.times[-1] / log.length)
    return math.ceil(intervals * 2.0 ** (halvings - math.floor(math.log2(intervals / fewest))))
