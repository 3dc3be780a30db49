"""`estimate_state`: the whole field, from a record of a few probes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from fdctrl.analysis.smoothing import Record, last_state
from fdctrl.controller.arguments import checked_noise
from fdctrl.controller.probes import frozen_probes
from fdctrl.dynamics.controls import GivenControl, OpenLoop
from fdctrl.dynamics.probes import Probe
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import anywhere, on_root
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.projection import KrylovProjection
from fdctrl.results.result import Result, as_control

_ACCURACY = 1e-4  # The relative error of the small model's frequency response.
_FASTEST = 300.0  # The model is accurate for rates up to this number over the record's length.
# A control is taken to be constant on each of so many equal pieces of the record.
_AMPLITUDE_PIECES = 2000
_FIELD_PIECES = 250
# A control that is a field is replaced by its principal components. Those count whose singular
# value is above this share of the largest, but no more than so many.
_LEAST_SHAPE = 1e-5
_MOST_SHAPES = 30
# There is a warning if the `Fit` has a greater misfit, or a greater uncertainty.
_LARGEST_MISFIT = 3.0
_LARGEST_UNCERTAINTY = 0.1


class _Inputs(NamedTuple):
    """The recorded control less the holding one, as piecewise constant amplitudes of some shapes.

    Attributes:
        degree: the degree of the elements on which the shapes are given.
        shapes: the shapes, as rows.
        switches: the times at which the amplitudes change.
        held: the amplitudes from each switch until the next.
        when_read: the amplitudes at the time of each reading.
    """

    degree: int
    shapes: np.ndarray
    switches: np.ndarray
    held: np.ndarray
    when_read: np.ndarray


@no_annotations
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

    The problem's `initial` is not used. A warning says if the readings leave much of the state
    undetermined, or do not fit the equation.

    Args:
        problem: a problem whose equation is linear, with coefficients that are constant in time.
        probes: the `Probe` objects that were read.
        times: the increasing times of the readings. They need not be evenly spaced.
        readings: an array with a row for each time and a column for each probe. A gap is NaN.
        control: the control that acted: a solution, a simulation or a function of the time, as
            for `simulate`, or an array of amplitudes with a row for each time, which was held
            until the next. The default is the holding control alone.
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
    _check_equation(data)
    probes = frozen_probes(probes, data)
    times, readings = _checked_record(times, readings, len(probes))
    noises = checked_noise(noise, len(probes))
    length = times[-1] - times[0]
    inputs = _inputs(problem, data, control, times)
    system = DeviationSystem(data, inputs.degree)
    projection = KrylovProjection(system, probes, inputs.shapes, (1 / length, _FASTEST / length))
    projection.settle(_ACCURACY)
    projection.add_slow_modes()
    model = projection.model()
    comm = system.comm

    def target(time: float) -> np.ndarray:
        return system.states.padded(data.target_in(inputs.degree, time))

    is_trajectory = data.computed is not None and not data.computed.is_steady
    target_moves = is_trajectory or depends_on(data.target, data.time)
    instants = [data.checked_instant(time) for time in times] if target_moves else [0.0]
    expected = np.array([dots(comm, projection.readers, target(time)) for time in instants])
    errors = readings - expected - inputs.when_read @ model.D.T
    record = Record(times, errors, inputs.switches, inputs.held)
    fit = on_root(comm, lambda: last_state(model, record, noises))
    if fit.misfit > _LARGEST_MISFIT:
        warn(
            f"the readings miss the best run of the equation by {fit.misfit:.2g} times their "
            "noise, so the estimate may be poor: check the equation, the control, and the order "
            "of the probes"
        )
    if fit.uncertainty > _LARGEST_UNCERTAINTY:
        warn(
            f"these readings leave about {fit.uncertainty:.0%} of a typical state undetermined, "
            "because the probes see some slow mode too little: record for longer, or add or move "
            "a probe"
        )
    state = target(instants[-1]) + projection.deviation(fit.state, inputs.when_read[-1])
    return system.states.function(state, "state")


def _check_equation(problem: FrozenProblem) -> None:
    if not problem.model.linear:
        raise ValueError("estimate_state needs a linear equation, and this one is nonlinear")
    if any(depends_on(data, problem.time) for data in problem.model.data):
        raise ValueError("estimate_state needs an equation whose coefficients are constant in time")


def _numbers(name: str, values: Any) -> np.ndarray:
    """Return the argument as an array of floats, with NaN for any masked entry."""
    try:
        return np.asarray(np.ma.array(values, dtype=float).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers ({error})") from error


def _table(name: str, values: Any, rows: int, columns: int, each: str) -> np.ndarray:
    """Return the argument as a table, with a column for `each` probe or actuator."""
    table = _numbers(name, values)
    if table.ndim == 1 and columns == 1:
        table = table[:, np.newaxis]
    if table.shape != (rows, columns):
        raise ValueError(
            f"{name} must have a row for each time and a column for each {each}, so the shape "
            f"{(rows, columns)}, not {table.shape}"
        )
    return table


def _is_increasing(times: np.ndarray) -> bool:
    """Whether these are two or more finite times, each greater than the one before."""
    if times.ndim != 1 or len(times) < 2:
        return False
    return bool(np.isfinite(times).all() and (np.diff(times) > 0).all())


def _checked_record(times: Any, readings: Any, probes: int) -> tuple[np.ndarray, np.ndarray]:
    times = _numbers("times", times)
    if not _is_increasing(times):
        raise ValueError("times must be two or more finite numbers, each greater than the last")
    readings = _table("readings", readings, len(times), probes, "probe")
    if np.isinf(readings).any():
        raise ValueError("a reading is infinite: give a missing reading as NaN")
    if np.isnan(readings).all():
        raise ValueError("every reading is missing, so there is nothing to estimate the state from")
    return times, readings


def _inputs(problem: ControlProblem, data: FrozenProblem, given: Any, times: np.ndarray) -> _Inputs:
    """Return the inputs for the user's argument `control`, which is `given`."""
    controls = data.controls(2)
    if given is None:
        idle = np.zeros((len(times), 1))
        return _Inputs(2, controls.fields(controls.zero()[np.newaxis]), times, idle, idle)
    if not isinstance(given, np.ndarray | list | tuple):
        return _sampled(_open_loop(problem, data, given, times), data, times)
    if not data.span.shapes:
        raise TypeError("control may be an array of amplitudes only if the problem has Actuators")
    held = _table("control", given, len(times), len(data.span.shapes), "actuator") - data.holding(2)
    if not np.isfinite(held).all():
        raise ValueError("the amplitudes in control must be finite: only readings may have gaps")
    return _Inputs(2, controls.shapes, times, held, np.vstack([held[:1], held[:-1]]))


def _open_loop(
    problem: ControlProblem, data: FrozenProblem, given: Any, times: np.ndarray
) -> OpenLoop:
    """Return the `given` control in a form whose coefficients suit the problem's own controls."""
    control = as_control(given, problem)
    if not isinstance(control, OpenLoop):
        raise TypeError(
            "control must be what acted in the recorded run, and not a law or a controller: "
            "pass the amplitudes that it gave, or its simulation"
        )
    if isinstance(given, Result):
        for time in times[[0, -1]]:
            control.problem.checked_instant(time)
    actuators = len(data.span.shapes)
    if len(control.problem.span.shapes) == actuators:
        if actuators:
            return control  # Amplitudes mean the same on any mesh.
        has_same_mesh = control.problem.mesh is data.mesh
        has_same_place = has_same_mesh and control.problem.place.kind == data.place.kind
        if has_same_place and control.degree >= 2:
            return control
    return GivenControl(data, control.function, control.jumps, data.time)


def _sampled(control: OpenLoop, problem: FrozenProblem, times: np.ndarray) -> _Inputs:
    """Return inputs that hold, on each of many short pieces, the control's value at its middle."""
    degree = max(control.degree, 2)
    controls = problem.controls(degree)
    holding = problem.holding(degree)
    cells = problem.control_cells()
    comm = problem.mesh.comm

    def rows(instants: np.ndarray) -> np.ndarray:
        values = [
            controls.confined(control.coefficients(t), cells.at(t)) for t in instants.tolist()
        ]
        if anywhere(comm, ~np.isfinite(values)):
            raise ValueError("the control is NaN or infinite at some time of the record")
        return np.array(values) - holding

    if problem.span.shapes:
        jumps = control.jumps[(times[0] < control.jumps) & (control.jumps < times[-1])]
        ends = np.union1d(np.linspace(times[0], times[-1], _AMPLITUDE_PIECES + 1), [*times, *jumps])
        held = rows((ends[1:] + ends[:-1]) / 2)
        return _Inputs(degree, controls.shapes, ends[:-1], held, rows(times))
    # The shapes of a field are the principal components of its values in time.
    ends = np.linspace(times[0], times[-1], _FIELD_PIECES + 1)
    middles = np.append((ends[1:] + ends[:-1]) / 2, times[-1])
    fields = rows(middles)
    gram = dots(comm, fields, fields)
    squares, directions = on_root(comm, lambda: np.linalg.eigh(gram))
    count = np.clip(np.sum(squares > _LEAST_SHAPE**2 * squares[-1]), 1, _MOST_SHAPES)
    amplitudes = directions[:, -count:]
    when_read = np.transpose([np.interp(times, middles, column) for column in amplitudes.T])
    return _Inputs(degree, amplitudes.T @ fields, ends[:-1], amplitudes[:-1], when_read)
