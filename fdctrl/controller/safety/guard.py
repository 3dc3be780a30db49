"""Gives a controller of any kind its probes' valid ranges, and its monitor."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fdctrl.controller.arguments import amplitude_bounds
from fdctrl.controller.controller import Controller
from fdctrl.controller.linearisation import Linearisation
from fdctrl.controller.safety.calibration import calibrated_monitor
from fdctrl.controller.safety.healthy_runs import healthy_runs, idle_run
from fdctrl.dynamics.monitor import Monitor
from fdctrl.dynamics.probes import valid_ranges
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import finite_number, one_for_each
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.balance import balanced
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.verification.replay.cases import Case

# The model must be accurate from this rate on, in units of 1/T. It is a shift in the solves, which
# fail if a mode grows at just that rate, so it is no round number.
_SLOWEST_RATE = np.pi
_Controller = TypeVar("_Controller", bound=Controller)


def checked_safe(safe: object, problem: FrozenProblem) -> np.ndarray | None:
    """Return the safe amplitude of each actuator, or None if the user has given none."""
    if safe is None:
        return None
    names = problem.span.labels
    given = one_for_each("safe", safe, len(names), "actuators")
    amplitudes = np.array([finite_number("safe", value) for value in given])
    for name, value, lower, upper in zip(
        names, amplitudes, *amplitude_bounds(problem), strict=True
    ):
        if not lower <= value <= upper:
            raise ValueError(
                f"the safe amplitude {value:g} of the actuator {name!r} must be within its bounds, "
                f"from {lower:g} to {upper:g}"
            )
    total = problem.limits.total
    if total is not None and amplitudes.sum() > total:
        raise ValueError(
            f"the safe amplitudes add up to {amplitudes.sum():g}, but must keep the total_limit "
            f"of {total:g}"
        )
    return amplitudes


def guarded(
    controller: _Controller, safe: np.ndarray | None, cases: Sequence[Case], within: float | None
) -> _Controller:
    """Return a copy of the controller with any valid ranges and, if `safe` is given, a monitor.

    The monitor's limits leave room for the loop's runs in all the `cases`. `within` is the
    search's argument. Without safe amplitudes this computes nothing.
    """
    control = controller._applied
    ranges = np.column_stack(valid_ranges(control.probes))
    valid = ranges if np.isfinite(ranges).any() else None
    monitor = None if safe is None else _monitor(control, safe, cases, within or 0.0)
    return controller._with_program(replace(control.program, valid=valid, monitor=monitor))


@progress.task("setting the limits for faults")
def _monitor(
    control: SampledControl, safe: np.ndarray, cases: Sequence[Case], within: float
) -> Monitor:
    problem = control.problem
    comm = problem.mesh.comm
    period = control.program.period
    T = problem.final_time
    linearisation = Linearisation(
        balanced(problem), control.degree, control.probes, rate=_SLOWEST_RATE / T, period=period
    )
    small_model = linearisation.projection.model()
    linearisation.projection.reduced.release()
    model = on_root(comm, lambda: small_model.sampled(period))
    runs = healthy_runs(control, cases)
    if not problem.model.linear and comm.bcast(model.spectral_radius < 1):
        # The linearisation is at its worst if the plant stays far from the target for long.
        runs += idle_run(control, safe)
    references = linearisation.target_readings, linearisation.holding
    noise = np.array(control.stated_noise or np.zeros(len(control.probes)))
    bands = within * comm.allreduce(abs(linearisation.projection.readers).sum(axis=1))
    return on_root(
        comm, lambda: calibrated_monitor(model, *references, runs, noise, safe, T, bands)
    )
