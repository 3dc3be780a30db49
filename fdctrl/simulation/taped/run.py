"""`TapedSimulation`: a simulation whose results can be differentiated."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from fdctrl.dynamics.adjoint.run import RunAdjoint, Trace
from fdctrl.dynamics.probes import Probe, probe_names, probe_sensors
from fdctrl.dynamics.sensors import Sensors
from fdctrl.numerics.fem.markers import Markers
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.numerics.taping.block import refusal
from fdctrl.numerics.taping.inputs import Input, inputs_in
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.readings import Readings
from fdctrl.simulation.run import Simulation
from fdctrl.simulation.taped.recorder import Recorder

_BY_A_SENSOR = (
    "fdctrl cannot differentiate readings by a probe's lag, delay or weight, or evaluate them on "
    "the tape for another one. To fit a lag or a delay to a log, use fit_parameters"
)


class TapedSimulation(Simulation, taped=True):
    """The result of `simulate` while annotation is on, unless the control is a feedback.

    Each of its results is read as `Simulation` reads it, and is recorded with the transpose of that
    reading. The methods `_by_x` are those transposes.
    """

    _keeps_parts = True
    _origin_name = "a simulation"
    _recorder: Recorder | None = None  # It is None if nothing on the tape affects the run.

    def _put_on_tape(self, recorder: Recorder, rerun: Callable[[FrozenProblem], Any]) -> None:
        recorder.record_run(self, rerun)
        if recorder.token:
            self._recorder = recorder
            self._origin = (recorder.token,)

    @property
    def final(self) -> fd.Function:
        return self.state(self.times[-1])

    def state(self, time: float) -> fd.Function:
        return self._result(Simulation.state, TapedSimulation._by_state, time)

    def deviation(self, time: float) -> fd.Function:
        by_target = self._recorder.problem.target_refusals() if self._recorder else {}
        return self._result(Simulation.deviation, TapedSimulation._by_deviation, time, by_target)

    def pressure(self, time: float) -> fd.Function:
        return self._result(Simulation.pressure, TapedSimulation._by_pressure, time)

    @progress.task("reading the probes")
    def read(self, *probes: Probe) -> Readings:
        # The tape keeps the probes as they are now, whatever is later assigned to their data.
        names = probe_names(probes)
        with stop_annotating():
            rows = self._probe_rows(probes)
            sensors = probe_sensors(probes)
        data = [(probe.lag, probe.delay, probe.weight) for probe in probes]
        return self._result(
            lambda run, _: run._readings(names, rows, sensors),
            lambda run, _, *derivatives: run._by_readings(rows, sensors, *derivatives),
            probes,
            dict.fromkeys(inputs_in(data), _BY_A_SENSOR),
        )

    def force(self, marker: Markers) -> Readings:
        return self._result(Simulation.force, TapedSimulation._by_force, marker)

    def _result(
        self,
        read: Callable[[Any, Any], Any],
        transpose: Callable[[Any, Any, RunAdjoint, Any], None],
        where: Any,
        refused: dict[Input, str] | None = None,
    ) -> Any:
        """Return `read(self, where)`, and record it if annotation is on."""
        if not (annotate_tape() and self._recorder):
            return read(self, where)
        message = refusal("the time or the place at which a simulation is read")
        return self._recorder.record_result(
            self,
            lambda run: read(run, where),
            lambda run, adjoint, derivative: transpose(run, where, adjoint, derivative),
            (refused or {}) | dict.fromkeys(inputs_in(where), message),
        )

    def _by_state(self, time: float, adjoint: RunAdjoint, derivative: fd.Cofunction) -> None:
        by_state = self._system.states.padded(derivative)
        adjoint.add_state(self._frozen.checked_instant(time), lambda: by_state)

    def _by_deviation(self, time: float, adjoint: RunAdjoint, derivative: fd.Cofunction) -> None:
        self._by_state(time, adjoint, derivative)
        if not self._frozen.computed:
            by_target = -self._system.states.padded(derivative)
            adjoint.add_target(self._frozen.checked_instant(time), by_target)

    def _by_pressure(self, time: float, adjoint: RunAdjoint, derivative: fd.Cofunction) -> None:
        states = self._system.states
        by_pressure = np.zeros(states.size)
        by_pressure[states.is_pressure] = derivative.dat.data_ro
        adjoint.add_flow(self._frozen.checked_instant(time), by_pressure, np.zeros(states.size))

    def _by_readings(
        self, rows: np.ndarray, sensors: Sensors, adjoint: RunAdjoint, derivative: np.ndarray
    ) -> None:
        states = self._system.states
        samples = self._sample_times(sensors)
        if not sensors.are_instant:
            derivative = sensors.transposed(samples, self.times, derivative)
        of_state = rows * ~states.is_pressure
        of_pressure = rows - of_state
        reads_pressure = [anywhere(self._system.comm, row) for row in of_pressure]
        for n in np.flatnonzero(derivative.any(axis=1)):
            time = samples[n]
            adjoint.add_state(time, partial(np.dot, derivative[n], of_state))
            if time == 0:
                adjoint.add_initial_lift(derivative[n] @ of_state)
            if derivative[n, reads_pressure].any():
                adjoint.add_flow(time, derivative[n] @ of_pressure, np.zeros(states.size))

    def _by_force(self, marker: Markers, adjoint: RunAdjoint, derivative: np.ndarray) -> None:
        rows = self._force_rows(marker)
        for n in np.flatnonzero(derivative.any(axis=1)):
            adjoint.add_flow(self.times[n], np.zeros(rows.shape[1]), derivative[n] @ rows)

    @cached_property
    def _trace(self) -> Trace:
        return Trace(
            self._forcing,
            self._plan,
            self._parts,
            self._values,
            self._stride,
            self._shares,
            lambda: self._momentum,
        )
