"""Everything that a replay has found, and the verdict that follows from it."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fdctrl.results.checks import Check, ErrorFloor, Verdict, worst
from fdctrl.results.findings import ClosedLoop, Extremes, ProfileFit, SetPointFit
from fdctrl.results.requirement import Requirement

KRYLOV_BASIS = "Krylov basis"  # The name of the shortcut whose time steps are exact.


@dataclass(frozen=True, eq=False)
class UnfinishedRun:
    """An uncontrolled run that overflows or fails, without a blow-up that the replay can confirm.

    Attributes:
        time: the time until which the run could be followed.
        distance: the distance from the target at that time.
        denominator: a low estimate of the distance at T, or the distance at t = 0 if that is less.
    """

    time: float
    distance: float
    denominator: float

    def grows_from(self, start: float) -> bool:
        """Return whether the run went beyond this distance, and no estimate has it end nearer."""
        return self.distance > start and self.denominator == start


@dataclass(frozen=True, eq=False, kw_only=True)
class ReplayOutcome:
    """The figures of one replay. Users see a part of them through a `VerificationReport`.

    That class documents the attributes that it shares with this one. The others follow.

    Attributes:
        ratio_errors: the replay's errors in the `ratio`.
        peak_errors: the replay's errors in the `largest_deviation`, in the state's units.
        index_of_T: the index of T in `times`. A controller's replay goes on beyond T.
        controlled_blow_up: the time at which the controlled run blows up, or None.
        unfinished: what is known of the uncontrolled run, if it overflows or fails.
        richer_steps: if two grids were used, the number of steps on the richer space. The `steps`
            were then taken on the control's own mesh.
        unresolved: a message that names a feature of the data that the mesh cannot represent.
        where_to_refine: the place where the mesh is too coarse, if that hides the verdict.
        extremes: the ranges of the control and the state, if the problem has bounds.
        set_point: the accuracy of `set_point_distance`, if the target is a set-point.
        shortfall: a message, if the bounds keep the held state far from that set-point.
        profile: the further figures of a set-point that depends on time. The `largest_deviation`
            and the `ratio` are then those from that profile, over the whole run.
        loop: the findings on the closed loop, if the control is a controller.
        fault: what the controller's fault monitor has reported, although no sensor has failed.
        has_borrowed_limit: whether the uncontrolled run is that of another case.
    """

    times: np.ndarray
    controlled_curve: np.ndarray
    uncontrolled_curve: np.ndarray
    tolerance: float | None
    refine: int
    steps: int
    ratio_errors: ErrorFloor
    # Files in earlier formats may lack any of the fields below.
    within: float | None = None
    largest_deviation: float = math.nan
    peak_errors: ErrorFloor = ErrorFloor()
    index_of_T: int = -1
    blow_up: float | None = None
    controlled_blow_up: float | None = None
    unfinished: UnfinishedRun | None = None
    added_degree: int = 0
    extrapolated: bool = False
    richer_steps: int | None = None
    shortcuts: list[str] = field(default_factory=list)
    unresolved: str | None = None
    where_to_refine: str | None = None
    extremes: Extremes | None = None
    set_point_distance: float | None = None
    largest_set_point_gap: float | None = None
    set_point: SetPointFit | None = None
    shortfall: str | None = None
    profile: ProfileFit | None = None
    loop: ClosedLoop | None = None
    fault: str | None = None
    has_borrowed_limit: bool = False

    def with_loop(self, loop: ClosedLoop | None) -> Self:
        """Return the outcome with these findings. A fault that mere noise causes fails it too."""
        if loop and loop.fault_with_noise and not self.fault:
            return replace(self, loop=loop, fault=f"{loop.fault_with_noise} That run had noise.")
        return replace(self, loop=loop)

    @property
    def start(self) -> float:
        """The distance from the target at t = 0."""
        return float(self.uncontrolled_curve[0])

    @property
    def controlled(self) -> float:
        """The controlled run's greatest distance from the target from T on."""
        return float(self.controlled_curve[self.index_of_T :].max())

    @property
    def uncontrolled(self) -> float:
        """The uncontrolled run's distance from the target at T."""
        return float(self.uncontrolled_curve[self.index_of_T])

    @property
    def denominator(self) -> float:
        """The ratio's denominator: the uncontrolled distance at T, or what stands in for it."""
        if self.unfinished:
            return self.unfinished.denominator
        return self.uncontrolled if self.blow_up is None else self.start

    @property
    def ratio(self) -> float:
        if self.profile:
            return self.profile.mean / (self.profile.excursion or math.nan)
        return self.controlled / self.denominator if self._has_ratio else math.nan

    @property
    def reduction(self) -> float:
        return self.controlled / self.start if self.start > 0 else math.nan

    @property
    def arrival(self) -> Check:
        """The check of the final state: of the `largest_deviation`, or else of the `ratio`."""
        requirement = Requirement(self.tolerance, self.within)
        if self.tolerance is None:
            return Check(self.largest_deviation, requirement.goal, self.peak_errors)
        limit = self.tolerance
        if self._has_ratio and not self.profile:
            limit = requirement.allowed_ratio(self.start, self.denominator)
        return Check(self.ratio, limit, self.ratio_errors)

    @property
    def other_checks(self) -> list[Check]:
        """The checks of the state's bounds and of the set-point, where the problem has them."""
        return [part.check for part in (self.extremes, self.set_point) if part]

    @property
    def checks(self) -> list[Check]:
        return [self.arrival, *self.other_checks]

    @property
    def arrival_verdict(self) -> Verdict:
        """The verdict on the final state alone. Nothing passes while the data are `unresolved`."""
        if self.only_controlled_run_diverges:
            return "failed"
        verdict = self.arrival.verdict
        return "inconclusive" if self.unresolved and verdict == "passed" else verdict

    @property
    def verdict(self) -> Verdict:
        verdicts = [self.arrival_verdict]
        if self.extremes:
            verdicts.append(self.extremes.verdict)
        if self.set_point:
            verdicts.append(self.set_point.check.verdict)
        if self.fault:
            verdicts.append("failed")
        return worst(verdicts)

    @property
    def passed(self) -> bool:
        return self.verdict == "passed"

    @property
    def gravity(self) -> tuple[int, float]:
        """A key that is greatest for the outcome that is furthest from a pass."""
        rank = ["passed", "inconclusive", "failed"].index(self.verdict)
        return rank, self.arrival.in_limits(self.arrival.value)

    @property
    def only_controlled_run_diverges(self) -> bool:
        """Whether the controlled distance is NaN or infinite, and the control is to blame."""
        return not (math.isfinite(self.controlled) or self.overflows)

    @property
    def overflows(self) -> bool:
        """Whether neither run reaches T, so that round-off alone might make any run overflow."""
        has_overflowed = not math.isfinite(self.controlled) and self.controlled_blow_up is None
        return not math.isfinite(self.denominator) or (has_overflowed and bool(self.unfinished))

    @property
    def grows_by_itself(self) -> bool:
        """Whether the uncontrolled run ends further away than it starts, apart from any drift."""
        if self.unfinished:
            return self.unfinished.grows_from(self.start)
        without_drift = self.uncontrolled * (1 - self.ratio_errors.target_drift)
        return not without_drift <= self.start  # A run that overflows to NaN has grown too.

    @property
    def broken_bound(self) -> str | None:
        """A sentence that says which bound the run breaks or may break, or None."""
        return self.extremes.broken_bound if self.extremes else None

    @property
    def miss_with_noise(self) -> float:
        """A controller's miss under the stated noise, or 0 if none was stated."""
        if self.loop is None or self.loop.with_noise is None:
            return 0.0
        return self.arrival.in_limits(self.loop.with_noise)

    @property
    def _has_ratio(self) -> bool:
        return 0 < self.denominator < math.inf
