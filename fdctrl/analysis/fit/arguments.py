"""Checks on the arguments that `fit_parameters` has beside those of a log."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.analysis.log import Log
from fdctrl.dynamics.probes import Probe
from fdctrl.numerics.fem.expressions import assignables
from fdctrl.numerics.fem.markers import as_list
from fdctrl.numerics.fem.numbering import is_real
from fdctrl.problem.frozen import FrozenProblem


def checked_parameters(
    parameters: object, problem: FrozenProblem, probes: Sequence[Probe]
) -> dict[str, Expr]:
    """Return the user's `parameters`, each of which must be a different scalar in the data."""
    example = 'such as {"conductivity": k}'
    if not isinstance(parameters, Mapping):
        raise TypeError(
            f"parameters must be a dict from names to Constants, {example}, "
            f"not {type(parameters).__name__}"
        )
    if not parameters:
        raise ValueError(f"parameters is empty: name one or more Constants to fit, {example}")
    names: dict[Expr, str] = {}
    for name, value in parameters.items():
        if not isinstance(name, str):
            raise TypeError(f"the keys of parameters must be names, {example}, not {name!r}")
        _check_parameter(f"the parameter {name!r}", value, problem)
        _check_use(f"the parameter {name!r}", value, problem, probes)
        if value in names:
            raise ValueError(
                f"the parameters {names[value]!r} and {name!r} are the same Constant: leave one out"
            )
        names[value] = name
    return dict(parameters)


def _check_parameter(subject: str, value: Expr, problem: FrozenProblem) -> None:
    if not (isinstance(value, fd.Constant) or is_real(value)):
        raise TypeError(
            f"{subject} must be a Constant, not {type(value).__name__}: write k = Constant(guess), "
            "state the problem in terms of k, and pass k itself"
        )
    if value.ufl_shape:
        raise ValueError(
            f"{subject} has the shape {value.ufl_shape}, but must be a scalar: build the vector "
            "from scalar Constants with as_vector, and name each of them"
        )
    if value is problem.time:
        raise ValueError(f"{subject} is the problem's time, which cannot be fitted")


def _check_use(subject: str, value: Expr, problem: FrozenProblem, probes: Sequence[Probe]) -> None:
    """Refuse a parameter that is nowhere in the data, or that is where it cannot be fitted."""

    def is_in(data: list) -> bool:
        expressions = (each for each in data if isinstance(each, Expr))
        return any(value is each for each in assignables(*expressions))

    if is_in([part for probe in probes for part in as_list(probe.weight)]):
        raise ValueError(
            f"{subject} is in a probe's weight, which must be known: write the weight with numbers"
        )
    if is_in([time for probe in probes for time in (probe.lag, probe.delay)]):
        if float(value) == 0:
            raise ValueError(
                f"{subject} is in a probe's lag or delay, which cannot be negative: give it a "
                "positive first guess, such as the time between two readings"
            )
    elif not is_in([*problem.expressions]):
        raise ValueError(
            f"{subject} is not in the problem's equation or data, or in a probe's lag or delay. "
            "State the problem with this very Constant, and not with its float() or with a "
            "Function that was interpolated from it. The `problem` of a placement or of any other "
            "result holds only a copy of it"
        )


def check_holding_is_known(parameters: dict[str, Expr], problem: FrozenProblem) -> None:
    """Refuse a parameter in the holding control, for a log in which that control acted."""
    holding = problem.target_data.get("control")
    in_holding = [] if holding is None else assignables(holding)
    for name, value in parameters.items():
        if any(value is each for each in in_holding):
            raise ValueError(
                f"the parameter {name!r} is in the holding control, but the control that acted "
                "must be known: pass it as `control`, and fit a factor in the actuator's shape"
            )


def check_log(log: Log, parameters: int, problem: FrozenProblem) -> None:
    """Refuse a log that does not belong to a run from t = 0, or that has too few readings."""
    start = log.times[0]
    if not 0 <= start < problem.final_time:
        raise ValueError(
            f"the log starts at t = {start:g}, outside the problem's run from its initial state at "
            f"t = 0 to {problem.final_time:g}. If the run began with the log, subtract the log's "
            "first time from its times. If it began at t = 0, lengthen final_time"
        )
    counts = np.isfinite(log.readings).sum(axis=0)
    if counts.sum() <= parameters:
        raise ValueError(
            f"the log has too few readings: it has {counts.sum()}, and needs more than the number "
            f"of parameters, {parameters}. Record for longer, or fit fewer parameters"
        )
    shared = log.are_alike @ counts
    for name, own, count, noise in zip(log.names, counts, shared, log.noise, strict=True):
        if own and count <= parameters and not noise:
            raise ValueError(
                f"the probe {name!r} has too few readings to show its noise: pass `noise`"
            )
