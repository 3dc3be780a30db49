"""`VerificationReport`: what users see of a replay's outcome, and the form in which it is saved."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields
from typing import Any, Literal

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.support.html_table import html_paragraph
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.untaped import Derived
from fdctrl.results import report_text
from fdctrl.results.checks import ErrorFloor, worst
from fdctrl.results.findings import ClosedLoop, Extremes, ProfileFit, SetPointFit
from fdctrl.results.io.files import FilePath, write_csv
from fdctrl.results.outcome import ReplayOutcome, UnfinishedRun

THE_PROBLEM = "the problem"  # The label of the first case.
# The keys of `as_dict`.
_FIGURES = (
    "verdict",
    "passed",
    "ratio",
    "reduction",
    "floor",
    "error_in_time",
    "error_in_space",
    "controlled",
    "uncontrolled",
    "set_point_distance",
    "largest_set_point_gap",
    "slowest_rate",
    "with_noise",
)
_SETTINGS = "blow_up", "tolerance", "refine", "added_degree", "steps", "extrapolated", "shortcuts"
_POINTWISE = "within", "largest_deviation", "control_range", "state_range"
_CURVES = "times", "controlled_curve", "uncontrolled_curve"

# The fields of `ReplayOutcome` whose key in a saved file is not their own name.
_STORED_KEYS = {
    "ratio_errors": "_floor",
    "peak_errors": "_peak_floor",
    "index_of_T": "_index_of_T",
    "controlled_blow_up": "_controlled_blow_up",
    "unfinished": "_unfinished",
    "richer_steps": "_richer_steps",
    "unresolved": "_unresolved",
    "where_to_refine": "_where_to_refine",
    "extremes": "_extremes",
    "set_point": "_set_point",
    "loop": "_loop",
}
_STORED_CASES = "_cases"
# The fields that are dataclasses. Each is saved as a list, so the order of its own fields is fixed.
_STORED_AS_LISTS: dict[str, Any] = {
    "ratio_errors": ErrorFloor,
    "peak_errors": ErrorFloor,
    "unfinished": UnfinishedRun,
    "extremes": Extremes,
    "set_point": SetPointFit,
    "profile": ProfileFit,
    "loop": ClosedLoop.restored,
}


@dataclass(frozen=True, eq=False, repr=False)
class VerificationReport(Derived):
    """The outcome of `verify`. It is true if the control passed.

    It prints as a table, and shows as one in Jupyter. A controller that was tried in several cases,
    such as other plants, has a row for each, and passes only if all do. The attributes then have
    the figures of the problem itself, and `as_dict()["cases"]` has those of each case.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> report = fdctrl.find_control(problem, tolerance=1e-2).report
        >>> print(report)
        Verification PASSED: ...
        >>> report.write_csv("distances.csv")
    """

    _outcome: ReplayOutcome
    _comm: MPI.Comm
    # If there are several cases, the outcome of each by its label. The first is `_outcome`.
    _cases: Mapping[str, ReplayOutcome] = field(default_factory=dict)

    @property
    def verdict(self) -> Literal["passed", "failed", "inconclusive"]:
        """Either `"passed"` or `"failed"`, or `"inconclusive"` if the errors hide the answer."""
        return worst(each.verdict for each in (self._outcome, *self._cases.values()))

    @property
    def passed(self) -> bool:
        """Whether the state ends near enough and all bounds are kept, with the replay's error."""
        return self.verdict == "passed"

    @property
    def controlled(self) -> float:
        """The final distance from the target, ‖y(T) − ȳ(T)‖, with the control.

        For a controller, this and `largest_deviation` are the greatest from T until 1.5 T.
        """
        return self._outcome.controlled

    @property
    def uncontrolled(self) -> float:
        """The final distance from the target, ‖y(T) − ȳ(T)‖, without the control."""
        return self._outcome.uncontrolled

    @property
    def ratio(self) -> float:
        """`controlled` / `uncontrolled`, or NaN if the denominator is zero or has overflowed.

        If the uncontrolled run blows up, the denominator is the distance at t = 0. If it overflows
        or fails, the denominator is at most that distance, and the report's text gives it.

        For a profile it is the greatest root mean square distance of the state from the profile,
        divided by the greatest such distance of the initial state from the profile.
        """
        return self._outcome.ratio

    @property
    def reduction(self) -> float:
        """`controlled` divided by the distance at t = 0, or NaN if that is zero."""
        return self._outcome.reduction

    @property
    def tolerance(self) -> float | None:
        """The largest `ratio` and `reduction` that pass, or None if `within` is given."""
        return self._outcome.tolerance

    @property
    def largest_deviation(self) -> float:
        """The largest `|y − ȳ|` at T with the control, anywhere in the domain.

        For a profile it is the largest distance from that, at any time and anywhere in the
        set-point's `where`. It is NaN in a report that an earlier version saved.
        """
        return self._outcome.largest_deviation

    @property
    def within(self) -> float | None:
        """The greatest `largest_deviation` that passes, or None."""
        return self._outcome.within

    @property
    def floor(self) -> float:
        """An estimate of the replay's own error in the ratio, from all causes."""
        return self._outcome.ratio_errors.total

    @property
    def error_in_time(self) -> float:
        """The time-stepping error of the `ratio` or, with `within`, of the `largest_deviation`."""
        return self._outcome.arrival.errors.time_stepping

    @property
    def error_in_space(self) -> float:
        """By how much the same figure may be too small because of the replay's finite elements.

        It is 0 in a report that was saved in a format before version 5.
        """
        return self._outcome.arrival.errors.space

    @property
    def times(self) -> np.ndarray:
        """The times of the replay's steps."""
        return self._outcome.times

    @property
    def controlled_curve(self) -> np.ndarray:
        """‖y − ȳ‖ in L²(Ω) at the `times`, with the control."""
        return self._outcome.controlled_curve

    @property
    def uncontrolled_curve(self) -> np.ndarray:
        """‖y − ȳ‖ at the `times`, without the control. It is NaN after T."""
        return self._outcome.uncontrolled_curve

    @property
    def blow_up(self) -> float | None:
        """The time at which the uncontrolled run blows up, or None."""
        return self._outcome.blow_up

    @property
    def control_range(self) -> np.ndarray | None:
        """The rows of the least and the greatest value of each amplitude or component.

        It is None unless the problem has some bound or limit, or a profile.
        """
        extremes = self._outcome.extremes
        return None if extremes is None else np.array(extremes.control)

    @property
    def state_range(self) -> np.ndarray | None:
        """The same rows for each component of the state, over the whole domain and all times."""
        extremes = self._outcome.extremes
        return None if extremes is None else np.array(extremes.state)

    @property
    def set_point_distance(self) -> float | None:
        """The root mean square distance between the state that is held and the desired one.

        It is None unless the target is a `SetPoint`.
        """
        return self._outcome.set_point_distance

    @property
    def largest_set_point_gap(self) -> float | None:
        """The largest distance between those two states at any point of the set-point's `where`.

        It is None unless the target is a `SetPoint`, and in a format before version 6.
        """
        return self._outcome.largest_set_point_gap

    @property
    def slowest_rate(self) -> float | None:
        """For a controller, the rate of decay of the closed loop's slowest mode; otherwise None.

        It is negative if the loop is unstable.
        """
        loop = self._outcome.loop
        return None if loop is None else loop.rate

    @property
    def with_noise(self) -> float | None:
        """The typical `ratio` of a controller whose readings have the stated noise, or None.

        With `within` it is the `largest_deviation` instead.
        """
        loop = self._outcome.loop
        return None if loop is None else loop.with_noise

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self._outcome.steps

    @property
    def extrapolated(self) -> bool:
        """Whether the runs were extrapolated from runs with half the steps."""
        return self._outcome.extrapolated

    @property
    def refine(self) -> int:
        """How many times the mesh was refined."""
        return self._outcome.refine

    @property
    def added_degree(self) -> int:
        """By how much the replay raised the control's degree in space."""
        return self._outcome.added_degree

    @property
    def shortcuts(self) -> list[str]:
        """The names of the shortcuts that the replay took."""
        return self._outcome.shortcuts

    def as_dict(self) -> dict[str, Any]:
        """Return the figures, settings and curves for JSON, with None for NaN and infinity."""
        names = (*_FIGURES, *_SETTINGS, *_POINTWISE, *_CURVES)
        figures = {name: _for_json(getattr(self, name)) for name in names}
        if self._cases:
            figures["cases"] = {label: each.as_dict() for label, each in case_reports(self).items()}
        return figures

    def write_csv(self, path: FilePath) -> None:
        """Write the times and both curves as CSV columns. Raises OSError if writing fails."""
        columns = self.times, self.controlled_curve, self.uncontrolled_curve
        write_csv(path, ("time", "controlled", "uncontrolled"), columns, self._comm)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"VerificationReport({self.verdict}, ratio={self.ratio:.1e}, floor={self.floor:.1e})"

    def __str__(self) -> str:
        return report_text.as_text(self._outcome, self._cases)

    def _repr_html_(self) -> str:
        return report_text.as_html(self._outcome, self._cases)


def outcome_of(report: VerificationReport) -> ReplayOutcome:
    """Return all the figures behind a report, including those that are not public.

    Of several cases, they are those of the one that is furthest from a pass.
    """
    return max(report._cases.values(), key=lambda each: each.gravity, default=report._outcome)


def case_outcomes(report: VerificationReport) -> Mapping[str, ReplayOutcome]:
    """Return the outcome of each case by its label. A report without rows has the problem's."""
    return report._cases or {THE_PROBLEM: report._outcome}


def case_reports(report: VerificationReport) -> dict[str, VerificationReport]:
    """Return a report of each case alone, by its label."""
    outcomes = case_outcomes(report)
    return {label: VerificationReport(each, report._comm) for label, each in outcomes.items()}


def warn_of_cautions(report: VerificationReport) -> None:
    """Warn of whatever a user must act on, although the control has passed."""
    if not report.passed:
        return
    cases = report._cases
    for text in report_text.cautions_on_cases(cases) or report_text.cautions(report._outcome):
        warn(text)


def result_html(result: object, report: VerificationReport | None) -> str:
    """Return what Jupyter shows of a result: its `repr`, and the table of its report, if any."""
    table = "" if report is None else report._repr_html_()
    return html_paragraph(repr(result)) + table


def stored_report(report: VerificationReport) -> dict[str, Any]:
    """Return the report as plain data for saving."""
    if not report._cases:
        return _stored_outcome(report._outcome)
    (first, _), *further = report._cases.items()
    cases = [[first, None], *([label, _stored_outcome(outcome)] for label, outcome in further)]
    return _stored_outcome(report._outcome) | {_STORED_CASES: cases}


def restored_report(entries: dict[str, Any], comm: MPI.Comm) -> VerificationReport:
    """Return the report from which `stored_report` made these entries."""
    entries = dict(entries)
    stored = entries.pop(_STORED_CASES, ())
    outcome = _restored_outcome(entries)
    cases = {label: _restored_outcome(each) if each else outcome for label, each in stored}
    return VerificationReport(outcome, comm, cases)


def _stored_outcome(outcome: ReplayOutcome) -> dict[str, Any]:
    entries = {}
    for name in (each.name for each in fields(ReplayOutcome)):
        value = getattr(outcome, name)
        if name in _CURVES:
            value = value.tolist()
        elif name in _STORED_AS_LISTS and value is not None:
            value = astuple(value)
        entries[_STORED_KEYS.get(name, name)] = value
    return entries


def _restored_outcome(entries: dict[str, Any]) -> ReplayOutcome:
    names = {key: name for name, key in _STORED_KEYS.items()}
    values = {names.get(key, key): value for key, value in entries.items()}
    for name in _CURVES:
        values[name] = np.array(values[name], dtype=float)
    for name, kind in _STORED_AS_LISTS.items():
        if values.get(name):
            values[name] = kind(*values[name])
    return ReplayOutcome(**values)


def _for_json(value: Any) -> Any:
    """Return the value with lists in place of arrays, and None in place of NaN and infinity."""
    if isinstance(value, np.ndarray):
        entries = value if value.ndim > 1 else value.tolist()
        return [_for_json(entry) for entry in entries]
    return None if isinstance(value, float) and not math.isfinite(value) else value
