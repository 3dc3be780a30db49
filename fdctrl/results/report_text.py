"""The words of a replay's report, as plain text, as HTML and as warnings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fdctrl.numerics.support.html_table import html_paragraph, html_table
from fdctrl.numerics.support.warn import warn
from fdctrl.results.assessment import (
    broken_bound,
    grows_by_itself,
    lasting_obstacle,
    mesh_advice,
    miss_with_noise,
)
from fdctrl.results.checks import SAFETY

if TYPE_CHECKING:
    from fdctrl.results.report import VerificationReport

_MISSES = (
    "The control misses the target. If fdctrl computed it, it is not resolved: use a finer mesh, "
    "a higher degree or more layers, or let find_control choose them."
)
_UNSTABLE = (
    "The equation is unstable, so the ratio is small only because the uncontrolled run grows. "
    "The control must also bring the state within the tolerance of its initial distance."
)


def as_text(report: VerificationReport) -> str:
    rows = [f"{label:<35}{value}" for label, value in _rows(report)]
    return "\n  ".join([_headline(report), *rows, *_blow_up_note(report), *_notes(report)])


def as_html(report: VerificationReport) -> str:
    notes = "".join(map(html_paragraph, [*_blow_up_note(report), *_notes(report)]))
    return html_paragraph(_headline(report)) + html_table(_rows(report)) + notes


def warn_of_cautions(report: VerificationReport) -> None:
    """Warn of whatever a user must act on, although the control has passed."""
    for caution in _cautions(report) if report.passed else ():
        warn(caution)


def _headline(report: VerificationReport) -> str:
    meshes = {0: "the control's own mesh", 1: "the mesh refined once"}
    mesh = meshes.get(report.refine, f"the mesh refined {report.refine} times")
    mesh += " with a higher degree" * bool(report.added_degree)
    steps = f"{report.steps} Crank-Nicolson steps" + ", extrapolated," * report.extrapolated
    if report._richer_steps:
        mesh = f"the control's own mesh, corrected by {report._richer_steps} on {mesh}"
    return f"Verification {report.verdict.upper()}: {steps} on {mesh}"


def _rows(report: VerificationReport) -> list[tuple[str, str]]:
    tolerance = f"  (tolerance {report.tolerance:.1e})" if report.tolerance else ""
    within = f"  (within {report.within:g})" if report.within else ""
    when = "at T" if report._index_of_T == -1 else "from T on"
    peak = [(f"largest deviation {when}", f"{report.largest_deviation:.2e}{within}")]
    return [
        ("distance from the target at t = 0", f"{report.uncontrolled_curve[0]:.3e}"),
        ("at T, uncontrolled", f"{report.uncontrolled:.3e}"),
        (f"{when}, controlled", f"{report.controlled:.3e}"),
        ("ratio to the uncontrolled run", f"{report.ratio:.1e}{tolerance}"),
        ("reduction since t = 0", f"{report.reduction:.1e}"),
        ("replay's error floor", f"{report.floor:.1e}"),
        *([] if math.isnan(report.largest_deviation) else peak),
        *_error_rows(report),
        *(report._extremes.rows() if report._extremes else []),
        *_set_point_rows(report),
        *_loop_rows(report),
    ]


def _error_rows(report: VerificationReport) -> list[tuple[str, str]]:
    if not report.error_in_space:
        return []
    figure = "largest deviation" if report.within else "ratio"
    errors = f"{report.error_in_time:.1e} in time, {report.error_in_space:.1e} in space"
    return [(f"error of the {figure}", errors)]


def _loop_rows(report: VerificationReport) -> list[tuple[str, str]]:
    rows = []
    if report.slowest_rate is not None:
        rows.append(("closed loop's slowest decay rate", f"{report.slowest_rate:.3g}"))
    if report.with_noise is not None:
        figure = "largest deviation" if report.within else "ratio"
        rows.append((f"{figure} with the noise", f"{report.with_noise:.1e}"))
    return rows


def _set_point_rows(report: VerificationReport) -> list[tuple[str, str]]:
    if report.set_point_distance is None:
        return []
    error = f" ± {report._set_point.error:.1g}" if report._set_point else ""
    distance = f"{report.set_point_distance:.4g}{error}  (root mean square)"
    return [("held state from the set-point", distance)]


def _blow_up_note(report: VerificationReport) -> list[str]:
    if report.blow_up is None:
        return []
    return [
        f"The uncontrolled run blows up at t = {report.blow_up:.4g}, "
        "so the ratio is to the distance at t = 0."
    ]


def _notes(report: VerificationReport) -> list[str]:
    breach = broken_bound(report) if math.isfinite(report.controlled) else None
    notes = [breach, *_notes_on_the_arrival(report), mesh_advice(report), *_cautions(report)]
    return [note for note in notes if note]


def _cautions(report: VerificationReport) -> list[str]:
    cautions = []
    if report._loop and report._loop.check.verdict == "failed":
        cautions.append(
            f"The closed loop is unstable: it has a mode that grows at the rate "
            f"{-report._loop.rate:.3g}, so the state will leave the target after the replay ends. "
            "Refine the mesh so that the design sees this mode, and add or move an actuator or a "
            "probe if they miss it."
        )
    elif report._loop and report._loop.check.verdict == "inconclusive":
        cautions.append(
            f"The closed loop may be unstable: its slowest decay rate is {report._loop.rate:.3g}, "
            f"but the mesh leaves an error of {report._loop.rate_error:.2g} in that. Refine it."
        )
    if (multiple := miss_with_noise(report)) > 1:
        cautions.append(
            f"With the stated noise the controller misses: the state strays {multiple:.2g} times "
            "as far from the target as is allowed. Allow more, or use more or better probes."
        )
    fit = report._set_point
    distance = report.set_point_distance or 0.0
    if fit and distance - fit.error > fit.on_own_mesh + fit.accuracy:
        cautions.append(
            f"The mesh is too coarse for the set-point: the held state is {distance:.3g} from it, "
            f"although on this mesh it seems to be {fit.on_own_mesh:.3g}. Refine the mesh, so "
            "that better holding amplitudes are chosen."
        )
    return cautions


def _notes_on_the_arrival(report: VerificationReport) -> Sequence[str | None]:
    if report._arrival_verdict == "inconclusive":
        return [_obstacle(report)]
    if report._controlled_blow_up is not None:
        return [f"The controlled run blows up at t = {report._controlled_blow_up:.4g}."]
    if report._control_is_not_finite:
        return ["The controlled run has NaN or infinite values."]
    if report._arrival_verdict == "failed":
        unstable = report.tolerance and report.ratio <= report.tolerance and grows_by_itself(report)
        misses = "The control misses the target." if report._extremes else _MISSES
        return [report._unresolved or (_UNSTABLE if unstable else misses)]
    remarks = {
        "The ratio is near the floor, so the true one may be smaller: more steps would tell.": (
            report.tolerance and report.ratio <= SAFETY * report._floor.time_stepping
        ),
        "On its own mesh a control can pass although it is not resolved in space.": (
            report.refine == report.added_degree == 0
        ),
    }
    return [remark for remark, applies in remarks.items() if applies]


def _obstacle(report: VerificationReport) -> str | None:
    """Return why the final state cannot be judged, unless `mesh_advice` says so."""
    floor = report._arrival.errors
    if obstacle := lasting_obstacle(report):
        return obstacle
    if floor.target_drift > max(floor.time_stepping, report._arrival.space_error):
        return (
            "A run that starts on the target drifts too far from it. Either the target does "
            "not solve the equation, or the mesh does not resolve it: raise `refine` or, "
            "if the target is a Function, compute it more accurately."
        )
    if report._arrival.needs_finer_space:
        return None
    return "The error floor of the time stepping hides the answer: pass more `steps`."
