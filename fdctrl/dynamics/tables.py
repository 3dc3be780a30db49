"""The times at which to tabulate amplitudes, so that their linear interpolation is as good."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fdctrl.dynamics.controls import OpenLoop
from fdctrl.dynamics.stepping.linear import LinearStep
from fdctrl.dynamics.stepping.schedule import schedule
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.support.warn import warn

_EVEN_TIMES = 501
_MOST_TIMES = 200_000
_STEPS = 250
_BESIDE_A_JUMP = 1e-11  # The distance, as a fraction of T, of the two rows that show a jump.
_NEGLIGIBLE = 1e-7  # A smaller change, as a part of the largest amplitude, is no jump.
_ROUND_OFF = 1e-12


def table_times(control: OpenLoop, accepts: Callable[[float, float], bool] | None) -> np.ndarray:
    """Return equally spaced times, with as many more as the control needs.

    A control that is constant or linear between its jumps gets a row on each side of each jump,
    and is then exact. For any other, rows are added until `accepts` is true of the error that the
    table causes in y(T), given as its L² norm and its largest value.
    """
    T = control.problem.final_time
    amplitudes = cache(control.coefficients)

    def sampled(times: np.ndarray) -> np.ndarray:
        return np.array([amplitudes(time) for time in times.tolist()]).reshape(
            -1, len(amplitudes(0.0))
        )

    def bends(times: np.ndarray) -> np.ndarray:
        """Return the error of interpolation in the middle of each interval."""
        values = sampled(times)
        middles = sampled((times[1:] + times[:-1]) / 2)
        errors = abs(middles - (values[1:] + values[:-1]) / 2) / scale
        return errors.max(axis=1) * (np.diff(times) > 3 * _BESIDE_A_JUMP * T)

    even = np.linspace(0, T, _EVEN_TIMES)
    scale = abs(sampled(even)).max(axis=0) + np.finfo(float).tiny
    inner = control.jumps[(control.jumps > 0) & (control.jumps < T)]
    before, after = (np.clip(inner + side * _BESIDE_A_JUMP * T, 0, T) for side in (-1, 1))
    jumps = (abs(sampled(after) - sampled(before)) > _NEGLIGIBLE * scale).any(axis=1)
    times = np.unique(np.concatenate([even, inner[~jumps], before[jumps], after[jumps]]))
    if bends(times).max() <= _ROUND_OFF:
        return times
    if accepts is None:
        return np.unique(np.concatenate([even, before[jumps], after[jumps]]))
    system = DeviationSystem(control.problem, max(control.degree, 2))
    candidate = even
    while not accepts(*_error_at_the_end(system, control, candidate, sampled(candidate))):
        if len(candidate) > _MOST_TIMES:
            warn(f"even {len(candidate):,} rows may not follow this control to its tolerance")
            break
        if candidate is not even:
            most = bends(times).max() / 10
            while (coarse := bends(times) > most).any():
                times = np.union1d(times, ((times[1:] + times[:-1]) / 2)[coarse])
        candidate = times
    return candidate


def _error_at_the_end(
    system: DeviationSystem, control: OpenLoop, times: np.ndarray, values: np.ndarray
) -> tuple[float, float]:
    """Return the norm and the peak of the table's effect on y(T), by the linearised equation."""
    plan = schedule(system.problem.final_time, _STEPS)
    state = np.zeros(system.states.size)
    ends = np.unique(np.concatenate([times, control.jumps, [step.end for step in plan]]))
    places, weights = np.polynomial.legendre.leggauss(2)
    points = (ends[:-1, np.newaxis] + np.outer(np.diff(ends), (1 + places) / 2)).ravel()
    errors = np.transpose([np.interp(points, times, column) for column in values.T])
    errors -= [control.coefficients(time) for time in points.tolist()]
    errors *= np.outer(np.diff(ends), weights / 2).reshape(-1, 1)
    solver = LinearStep(system, plan[0], state)
    for step in plan:
        mean = (
            errors[slice(*np.searchsorted(points, [step.start, step.end]))].sum(axis=0)
            / step.length
        )
        state = solver.forward(step, state, system.controls.fields(mean[np.newaxis])[0])
    solver.destroy()
    return system.size(state), system.peak(state)
