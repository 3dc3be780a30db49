"""`estimate_state`: the whole field, from a record of a few probes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fdctrl.analysis.estimation.inputs import Background, Inputs, control_inputs
from fdctrl.analysis.estimation.record import Record
from fdctrl.analysis.estimation.smoothing import SmoothedState, Smoother
from fdctrl.analysis.log import Log
from fdctrl.dynamics.controls import GivenControl
from fdctrl.dynamics.probes import Probe
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import on_root
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.balance import balanced
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.reduction.projection import KrylovProjection

_ACCURACY = 1e-4  # The relative error of the small model's frequency response.
_FASTEST = 300.0  # The model is accurate for rates up to this number over the record's length.
# Above these limits on the small model's error and on the `SmoothedState`, there is a warning.
_LARGEST_MODEL_ERROR = 0.05
_LARGEST_MISFIT = 3.0
_LARGEST_UNCERTAINTY = 0.1
_MOST_LAST_WILD = 2


@untaped
@progress.task("estimating the state")
def estimate_state(
    problem: ControlProblem,
    probes: Probe | Iterable[Probe],
    times: ArrayLike,
    readings: ArrayLike,
    *,
    control: Any = None,
    noise: float | Iterable[float] | None = None,
) -> fd.Function:
    """Estimate the whole state at the last of `times`, from a run whose start is unknown.

    The problem's source and wall values act, but its `initial` is not used. A few wild readings are
    left out. If the readings differ from every run of the equation by more than their noise, the
    recent ones correct the estimate, as in a Kalman filter. A warning says if they differ by much
    more, or leave much of the state undetermined.

    Args:
        problem: a problem whose equation is linear, with coefficients that are constant in time.
        probes: the `Probe` objects that were read. The estimate allows for their lags and delays.
        times: the increasing times of the readings, which need not be evenly spaced. Durations
            count in seconds, and dates in seconds from the first, which is t = 0.
        readings: an array or a table with a row for each time and a column for each probe, or a
            list of the columns. A gap is NaN. Columns with the probes' names may be in any order.
        control: the control that acted: a solution, a simulation or a function of the time, as
            for `simulate`, or an array of amplitudes with a row for each time, which was held
            until the next. The default is the holding control alone. A function is searched for
            its jumps, but a lone pulse that is far shorter than the time between readings can
            escape: give that its own rows in an array, with NaN as their readings.
        noise: the standard deviation of the readings, or one for each probe. By default it is
            estimated from the record.

    Returns:
        The state y at the last time.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the equation is not as described.

    Examples:
        >>> mesh = UnitIntervalMesh(10)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=heater, final_time=4
        ... )
        >>> run, probe = fdctrl.simulate(problem, steps=100), fdctrl.Probe(0.3)
        >>> state = fdctrl.estimate_state(problem, probe, run.times, run.read(probe), noise=1e-3)
        >>> bool(errornorm(run.final, state) < 0.01)
        True
    """
    data = frozen(problem)
    if not data.model.linear:
        raise ValueError("estimate_state needs a linear equation, and this one is nonlinear")
    log = Log.checked(problem, probes, times, readings, control, noise).without_delays()
    data = balanced(data, with_start=False)
    degree = max(log.control.degree, 2)
    system = DeviationSystem(data, degree)
    if not system.steady:
        raise ValueError("estimate_state needs an equation whose coefficients are constant in time")
    applied, when_read = control_inputs(data, degree, log)
    background = Background(system, data, log.times)
    projection = _projection(system, log, applied, background.loads)
    estimate = _estimate(projection, log, background, applied, when_read)
    is_function = isinstance(log.control, GivenControl) and bool(data.span.shapes)
    if is_function and estimate.misfits.max() > _LARGEST_MISFIT:
        # The cause may be a pulse of the control that fell between its samples.
        applied, when_read = control_inputs(data, degree, log, closely=True)
        estimate = _estimate(projection, log, background, applied, when_read)
    _check(estimate, log)
    loads = sum(len(each.shapes) for each in background.loads)
    deviation = projection.deviation(estimate.state, np.pad(when_read[-1], (0, loads)))
    return system.states.function(background.last + deviation, "state")


def _estimate(
    projection: KrylovProjection,
    log: Log,
    background: Background,
    control: Inputs,
    when_read: np.ndarray,
) -> SmoothedState:
    """Return the estimate of the projection's state. `when_read` has the control at each time."""
    model = projection.instant_model()
    if projection.system.problem.model.scaling.sizes:
        # The components differ in size. The basis weighs them alike, and so should the prior.
        gram = model.gram.copy()
        gram[: model.order, : model.order] = np.eye(model.order)
        model = replace(model, gram=gram)
    lags = projection.sensors.lags
    inputs = [control, *background.loads]
    events = _events(log, inputs)

    def known(times: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the signals of the reference, and of the wall values that the control sets."""
        direct = amplitudes @ model.D[:, : len(control.shapes)].T
        return background.signals(projection.readers, times) + direct

    explained = known(log.times, when_read)
    if lags.any():
        # The known signals are linear from each event until just before the next.
        ends = np.column_stack([events[:-1], np.nextafter(events[1:], -np.inf)]).ravel()
        signals = known(ends, control.amplitudes(ends))
        lagged = projection.sensors.readings(ends, signals, log.times)
        explained = np.where(lags > 0, lagged, explained)
    constant_load = projection.reduced.basis.restrict(background.constant).sum(axis=0)

    def smoothed() -> SmoothedState:
        middles = (events[1:] + events[:-1]) / 2
        amplitudes = np.hstack([each.amplitudes(middles) for each in inputs])
        record = Record(log.times, log.readings - explained, log.readings, events, amplitudes)
        return Smoother(model, lags, record, log.noise, log.are_alike).estimate(constant_load)

    return on_root(projection.system.comm, smoothed)


def _projection(
    system: DeviationSystem, log: Log, control: Inputs, loads: list[Inputs]
) -> KrylovProjection:
    """Return the projection whose inputs are the control's amplitudes, and then the loads'."""
    rates = (1 / log.length, _FASTEST / log.length)
    rows = np.vstack([np.empty((0, system.states.size)), *(each.shapes for each in loads)])
    projection = KrylovProjection(system, log.probes, control.shapes, rates, loads=rows)
    error = projection.settle(_ACCURACY)
    if error > _LARGEST_MODEL_ERROR:
        warn(
            f"the equation's reduced model is still wrong by about {error:.0%} at its greatest "
            "size, so the estimate may be poor: pass a longer record, or fewer probes"
        )
    projection.add_slow_modes()
    return projection


def _events(log: Log, inputs: list[Inputs]) -> np.ndarray:
    """Return the log's times and the inputs' switches, between which each input holds its mean."""
    times = log.times
    events = np.unique(np.concatenate([times, *(each.switches for each in inputs)]))
    return events[(times[0] <= events) & (events <= times[-1])]


def _check(estimate: SmoothedState, log: Log) -> None:
    """Warn of each reason to doubt the estimate."""
    worst = np.argmax(estimate.misfits)
    if estimate.misfits[worst] > _LARGEST_MISFIT:
        warn(
            f"the readings of the probe {log.names[worst]!r} miss the best run of the equation by "
            f"{estimate.misfits[worst]:.3g} times their noise, so the estimate may be poor away "
            "from the probes: check the equation, the control, and the order of the probes"
        )
    worst = np.argmax(estimate.last_wild)
    if estimate.last_wild[worst] > _MOST_LAST_WILD:
        warn(
            f"the last {estimate.last_wild[worst]} readings of the probe {log.names[worst]!r} jump "
            "away from those before, and were left out as wild: if they are right, check the "
            "control at the end of the record"
        )
    if estimate.uncertainty > _LARGEST_UNCERTAINTY:
        warn(
            f"these readings leave about {estimate.uncertainty:.0%} of a typical state "
            "undetermined, because the probes see some slow mode too little: record for longer, or "
            "add or move a probe, whose place find_placement chooses"
        )
