"""The times at which to tabulate amplitudes, so that linear interpolation reproduces them."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fdctrl.dynamics.controls import OpenLoop
from fdctrl.dynamics.stepping.linear import LinearStep
from fdctrl.dynamics.stepping.schedule import schedule
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.support.warn import warn

_EVEN_TIMES = 501  # Every table has at least these equally spaced rows.
_MOST_TIMES = 200_000
_STEPS = 250  # The number of time steps in the run that estimates the effect of a table's error.
_BESIDE_A_JUMP = 1e-11  # A jump gets a row on each side, at this distance as a fraction of T.
_LEAST_JUMP = 1e-7  # A smaller change, as a fraction of the largest amplitude, is not a jump.
_EXACT_INTERPOLATION = 1e-12  # A smaller relative error of interpolation is only round-off.
_GAIN_PER_REFINEMENT = 10  # Each refinement divides the largest error of interpolation by this.


def table_times(control: OpenLoop, accepts: Callable[[float, float], bool] | None) -> np.ndarray:
    """Return equally spaced times, with as many more as the control needs.

    A control that is constant or linear between its jumps gets a row on each side of each jump, and
    its table is then exact. For any other control, rows are added until `accepts(norm, peak)` is
    true, where the arguments measure the error that the table causes in y(T). If `accepts` is None,
    rows are added only at the jumps.
    """
    T = control.problem.final_time
    amplitudes = cache(control.coefficients)

    def sampled(times: np.ndarray) -> np.ndarray:
        rows = [amplitudes(time) for time in times.tolist()]
        return np.array(rows).reshape(-1, len(amplitudes(0.0)))

    def midpoint_errors(times: np.ndarray) -> np.ndarray:
        """Return the relative error of interpolation in the middle of each interval."""
        values = sampled(times)
        middles = sampled((times[1:] + times[:-1]) / 2)
        errors = abs(middles - (values[1:] + values[:-1]) / 2) / scale
        spans_a_jump = np.diff(times) <= 3 * _BESIDE_A_JUMP * T
        return errors.max(axis=1) * ~spans_a_jump

    even = np.linspace(0, T, _EVEN_TIMES)
    scale = abs(sampled(even)).max(axis=0) + np.finfo(float).tiny
    inner = control.jumps[(control.jumps > 0) & (control.jumps < T)]
    before, after = (np.clip(inner + side * _BESIDE_A_JUMP * T, 0, T) for side in (-1, 1))
    is_jump = (abs(sampled(after) - sampled(before)) > _LEAST_JUMP * scale).any(axis=1)
    kinks = inner[~is_jump]
    beside_jumps = np.concatenate([before[is_jump], after[is_jump]])
    times = np.unique(np.concatenate([even, kinks, beside_jumps]))
    if midpoint_errors(times).max() <= _EXACT_INTERPOLATION:
        return times
    if accepts is None:
        return np.unique(np.concatenate([even, beside_jumps]))
    system = DeviationSystem(control.problem, max(control.degree, 2))
    # Try the even times first, then those with the jumps and kinks, and then ever finer ones.
    candidate = even
    while not accepts(*_error_at_the_end(system, control, candidate, sampled(candidate))):
        if len(candidate) > _MOST_TIMES:
            warn(f"even {len(candidate):,} rows may not follow this control to its tolerance")
            break
        if candidate is not even:
            most = midpoint_errors(times).max() / _GAIN_PER_REFINEMENT
            while (coarse := midpoint_errors(times) > most).any():
                times = np.union1d(times, ((times[1:] + times[:-1]) / 2)[coarse])
        candidate = times
    return candidate


def _error_at_the_end(
    system: DeviationSystem, control: OpenLoop, times: np.ndarray, values: np.ndarray
) -> tuple[float, float]:
    """Return the L² norm and the peak of the error that a table causes in y(T).

    The error of the interpolated amplitudes drives the equation, linearised about the target.
    """
    plan = schedule(system.problem.final_time, _STEPS)
    state = np.zeros(system.states.size)
    # Integrate the error by Gauss quadrature, on intervals in which it is smooth.
    ends = np.unique(np.concatenate([times, control.jumps, [step.end for step in plan]]))
    places, weights = np.polynomial.legendre.leggauss(2)
    points = (ends[:-1, np.newaxis] + np.outer(np.diff(ends), (1 + places) / 2)).ravel()
    errors = np.transpose([np.interp(points, times, column) for column in values.T])
    errors -= [control.coefficients(time) for time in points.tolist()]
    errors *= np.outer(np.diff(ends), weights / 2).reshape(-1, 1)
    solver = LinearStep(system, plan[0], state)
    for step in plan:
        first, last = np.searchsorted(points, [step.start, step.end])
        mean = errors[first:last].sum(axis=0) / step.length
        state = solver.forward(step, state, system.controls.fields(mean[np.newaxis])[0])
    solver.destroy()
    return system.size(state), system.peak(state)
