"""The report of a replay: its distances from the target, its error floor and its verdict."""

import math
from dataclasses import astuple, dataclass, field, fields
from typing import Any, Literal

import numpy as np
from mpi4py import MPI

from fdctrl.numerics.support.html_table import html_paragraph
from fdctrl.results import report_text
from fdctrl.results.checks import Check, ErrorFloor, Verdict, worst
from fdctrl.results.findings import ClosedLoop, Extremes, SetPointFit
from fdctrl.results.io.files import FilePath, write_csv
from fdctrl.results.requirement import Requirement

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
    "slowest_rate",
    "with_noise",
)
_SETTINGS = "blow_up", "tolerance", "refine", "added_degree", "steps", "extrapolated", "shortcuts"
_POINTWISE = "within", "largest_deviation", "control_range", "state_range"
_CURVES = "times", "controlled_curve", "uncontrolled_curve"
_PARTS: dict[str, Any] = {
    "_floor": ErrorFloor,
    "_peak_floor": ErrorFloor,
    "_extremes": Extremes,
    "_set_point": SetPointFit,
    "_loop": ClosedLoop,
}


@dataclass(frozen=True, eq=False, repr=False)
class VerificationReport:
    """The outcome of `verify`. It is true if the control passed.

    It prints as a table, and shows as one in Jupyter.

    Attributes:
        times: the times of the replay's steps.
        controlled_curve: ‖y − ȳ‖ in L²(Ω) at those times, with the control.
        uncontrolled_curve: ‖y − ȳ‖ at those times, without the control. It is NaN after T.
        tolerance: the largest `ratio` and `reduction` that pass, or None if `within` is given.
        within: the greatest `largest_deviation` that passes, or None.
        largest_deviation: the largest `|y − ȳ|` at T with the control, anywhere in the domain.
            It is NaN in a report that an earlier version saved.
        refine: how many times the mesh was refined.
        steps: the number of time steps.
        blow_up: the time at which the uncontrolled run blows up, or None.
        added_degree: by how much the replay raised the control's degree in space.
        extrapolated: whether the runs were extrapolated from runs with half the steps.
        set_point_distance: if the target is a `SetPoint`, the root mean square distance between the
            state that is held and the desired one; otherwise None.
        shortcuts: the names of the shortcuts that the replay took.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> report = fdctrl.find_control(problem, tolerance=1e-2).report
        >>> print(report)
        Verification PASSED: ...
        >>> report.write_csv("distances.csv")
    """

    times: np.ndarray
    controlled_curve: np.ndarray
    uncontrolled_curve: np.ndarray
    tolerance: float | None
    refine: int
    steps: int
    _floor: ErrorFloor  # In the unit of the ratio.
    _comm: MPI.Comm
    blow_up: float | None = None
    _controlled_blow_up: float | None = None
    added_degree: int = 0
    extrapolated: bool = False
    set_point_distance: float | None = None
    _unresolved: str | None = None  # A feature of the data that the replay cannot represent.
    within: float | None = None
    largest_deviation: float = math.nan
    _peak_floor: ErrorFloor = ErrorFloor()  # In the state's units.
    _extremes: Extremes | None = None
    _index_of_T: int = -1  # In `times`, which for a controller go on beyond T.
    _richer_steps: int | None = None  # If given, `steps` were taken on the control's own space.
    shortcuts: list[str] = field(default_factory=list)
    _set_point: SetPointFit | None = None
    _loop: ClosedLoop | None = None
    _where_to_refine: str | None = None  # A point, if the error in space hides the verdict.

    @property
    def control_range(self) -> np.ndarray | None:
        """The rows of the least and the greatest value of each amplitude or component.

        It is None unless the problem has `bounds` or `state_bounds`.
        """
        return None if self._extremes is None else np.array(self._extremes.control)

    @property
    def state_range(self) -> np.ndarray | None:
        """Likewise for each component of the state, over the whole domain and all times."""
        return None if self._extremes is None else np.array(self._extremes.state)

    @property
    def controlled(self) -> float:
        """The final distance from the target, ‖y(T) − ȳ(T)‖, with the control.

        For a controller, this and `largest_deviation` are the greatest from T until 1.5 T.
        """
        return float(self.controlled_curve[self._index_of_T :].max())

    @property
    def uncontrolled(self) -> float:
        """The final distance from the target, ‖y(T) − ȳ(T)‖, without the control."""
        return float(self.uncontrolled_curve[self._index_of_T])

    @property
    def ratio(self) -> float:
        """`controlled` / `uncontrolled`, or NaN if the denominator is zero or has overflowed.

        If the uncontrolled run blows up, the denominator is the distance at t = 0.
        """
        is_defined = 0 < self._denominator < math.inf
        return self.controlled / self._denominator if is_defined else math.nan

    @property
    def reduction(self) -> float:
        """`controlled` divided by the distance at t = 0, or NaN if that is zero."""
        start = float(self.uncontrolled_curve[0])
        return self.controlled / start if start > 0 else math.nan

    @property
    def floor(self) -> float:
        """An estimate of the replay's own error in the ratio, from all causes."""
        return self._floor.total

    @property
    def error_in_time(self) -> float:
        """The time-stepping error of the `ratio` or, with `within`, of the `largest_deviation`."""
        return self._arrival.errors.time_stepping

    @property
    def error_in_space(self) -> float:
        """By how much that figure may be too small because of the replay's finite elements.

        It is 0 in a report that was saved in a format before version 5.
        """
        return self._arrival.errors.space

    @property
    def slowest_rate(self) -> float | None:
        """For a controller, the rate of decay of the closed loop's slowest mode; otherwise None.

        It is negative if the loop is unstable.
        """
        return None if self._loop is None else self._loop.rate

    @property
    def with_noise(self) -> float | None:
        """The typical `ratio` of a controller whose readings have the stated noise, or None.

        With `within` it is the `largest_deviation` instead.
        """
        return None if self._loop is None else self._loop.with_noise

    @property
    def verdict(self) -> Literal["passed", "failed", "inconclusive"]:
        """Either `"passed"` or `"failed"`, or `"inconclusive"` if the errors hide the answer."""
        verdicts = [self._arrival_verdict]
        if self._extremes:
            verdicts.append(self._extremes.verdict)
        if self._set_point:
            verdicts.append(self._set_point.check.verdict)
        return worst(verdicts)

    @property
    def _checks(self) -> list[Check]:
        """The figures on which the verdict rests."""
        return [self._arrival, *(part.check for part in (self._extremes, self._set_point) if part)]

    @property
    def _arrival(self) -> Check:
        """The check of the final state: of the `largest_deviation`, or else of the `ratio`."""
        if self.tolerance is None:
            return Check(self.largest_deviation, self.within or 0.0, self._peak_floor)
        limit = self.tolerance
        if 0 < self._denominator < math.inf:
            start = float(self.uncontrolled_curve[0])
            limit *= Requirement.reference(start, self._denominator) / self._denominator
        return Check(self.ratio, limit, self._floor)

    @property
    def _arrival_verdict(self) -> Verdict:
        if self._control_is_not_finite:
            return "failed"
        verdict = self._arrival.verdict
        return "inconclusive" if self._unresolved and verdict == "passed" else verdict

    @property
    def _denominator(self) -> float:
        """That of the ratio: the uncontrolled distance at T, or at t = 0 after a blow-up."""
        return self.uncontrolled if self.blow_up is None else float(self.uncontrolled_curve[0])

    @property
    def passed(self) -> bool:
        """Whether the state ends near enough and all bounds are kept, with the replay's error."""
        return self.verdict == "passed"

    @property
    def _control_is_not_finite(self) -> bool:
        return math.isfinite(self._denominator) and not math.isfinite(self.controlled)

    def as_dict(self) -> dict[str, Any]:
        """Return the figures, settings and curves for JSON, with None for NaN and infinity."""
        names = (*_FIGURES, *_SETTINGS, *_POINTWISE, *_CURVES)
        return {name: _plain(getattr(self, name)) for name in names}

    def write_csv(self, path: FilePath) -> None:
        """Write the times and both curves as CSV columns. Raises OSError if writing fails."""
        columns = self.times, self.controlled_curve, self.uncontrolled_curve
        write_csv(path, ("time", "controlled", "uncontrolled"), columns, self._comm)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"VerificationReport({self.verdict}, ratio={self.ratio:.1e}, floor={self.floor:.1e})"

    def __str__(self) -> str:
        return report_text.as_text(self)

    def _repr_html_(self) -> str:
        return report_text.as_html(self)


def result_html(result: object, report: VerificationReport | None) -> str:
    """Return what Jupyter shows of a result: its `repr`, and the table of any replay of it."""
    return html_paragraph(repr(result)) + ("" if report is None else report._repr_html_())


def stored_report(report: VerificationReport) -> dict[str, Any]:
    """Return all of the report's fields except the communicator, as plain data for saving."""
    entries = {f.name: getattr(report, f.name) for f in fields(report) if f.name != "_comm"}
    curves = {name: entries[name].tolist() for name in _CURVES}
    parts = {name: entries[name] and astuple(entries[name]) for name in _PARTS}
    return entries | curves | parts


def restored_report(entries: dict[str, Any], comm: MPI.Comm) -> VerificationReport:
    """The inverse of `stored_report`."""
    curves: dict[str, Any] = {name: np.array(entries[name], dtype=float) for name in _CURVES}
    parts = {name: kind(*entries[name]) for name, kind in _PARTS.items() if entries.get(name)}
    return VerificationReport(**entries | curves | parts, _comm=comm)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [_plain(entry) for entry in (value if value.ndim > 1 else value.tolist())]
    return None if isinstance(value, float) and not math.isfinite(value) else value
