"""The words of a replay's report, as plain text, as HTML and as warnings."""

import math
from collections.abc import Mapping

from fdctrl.numerics.support.html_table import html_paragraph, html_table
from fdctrl.results.case_text import aligned, case_table, labelled, table_notes
from fdctrl.results.checks import SAFETY, worst
from fdctrl.results.obstacles import note_on_an_unfinished_run, obstacle_to_a_verdict
from fdctrl.results.outcome import KRYLOV_BASIS, ReplayOutcome

_MISSES = (
    "The control misses the target. If fdctrl computed it, it is not resolved: use a finer mesh, "
    "a higher degree or more layers, or let find_control choose them."
)
_UNSTABLE = (
    "The equation is unstable, so the ratio is small only because the uncontrolled run grows. "
    "The control must also bring the state within the tolerance of its initial distance."
)
_WORDS_OF_A_KIND = 5  # Two cautions are of one kind if they begin with so many equal words.


def as_text(outcome: ReplayOutcome, cases: Mapping[str, ReplayOutcome]) -> str:
    """Return the report of an outcome, which is the first of the `cases` if there are any."""
    rows = [f"{label:<35}{value}" for label, value in _rows(outcome)]
    if not cases:
        return "\n  ".join([_headline(outcome), *rows, *_notes(outcome)])
    table = [*aligned(case_table(cases)), *table_notes(cases)]
    details = [_heading_of_details(cases), *rows, *_notes_on_cases(cases)]
    return "\n  ".join([_headline_of_cases(cases), *table, *details])


def as_html(outcome: ReplayOutcome, cases: Mapping[str, ReplayOutcome]) -> str:
    details = html_table(_rows(outcome))
    if not cases:
        return _paragraphs(_headline(outcome)) + details + _paragraphs(*_notes(outcome))
    headings, *rows = case_table(cases)
    return (
        _paragraphs(_headline_of_cases(cases))
        + html_table(rows, headings=headings)
        + _paragraphs(*table_notes(cases), _heading_of_details(cases))
        + details
        + _paragraphs(*_notes_on_cases(cases))
    )


def advice_on_the_mesh(outcome: ReplayOutcome) -> str | None:
    """Return a sentence that says where to refine, if the error in space hides the verdict."""
    if outcome.where_to_refine is None:
        return None
    return (
        "The error in space hides the answer. Pass a larger `refine` to `verify`, or refine the "
        f"mesh, above all near {outcome.where_to_refine}."
    )


def cautions(outcome: ReplayOutcome) -> list[str]:
    """Return the findings on which a user must act, although they do not change the verdict."""
    messages = []
    loop = outcome.loop
    if loop and loop.check.verdict == "failed":
        messages.append(
            f"The closed loop is unstable: it has a mode that grows at the rate "
            f"{-loop.rate:.3g}, so the state will leave the target after the replay ends. "
            "Refine the mesh so that the design sees this mode. If the actuators or the probes "
            "miss it, add or move one: find_placement chooses where."
        )
    elif loop and loop.check.verdict == "inconclusive":
        messages.append(
            f"The closed loop may be unstable: its slowest decay rate is {loop.rate:.3g}, "
            f"but the mesh leaves an error of {loop.rate_error:.2g} in that. Refine it."
        )
    if (miss := outcome.miss_with_noise) > 1:
        messages.append(
            f"With the stated noise the controller misses: the state strays {miss:.2g} times "
            "as far from the target as is allowed. Allow more, or use more or better probes: "
            "find_placement chooses where."
        )
    if outcome.shortfall:
        messages.append(outcome.shortfall)
    fit = outcome.set_point
    distance = outcome.set_point_distance or 0.0
    if fit and distance - fit.error > fit.on_own_mesh + fit.accuracy:
        messages.append(
            f"The mesh is too coarse for the set-point: the held state is {distance:.3g} from it, "
            f"although on this mesh it seems to be {fit.on_own_mesh:.3g}. Refine the mesh, so "
            "that better holding amplitudes are chosen."
        )
    return messages


def cautions_on_cases(cases: Mapping[str, ReplayOutcome]) -> list[str]:
    """Return each kind of caution once, on the first case that has it."""
    found: dict[tuple[str, ...], str] = {}
    for label, outcome in cases.items():
        for caution in cautions(outcome):
            found.setdefault(tuple(caution.split()[:_WORDS_OF_A_KIND]), labelled(label, caution))
    return list(found.values())


def _paragraphs(*texts: str) -> str:
    return "".join(map(html_paragraph, texts))


def _headline(outcome: ReplayOutcome) -> str:
    return f"Verification {outcome.verdict.upper()}: {_method(outcome)}"


def _headline_of_cases(cases: Mapping[str, ReplayOutcome]) -> str:
    verdict = worst(outcome.verdict for outcome in cases.values())
    passes = sum(outcome.passed for outcome in cases.values())
    return (
        f"Verification {verdict.upper()}: {passes} of the {len(cases)} cases that were tried pass"
    )


def _heading_of_details(cases: Mapping[str, ReplayOutcome]) -> str:
    label, outcome = next(iter(cases.items()))
    return labelled(label, _method(outcome))


def _notes_on_cases(cases: Mapping[str, ReplayOutcome]) -> list[str]:
    """Return why each case that does not pass does not, and then the cautions."""
    notes = [
        labelled(label, note)
        for label, outcome in cases.items()
        if not outcome.passed
        for note in _explanations(outcome)
    ]
    return notes + cautions_on_cases(cases)


def _method(outcome: ReplayOutcome) -> str:
    meshes = {0: "the control's own mesh", 1: "the mesh refined once"}
    mesh = meshes.get(outcome.refine, f"the mesh refined {outcome.refine} times")
    if outcome.added_degree:
        mesh += " with a higher degree"
    if outcome.richer_steps:
        mesh = f"the control's own mesh, corrected by {outcome.richer_steps} on {mesh}"
    if KRYLOV_BASIS in outcome.shortcuts:
        return f"{outcome.steps} exact steps in a Krylov basis, on {mesh}"
    steps = f"{outcome.steps} Crank-Nicolson steps"
    if outcome.extrapolated:
        steps += ", extrapolated,"
    return f"{steps} on {mesh}"


def _rows(outcome: ReplayOutcome) -> list[tuple[str, str]]:
    """Return the label and the text of each row of the report's table."""
    tolerance = f"  (tolerance {outcome.tolerance:.1e})" if outcome.tolerance else ""
    within = f"  (within {outcome.within:g})" if outcome.within else ""
    when = "at T" if outcome.index_of_T == -1 else "from T on"
    judged = "largest deviation" if outcome.within else "ratio"
    rows = [
        ("distance from the target at t = 0", f"{outcome.start:.3e}"),
        ("at T, uncontrolled", f"{outcome.uncontrolled:.3e}"),
        (f"{when}, controlled", f"{outcome.controlled:.3e}"),
        ("ratio to the uncontrolled run", f"{outcome.ratio:.1e}{tolerance}"),
        ("reduction since t = 0", f"{outcome.reduction:.1e}"),
        ("replay's error floor", f"{outcome.ratio_errors.total:.1e}"),
    ]
    if not math.isnan(outcome.largest_deviation):
        rows.append((f"largest deviation {when}", f"{outcome.largest_deviation:.2e}{within}"))
    if fit := outcome.profile:
        largest = f"{outcome.largest_deviation:.4g} at t = {fit.time_of_largest:.4g}"
        rows = [
            ("largest deviation from the profile", f"{largest}{within}"),
            ("its greatest root mean square", f"{fit.mean:.4g} at t = {fit.time_of_mean:.4g}"),
            ("ratio to the profile's excursion", f"{outcome.ratio:.1e}{tolerance}"),
        ]
    errors = outcome.arrival.errors
    if errors.space:
        text = f"{errors.time_stepping:.1e} in time, {errors.space:.1e} in space"
        rows.append((f"error of the {judged}", text))
    if outcome.extremes:
        rows += outcome.extremes.rows()
    if outcome.set_point_distance is not None and not outcome.profile:
        error = f" ± {outcome.set_point.error:.1g}" if outcome.set_point else ""
        text = f"{outcome.set_point_distance:.4g}{error}  (root mean square)"
        if outcome.largest_set_point_gap is not None:
            text += f",  {outcome.largest_set_point_gap:.4g}  (largest)"
        rows.append(("held state from the set-point", text))
    if outcome.loop:
        rows.append(("closed loop's slowest decay rate", f"{outcome.loop.rate:.3g}"))
        if outcome.loop.with_noise is not None:
            rows.append((f"{judged} with the noise", f"{outcome.loop.with_noise:.1e}"))
        if outcome.loop.margins:
            rows += outcome.loop.margins.rows()
    return rows


def _notes(outcome: ReplayOutcome) -> list[str]:
    """Return the sentences that follow the table."""
    return _explanations(outcome) + cautions(outcome)


def _explanations(outcome: ReplayOutcome) -> list[str]:
    """Return the sentences that explain the verdict."""
    notes: list[str | None] = []
    if outcome.blow_up is not None and not outcome.profile:
        notes.append(
            f"The uncontrolled run blows up at t = {outcome.blow_up:.4g}, "
            "so the ratio is to the distance at t = 0."
        )
    notes.append(note_on_an_unfinished_run(outcome))
    if math.isfinite(outcome.controlled):
        notes.append(outcome.broken_bound)
    if outcome.fault:
        notes.append(
            f"The controller reports a fault although no probe has failed. {outcome.fault}"
        )
    elif outcome.arrival_verdict == "inconclusive":
        notes.append(_why_inconclusive(outcome))
    elif outcome.controlled_blow_up is not None:
        notes.append(f"The controlled run blows up at t = {outcome.controlled_blow_up:.4g}.")
    elif outcome.arrival_verdict == "failed":
        notes.append(_why_failed(outcome))
    else:
        notes += _remarks_on_a_pass(outcome)
    notes.append(advice_on_the_mesh(outcome))
    return [note for note in notes if note]


def _why_inconclusive(outcome: ReplayOutcome) -> str | None:
    """Return why the final state cannot be judged, or None if `advice_on_the_mesh` says why."""
    if obstacle := obstacle_to_a_verdict(outcome, outcome.arrival.errors.round_off):
        return obstacle.message
    arrival = outcome.arrival
    if arrival.errors.target_drift > max(arrival.errors.time_stepping, arrival.space_error):
        return (
            "A run that starts on the target drifts too far from it. Either the target does "
            "not solve the equation, or the mesh does not resolve it: raise `refine` or, "
            "if the target is a Function, compute it more accurately."
        )
    if arrival.needs_finer_space:
        return None
    return "The error floor of the time stepping hides the answer: pass more `steps`."


def _why_failed(outcome: ReplayOutcome) -> str:
    if outcome.only_controlled_run_diverges:
        return "The controlled run has NaN or infinite values."
    if outcome.unresolved:
        return outcome.unresolved
    if outcome.profile:
        return "The state does not stay near enough to the profile."
    ratio_passes = outcome.tolerance is not None and outcome.ratio <= outcome.tolerance
    if ratio_passes and outcome.grows_by_itself:
        return _UNSTABLE
    # With bounds or a controller, a failure need not be the fault of the discretisation.
    is_a_controller = outcome.index_of_T != -1
    return "The control misses the target." if outcome.extremes or is_a_controller else _MISSES


def _remarks_on_a_pass(outcome: ReplayOutcome) -> list[str]:
    remarks = []
    if outcome.tolerance and outcome.ratio <= SAFETY * outcome.ratio_errors.time_stepping:
        remarks.append(
            "The ratio is near the floor, so the true one may be smaller: more steps would tell."
        )
    if outcome.refine == 0 and outcome.added_degree == 0:
        remarks.append("On its own mesh a control can pass although it is not resolved in space.")
    return remarks
