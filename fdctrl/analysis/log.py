"""`Log`: a measured run of a device, from which a state is estimated or a model is fitted."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fdctrl.controller.arguments import checked_noise
from fdctrl.controller.probes import frozen_probes
from fdctrl.dynamics.controls import GivenControl, OpenLoop
from fdctrl.dynamics.logged import LoggedControl
from fdctrl.dynamics.probes import Probe, probe_names, probe_sensors, valid_ranges, with_sensors
from fdctrl.numerics.support.columns import checked_table, checked_times, is_table
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.result import Result, as_control


@dataclass(frozen=True, eq=False)
class Log:
    """The readings of some probes, and the control that acted meanwhile. Every rank has all of it.

    Attributes:
        probes: named copies of the probes.
        times: the increasing times of the rows, as values of the problem's time t. Durations are
            in seconds, and dates in seconds since the first.
        readings: the readings, indexed by [time, probe], with NaN in the gaps. A reading outside
            its probe's valid range is a gap too.
        control: the control that acted, including any holding control. It is a `LoggedControl` if
            the problem has actuators, and the user gave a table of amplitudes or no control.
        noise: the stated standard deviation of each probe, which is zero if none was stated.
        is_controlled: whether the user gave a control. Otherwise only the holding control acted.
    """

    probes: tuple[Probe, ...]
    times: np.ndarray
    readings: np.ndarray
    control: OpenLoop
    noise: np.ndarray
    is_controlled: bool

    @classmethod
    def checked(
        cls,
        problem: ControlProblem,
        probes: Any,
        times: Any,
        readings: Any,
        control: Any = None,
        noise: Any = None,
    ) -> Self:
        """Return the log for these arguments of `estimate_state`, or raise an error for them."""
        data = frozen(problem)
        probes = frozen_probes(probes, data)
        times = checked_times(times)
        readings = checked_table("readings", readings, len(times), probe_names(probes), "probe")
        least, greatest = valid_ranges(probes)
        readings = np.where((readings < least) | (readings > greatest), np.nan, readings)
        if np.isinf(readings).any():
            raise ValueError("a reading is infinite: give a missing reading as NaN")
        if np.isnan(readings).all():
            raise ValueError(
                "every reading is missing, or outside its probe's valid range, so there is nothing "
                "to estimate from"
            )
        noise = checked_noise(noise, len(probes))
        acting = _acting(problem, data, control, times)
        return cls(probes, times, readings, acting, noise, control is not None)

    @property
    def names(self) -> list[str]:
        """The name of each probe."""
        return probe_names(self.probes)

    @property
    def are_alike(self) -> np.ndarray:
        """The matrix that says which probes have the same unit.

        Those read the same component, and have no weight, since that brings a unit of its own.
        """
        units = [each if each.weight is not None else each.component for each in self.probes]
        return np.array([[one == other for other in units] for one in units])

    @property
    def length(self) -> float:
        """The time from the first row to the last."""
        return float(self.times[-1] - self.times[0])

    def without_delays(self) -> Self:
        """Return the log that probes without delays would have taken, over the same time.

        Each reading moves to an earlier row. Those from before the first time are dropped.
        """
        sensors = probe_sensors(self.probes)
        if not sensors.delays.any():
            return self
        taken = sensors.signal_times(self.times, self.times)
        rows, columns = np.nonzero((taken >= self.times[0]) & np.isfinite(self.readings))
        if not len(rows):
            raise ValueError(
                f"the record lasts for {self.length:g}, so the probes' delays leave no reading of "
                "that time: record for longer than the delays"
            )
        moved = taken[rows, columns]
        times = np.union1d(self.times, moved)
        readings = np.full((len(times), len(self.probes)), np.nan)
        readings[np.searchsorted(times, moved), columns] = self.readings[rows, columns]
        probes = with_sensors(self.probes, sensors._replace(delays=0 * sensors.delays))
        return replace(self, probes=probes, times=times, readings=readings)


def _acting(
    problem: ControlProblem, data: FrozenProblem, given: Any, times: np.ndarray
) -> OpenLoop:
    """Return the `given` control in a form whose coefficients suit the problem's own controls."""
    actuators = len(data.span.shapes)
    if given is None and actuators:
        return LoggedControl(data, times, np.tile(data.holding(2), (len(times), 1)))
    if given is None:
        return OpenLoop.holding(data)
    if is_table(given):
        return LoggedControl.checked(data, times, given)
    control = as_control(given, problem)
    if not isinstance(control, OpenLoop):
        raise TypeError(
            "control must be what acted in the recorded run, and not a law or a controller: "
            "pass the amplitudes that it gave, or its simulation"
        )
    if isinstance(given, Result):
        for time in times[[0, -1]]:
            control.problem.checked_instant(time)
    if len(control.problem.span.shapes) == actuators:
        if actuators:
            return control  # Amplitudes mean the same on any mesh.
        has_same_mesh = control.problem.mesh is data.mesh
        has_same_place = has_same_mesh and control.problem.place.kind == data.place.kind
        if has_same_place and control.degree >= 2:
            return control
    return GivenControl(data, control.function, control.jumps, data.time)
