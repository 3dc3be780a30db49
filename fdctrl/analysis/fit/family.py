"""`ProblemFamily`: the user's problem and sensors, for any values of its parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from ufl.classes import Expr

from fdctrl.dynamics.probes import Probe
from fdctrl.dynamics.sensors import Sensors
from fdctrl.numerics.fem.expressions import (
    as_scalar,
    assignables,
    copy_of,
    depends_on,
    lazy_fields,
    uniform_value,
    with_terminals,
)
from fdctrl.problem.control_problem import ControlProblem, restated
from fdctrl.problem.freezing import Freezer
from fdctrl.problem.frozen import FrozenProblem


class ProblemFamily:
    """Holds its own copies of the user's data, so that neither can change the other.

    Attributes:
        guess: the values that the user's parameters had.
        first: the problem of the log's run for those values.
    """

    def __init__(
        self,
        live: FrozenProblem,
        probes: Sequence[Probe],
        parameters: Iterable[Expr],
        duration: float,
    ) -> None:
        """`live` and `probes` hold the user's own data. The log's run lasts for this `duration`."""
        times = [
            as_scalar("a lag or a delay", t) for each in probes for t in (each.lag, each.delay)
        ]
        data = [value for value in assignables(*live.expressions) if value is not live.time]
        copies = {value: copy_of(value) for value in data}
        of_sensors = {value: copy_of(value) for value in assignables(*times)} | copies
        self._sensor_times = [with_terminals(time, of_sensors) for time in times]
        self._parameters = [of_sensors[parameter] for parameter in parameters]
        self.guess = np.array([float(parameter) for parameter in self._parameters])
        self._whole = live.substituted(copies)
        self._run = run = _without_idle_target(replace(self._whole, final_time=duration))
        self._freezer = Freezer()
        self.first = self._freezer.with_target(run)
        has_lazy_fields = lazy_fields(run.model.operator.integrand, *run.expressions)
        # Such parts of a problem are computed from its data, and so may change with the parameters.
        self._has_computed_parts = bool(run.computed or has_lazy_fields or len(self.first.pulses))
        actuation = assignables(*run.span.shapes, run.place.indicator)
        self._control_spaces = {}
        if set(actuation).isdisjoint(self._parameters):
            self._control_spaces = self.first.known_of("controls")

    def run_at(self, values: np.ndarray) -> FrozenProblem:
        """Return the problem of the log's run for these values. It may be left unchecked."""
        self._assign(values)
        if self._has_computed_parts:
            return self._freezer.with_target(self._run)
        problem = self._run.copied()
        # The first problem's factors on the equations of a system serve for any values.
        model = replace(problem.model, scaling=self.first.model.scaling)
        return replace(problem, model=model, known=dict(self._control_spaces))

    def sensors_at(self, values: np.ndarray) -> Sensors:
        """Return the probes' lags and delays for these values."""
        self._assign(values)
        times = np.array([uniform_value(time) for time in self._sensor_times])
        if not (times >= 0).all():
            raise ValueError("a probe's lag or delay is negative for these parameters")
        return Sensors(times[::2], times[1::2])

    def problem_at(self, values: np.ndarray) -> ControlProblem:
        """Return the user's whole problem for these values, with data of its own."""
        self._assign(values)
        return restated(self._whole)

    def _assign(self, values: np.ndarray) -> None:
        for parameter, value in zip(self._parameters, values.tolist(), strict=True):
            parameter.assign(value)


def _without_idle_target(live: FrozenProblem) -> FrozenProblem:
    """Replace a computed target by its wall values, unless the initial state is made from it.

    A run under a known control needs nothing else of its target.
    """
    computed = live.computed
    if computed is None or (computed.is_steady and depends_on(live.initial, live.target)):
        return live
    return replace(live, computed=None, target=computed.boundary)
