"""The words of a report that has a row for each of several cases."""

from collections.abc import Mapping

from fdctrl.results.outcome import ReplayOutcome

_BORROWED = "*"  # This marks the figure of a case that has the allowed distance of another.
_ON_BORROWED_LIMITS = (
    f"{_BORROWED} The ratio is to the uncontrolled run from the problem's start, scaled up if this "
    "case starts further from its target."
)
_NO_FIGURE = "-"


def case_table(cases: Mapping[str, ReplayOutcome]) -> list[list[str]]:
    """Return the headings, and then a row for each case. A column without figures is left out."""
    rows = [{"case": label, **_cells(outcome)} for label, outcome in cases.items()]
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    return [headings, *([row.get(heading, _NO_FIGURE) for heading in headings] for row in rows)]


def aligned(table: list[list[str]]) -> list[str]:
    """Return the lines of a table as plain text."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def table_notes(cases: Mapping[str, ReplayOutcome]) -> list[str]:
    return [_ON_BORROWED_LIMITS] if any(map(_has_borrowed_ratio, cases.values())) else []


def labelled(label: str, sentence: str) -> str:
    """Return a sentence on one case, which begins with that case's label."""
    return f"On {label}: {sentence}"


def _cells(outcome: ReplayOutcome) -> dict[str, str]:
    value, limit, _ = outcome.arrival
    judged = "largest deviation" if outcome.within else "ratio"
    mark = _BORROWED if _has_borrowed_ratio(outcome) else ""
    cells = {"verdict": outcome.verdict, judged: f"{value:.1e}{mark}", "allowed": f"{limit:.1e}"}
    if outcome.has_borrowed_limit and not outcome.profile:
        # This shows how far a start on the target strays before T.
        cells["greatest distance"] = f"{outcome.controlled_curve.max():.1e}"
    if outcome.extremes:
        least, greatest = outcome.extremes.state
        if len(least) == 1:  # The components of a system have no common range.
            cells["state"] = f"{least[0]:.4g} to {greatest[0]:.4g}"
    if outcome.loop:
        cells["slowest rate"] = f"{outcome.loop.rate:.3g}"
        if outcome.loop.margins:
            cells["disk margin"] = f"{outcome.loop.margins.disk:.2g}"
        if outcome.loop.with_noise is not None:
            cells["with noise"] = f"{outcome.loop.with_noise:.1e}"
    return cells


def _has_borrowed_ratio(outcome: ReplayOutcome) -> bool:
    return outcome.has_borrowed_limit and not (outcome.within or outcome.profile)
