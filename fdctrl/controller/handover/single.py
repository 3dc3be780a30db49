"""A program in single precision, and the replay that must confirm it."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from fdctrl.dynamics.program import Program
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import ToleranceError
from fdctrl.results.assessment import defeating_case
from fdctrl.results.report import VerificationReport, case_outcomes
from fdctrl.results.requirement import Requirement
from fdctrl.verification.replay.cases import Case, CaseReplay

# The tables with these names are limits. Each is rounded towards this value, so that it is kept.
_INWARDS = {"lower": np.inf, "upper": -np.inf, "step_limit": -np.inf, "total_limit": -np.inf}


def in_single_precision(program: Program) -> Program:
    """Return the program with its tables in single precision, in which it then also computes."""
    single = _rounded(program)
    if program.monitor:
        # Rounded down, the safe amplitudes also keep any limit on their sum.
        safe = np.clip(_towards(program.monitor.safe, -np.inf), single.law.lower, single.law.upper)
        return replace(single, monitor=replace(single.monitor, safe=safe))
    return single


@progress.task("replaying in single precision")
def confirming_report(
    single: SampledControl, cases: Sequence[Case], report: VerificationReport | None
) -> VerificationReport:
    """Replay the single-precision control as the double-precision one was for its `report`.

    Raises:
        ValueError: if that report has not passed, or has other cases.
        ToleranceError: if the new replay does not pass.
    """
    if report is None or not report.passed:
        raise ValueError(
            "single=True needs a controller whose `report` has passed, and this one's has not. "
            "Leave `single` out, or find a controller that passes"
        )
    if [case.label for case in cases] != list(case_outcomes(report)):
        raise ValueError(
            "single=True must replay the loop on the same plants as the controller's `report`, "
            "which a saved file does not hold. Pass the list that the search was given as "
            "`plants`, built on the mesh of the loaded controller's `problem`"
        )
    requirement = Requirement(report.tolerance, report.within).held(single.stated_noise)
    confirmation = CaseReplay(cases, requirement).judge(single, stops_early=True).report
    if not confirmation.passed:
        raise ToleranceError(
            f"in single precision the controller does not pass on {defeating_case(confirmation)}, "
            "so nothing was written. Such numbers have 7 digits, and sizes from 1e-38 to 1e38. "
            "Leave `single` out, allow a greater distance from the target, or state the problem "
            f"in units in which the readings and the amplitudes are nearer to 0.\n{confirmation}",
            cause="tolerance",
        )
    return confirmation


def _rounded(tables: Any) -> Any:
    """Return a dataclass with every array rounded, also in the dataclasses that it holds."""
    changes = {}
    for name in (field.name for field in fields(tables)):
        value = getattr(tables, name)
        if is_dataclass(value):
            changes[name] = _rounded(value)
        elif name in _INWARDS:
            changes[name] = _towards(value, _INWARDS[name])
        elif isinstance(value, np.ndarray):
            changes[name] = _nearest(value)
    return replace(tables, **changes)


@np.errstate(over="ignore")
def _nearest(table: np.ndarray) -> np.ndarray:
    return np.array(table, np.float32)


def _towards(table: np.ndarray, direction: float) -> np.ndarray:
    """Return the table rounded up if the direction is ∞, and down if it is −∞."""
    nearest = _nearest(table)
    is_beyond = nearest < table if direction > 0 else nearest > table
    return np.where(is_beyond, np.nextafter(nearest, np.float32(direction)), nearest)
