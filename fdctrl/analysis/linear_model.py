"""`linear_model`: the plant as a small system of python-control, for users' own designs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from fdctrl.controller.handover.python_control import imported_control, named_system
from fdctrl.controller.limits import check_delays, checked_period
from fdctrl.controller.probes import frozen_probes
from fdctrl.dynamics.memory import check_replay_fits
from fdctrl.dynamics.probes import Probe, probe_names, probe_sensors
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import LOOSE, positive_number, tolerance_below_one
from fdctrl.numerics.support.errors import ToleranceError
from fdctrl.numerics.support.parallel import on_root
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.balance import balanced
from fdctrl.problem.checks.steady import what_changes_in_time
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.projection import KrylovProjection
from fdctrl.reduction.small_model import SmallModel
from fdctrl.reduction.truncation import ResponseComparison
from fdctrl.verification.replay.spaces import ReplaySpace, Spaces

# The lowest frequency and the default bandwidth, in units of 1/T.
_LOWEST_FREQUENCY = 1e-3
_BANDWIDTH = 100.0
# A basis grows until its error, relative to the peak, is this share of the tolerance.
_BASIS_SHARE = 1e-3


@untaped
@progress.task("finding a linear model")
def linear_model(
    problem: ControlProblem,
    probes: Probe | Iterable[Probe],
    *,
    tolerance: float = LOOSE,
    bandwidth: float | None = None,
    period: float | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Any:
    """Return the plant from the amplitudes to the readings, as a `StateSpace` of python-control.

    The inputs and the outputs are deviations from their values on the target, about which a
    nonlinear equation is linearised. They have the actuators' and the probes' names. The outputs
    include the probes' lags and delays. The order is the least that balanced truncation allows.

    Args:
        problem: a problem with `Actuators`, whose coefficients are constant in time.
        probes: the `Probe` objects whose readings are the outputs.
        tolerance: the greatest relative error of the frequency response, from 0.001/T up to the
            bandwidth. It includes the error in space, which is estimated on richer spaces. At each
            frequency, it is a share of each probe's greatest response to an actuator, or of 1% of
            that response's peak if that is more. Actuators are compared at equal effect.
        bandwidth: the greatest angular frequency that matters. The default is 100/T, or with a
            period the Nyquist frequency π/`period`.
        period: if given, the model is in discrete time, for amplitudes that are held over each
            period, and its delays are exact. In continuous time a delay is a Padé approximant,
            whose error counts towards the tolerance.
        solver_parameters: PETSc options for the solves in space, as in `find_control`.

    Raises:
        ToleranceError: if the tolerance cannot be confirmed.
        MemoryError: if the richer space would not fit in memory.
        ImportError: if the package `control` is not installed.
        TypeError, ValueError: if an argument is invalid, or the problem is not as described.

    Examples:
        A unit flux into one end of a rod, whose other end is kept cold, warms its middle by 5.

        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True), names=["flux"])
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), UnitIntervalMesh(10), initial=1, region=heater, final_time=4
        ... )
        >>> plant = fdctrl.linear_model(problem, fdctrl.Probe(0.5, name="middle", lag=0.1))
        >>> print(plant.input_labels, plant.output_labels, f"{plant.dcgain():.1f}")
        ['flux'] ['middle'] 5.0
    """
    imported_control("linear_model")
    data = frozen(problem)
    _check_problem(data)
    probes = frozen_probes(probes, data)
    tolerance = tolerance_below_one(tolerance)
    T = data.final_time
    if period is not None:
        period = checked_period(period, T)
        check_delays(probe_sensors(probes).delays, period)
    band = _checked_band(bandwidth, period, T)
    with solving_with(solver_parameters):
        model = _confirmed_model(data, probes, tolerance, band, period)
    names = data.span.labels, probe_names(probes)
    if period is None:
        return named_system((-model.A, model.B, model.C, model.D), 0, *names)
    sampled = on_root(data.mesh.comm, lambda: model.sampled(period))
    return named_system((sampled.F, sampled.H, sampled.C, 0 * model.D), period, *names)


def _check_problem(problem: FrozenProblem) -> None:
    if not problem.span.shapes:
        raise TypeError("linear_model needs a problem with region=Actuators(...) as its inputs")
    if reason := what_changes_in_time(problem):
        raise ValueError(
            f"linear_model needs a plant that is the same at all times, but {reason}: state the "
            "problem for one operating point"
        )


def _checked_band(bandwidth: object, period: float | None, T: float) -> tuple[float, float]:
    """Return the least and the greatest frequency at which the model must be accurate."""
    lowest = _LOWEST_FREQUENCY / T
    nyquist = math.pi / period if period else math.inf
    if bandwidth is None:
        return lowest, nyquist if period else _BANDWIDTH / T
    highest = positive_number("bandwidth", bandwidth)
    if highest <= lowest:
        raise ValueError(f"bandwidth must be above 0.001/T, which is {lowest:g}, not {highest:g}")
    return lowest, min(highest, nyquist)


def _confirmed_model(
    problem: FrozenProblem,
    probes: Sequence[Probe],
    tolerance: float,
    band: tuple[float, float],
    period: float | None,
) -> SmallModel:
    """Return the least model from the first space that agrees with the one before."""
    comm = problem.mesh.comm
    rate = 1 / problem.final_time
    spaces = Spaces(problem, refine=None)
    check_replay_fits(problem, spaces.coarsest.degree)
    sequence = spaces.for_degree(spaces.coarsest.degree)
    earlier = None
    gap = math.inf
    for number, space in enumerate(sequence[spaces.first_replayed(sequence) - 1 :]):
        # Each space has other shifts, so that two bases do not agree by sharing an error. They are
        # irrational, because a solve fails if a mode grows at just such a rate.
        stretch = math.exp(-0.3 * (number + 1))
        rates = stretch * rate, max(band[1], rate) / stretch
        model, growing = _projected(space, probes, rates, _BASIS_SHARE * tolerance)
        if earlier is not None:
            comparison = on_root(comm, partial(ResponseComparison, model, band, rate, period))
            gap = on_root(comm, partial(comparison.error, earlier))
            # The gap is the poorer space's error, and so an overestimate of the richer one's.
            if gap < tolerance:
                least = on_root(comm, partial(comparison.least_model, tolerance - gap, growing))
                if least is not None:
                    return least
        earlier = model
    if gap < tolerance:
        raise ToleranceError(
            f"No small model is within the tolerance {tolerance:g}, because of round-off or of "
            "long delays. Raise the tolerance, lower the bandwidth, or give a period.",
            cause="tolerance",
        )
    raise ToleranceError(
        f"The responses on the two richest spaces differ by {gap:.2g}, which is above the "
        f"tolerance {tolerance:g}. Refine the mesh near the actuators and the probes, raise the "
        f"tolerance, or lower the bandwidth from {band[1]:.3g}.",
        reached=gap,
        cause="resolution",
    )


def _projected(
    space: ReplaySpace, probes: Sequence[Probe], rates: tuple[float, float], accuracy: float
) -> tuple[SmallModel, np.ndarray]:
    """Return the model on a space, and its growing eigenvalues that are the equation's own."""
    system = DeviationSystem(balanced(space.system.problem, with_start=False), space.degree)
    shapes = system.controls.shapes
    projection = KrylovProjection(system, probes, shapes, rates, refinement=space.refinement)
    projection.settle(accuracy)
    model = projection.model()
    values, vectors = on_root(system.comm, lambda: scipy.linalg.eig(model.A))
    pairs = zip(values, vectors.T, strict=True)
    growing = [
        value for value, mode in pairs if value.real < 0 and projection.is_true_mode(value, mode)
    ]
    projection.reduced.release()
    return model, np.array(growing)
