"""`fit_parameters`: the values of a problem's `Constant`s that best explain a measured log."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fdctrl.analysis.fit.arguments import check_holding_is_known, check_log, checked_parameters
from fdctrl.analysis.fit.descent import Descent
from fdctrl.analysis.fit.family import ProblemFamily
from fdctrl.analysis.fit.linearised import LinearisedFit
from fdctrl.analysis.fit.projected import first_model
from fdctrl.analysis.fit.result import ParameterFit
from fdctrl.analysis.fit.sampled import with_sampled_amplitudes
from fdctrl.analysis.fit.uncertainty import Uncertainty
from fdctrl.analysis.log import Log
from fdctrl.dynamics.memory import check_replay_fits
from fdctrl.dynamics.probes import Probe, probe_list
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import on_root
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.control_problem import ControlProblem, as_stated
from fdctrl.verification.replay.spaces import Spaces

# There is a warning if the misfit is above this multiple of the stated noise, or if the richer
# space changes the readings by more than their misfit. Either must exceed this share of the signal.
_LARGEST_MISFIT = 3.0
_NOTABLE_SHARE = 3e-3


@untaped
@progress.task("fitting the parameters")
def fit_parameters(
    problem: ControlProblem,
    parameters: Mapping[str, fd.Constant],
    probes: Probe | Iterable[Probe],
    times: ArrayLike,
    readings: ArrayLike,
    *,
    control: Any = None,
    noise: float | Iterable[float] | None = None,
) -> ParameterFit:
    """Find the values of some constants for which the problem's run best matches a log.

    The run starts from the problem's `initial` at t = 0, and lasts until the log ends. The log must
    start before the final time, but may end after it. The fit is by least squares, without the few
    readings that are wild. Its misfit is confirmed on the full equation and on a richer space. The
    errors allow for residuals that are correlated, in time and between probes, and for the mesh.

    A warning names any parameters that the log does not see, or cannot tell apart. The minimum
    that is found is a local one, so look at the misfit.

    Args:
        problem: a problem with any equation, linear or not.
        parameters: a dict with a scalar `Constant` for each name. It may be in the equation,
            the initial state, the wall values, the source, the actuators' shapes, or a probe's
            `lag` or `delay`. The values are the first guess, and are left as they are. A positive
            guess stays positive, so guess zero for a parameter whose sign is unknown.
        probes: the `Probe` objects that were read. None may read a pressure.
        times: the increasing times of the readings, as for `estimate_state`. Dates count from the
            first, which is then t = 0.
        readings: a row for each time and a column for each probe, as for `estimate_state`.
        control: the control that acted, as for `estimate_state`. The default is the problem's
            present `holding` control, which also acts before the first row of logged amplitudes.
        noise: the standard deviation of the readings, or one for each probe. It weights the probes,
            and the errors never assume less. By default it is estimated from the residuals.

    Returns:
        The fit, which prints as a table. It has `values` and standard `errors` by name, the matrix
        of `correlations`, the `rms` misfit of each probe, and the fitted `problem` and `probes`.
        Its `plot()` draws the log, the fit and the residuals. Its `plants()` returns two problems
        for each parameter, in which that parameter is two standard errors lower and higher.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the log has too few readings.
        TimeStepError: if the state blows up for the first guess.
        MemoryError: if the richer space would not fit in memory.

    Examples:
        >>> mesh, k = UnitIntervalMesh(10), Constant(0.1)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(k), mesh, initial=1, region=heater, final_time=4
        ... )
        >>> run, probe = fdctrl.simulate(problem, steps=100), fdctrl.Probe(0.3)
        >>> _ = k.assign(0.5)
        >>> fit = fdctrl.fit_parameters(problem, {"k": k}, probe, run.times, run.read(probe))
        >>> print(f"{fit.values['k']:.3f}")
        0.100
    """
    live = as_stated(problem)
    given = probe_list(probes)
    parameters = checked_parameters(parameters, live, given)
    if control is None:
        check_holding_is_known(parameters, live)
    log = Log.checked(problem, given, times, readings, control, noise)
    check_log(log, len(parameters), live)
    log = with_sampled_amplitudes(log)
    family = ProblemFamily(live, given, parameters.values(), log.times[-1])
    check_replay_fits(family.first, log.control.degree)
    comm = problem.mesh.comm

    has_field = not live.span.shapes and (log.is_controlled or "control" in live.target_data)
    model = first_model(family, log, has_field=has_field)
    descent = Descent(log, family.guess, model, comm)
    fit = descent.minimum(model)
    while better := model.improved(fit):
        model = better
        fit = descent.minimum(model)
    progress.report("confirming the fit on a richer space", always=True)
    richer = model.on_richer_space(
        fit, Spaces(family.first, None).for_degree(log.control.degree)[1]
    )

    uncertainty = on_root(
        comm, lambda: Uncertainty.of(fit, richer, descent.sizes, descent.is_positive)
    )
    if not descent.has_converged:
        warn(
            "the fit has not converged: give another first guess, such as the values that it has "
            "reached, or fit fewer parameters. The readings must depend smoothly on each of them"
        )
    for message in *uncertainty.warnings(list(parameters)), *_misfit_warnings(fit, richer):
        warn(message)
    return ParameterFit(list(parameters), family, fit, richer, uncertainty)


def _misfit_warnings(fit: LinearisedFit, richer: np.ndarray) -> Iterator[str]:
    """Yield a message if the model misses the log, and one if the mesh is too coarse for it."""
    log = fit.log
    misfit = fit.weights.rms(log.readings - fit.readings)
    change = fit.weights.rms(richer - fit.readings)
    notable = _NOTABLE_SHARE * fit.weights.signal
    is_missed = (log.noise > 0) & (misfit > np.maximum(_LARGEST_MISFIT * log.noise, notable))
    for k in np.flatnonzero(is_missed)[:1]:
        yield (
            f"the fit misses the probe {log.names[k]!r} by {misfit[k] / log.noise[k]:.2g} times "
            "its noise: check the equation, the initial state, the control, the order of the "
            "probes and the first guess"
        )
    for k in np.flatnonzero(change > np.maximum(misfit, notable))[:1]:
        yield (
            f"a richer space changes the readings of the probe {log.names[k]!r} by {change[k]:.2g} "
            f"rms, which is more than their misfit of {misfit[k]:.2g}: refine the mesh"
        )
