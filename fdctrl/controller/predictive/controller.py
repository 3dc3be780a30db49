"""The result of `find_predictive_controller`."""

import copy
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fdctrl.controller.controller import Controller
from fdctrl.controller.predictive.episodes import Episode
from fdctrl.controller.predictive.specifications import profile_of, specifications_of
from fdctrl.dynamics.law import SetPointAhead
from fdctrl.dynamics.predictive_law import PredictiveLaw
from fdctrl.dynamics.sampled import MARGIN, SampledControl
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.io.archive import Archive
from fdctrl.results.result import Contents
from fdctrl.verification.replay.cases import Case

_SAVED_FIELDS = Episode._fields[: Episode._fields.index("is_stated") + 1]


class PredictiveControl(SampledControl):
    """A predictive controller in a run. It is given the set-point or the profile of its plant."""

    _told: Callable[[float], SetPointAhead] | None = None

    def set_point_at(self, time: float) -> SetPointAhead:
        self._told = self._told or self._set_points_of(self.problem)
        return self._told(time)

    def for_plant(self, plant: FrozenProblem) -> Self:
        super().for_plant(plant)
        return self._telling(self._set_points_of(plant))

    def stepping(self, before: float, after: float, switch: float) -> Self:
        """Return a copy whose set-point changes at the time `switch`, without notice."""
        earliest = switch - MARGIN * self.program.period
        return self._telling(lambda time: before if time < earliest else after)

    def _telling(self, set_points: Callable[[float], SetPointAhead]) -> Self:
        other = copy.copy(self)
        other._told = set_points
        return other

    def _set_points_of(self, plant: FrozenProblem) -> Callable[[float], SetPointAhead]:
        """Return the plant's set-point at each time, or raise ValueError if it is out of range."""
        law = self.program.law
        assert isinstance(law, PredictiveLaw)
        profile = profile_of(plant)
        if profile is None and plant.has_profile:
            raise ValueError(
                "the plant's SetPoint depends on time, but is not one number at each time, as a "
                "controller's must be. Make the desired value the same everywhere in its `where`"
            )
        if profile is None:
            return lambda time: None
        for extreme in profile[1].min(), profile[1].max():
            law.checked_set_point("the plant's set-point", extreme, in_a_profile=plant.has_profile)
        if not plant.has_profile:
            return lambda time: float(profile[1][0])
        period = self.program.period
        least, greatest = law.accepted_set_points(in_a_profile=True)

        @cache
        def in_period(number: int) -> float:
            return min(max(plant.set_point_at(number * period) or 0.0, least), greatest)

        def at(time: float) -> float:
            return in_period(round(min(time, plant.final_time + period) / period))

        return lambda time: lambda ahead: at(time + ahead)


class PredictiveController(Controller):
    """A `Controller` that plans ahead in each step, and so serves any start and any set-point.

    Its `report` has a row for each case in which it was replayed. Its `margins` and its
    `state_space` are those of its loop while no limit is reached.

    Examples:
        >>> mesh = UnitIntervalMesh(10)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> warm = dict(initial=0, target=fdctrl.SetPoint(1), bounds=(0, 2), final_time=4)
        >>> problem = fdctrl.ControlProblem(fdctrl.Heat(0.5), mesh, region=heater, **warm)
        >>> controller = fdctrl.find_predictive_controller(
        ...     problem, fdctrl.Probe(0.3), period=0.1, set_points=(0, 1)
        ... )
        >>> controller.step([0.0], 0.0).round(2)  # A cold rod that is to stay cold.
        array([0.])
        >>> controller.step([0.0], lambda ahead: min(ahead, 1.0)).shape  # A ramp.
        (1,)
    """

    _kind = "predictive controller"
    _episodes: Sequence[Episode] = ()
    _periods_followed: int | None  # This counts the steps until the user gives a set-point.

    def __repr__(self) -> str:
        return f"Predictive{super().__repr__()}"

    @property
    def exceeds_limits(self) -> bool:
        """Whether the last step has found that some limit cannot be kept.

        Either the state will be outside its bounds by the end of the period, as far as the
        controller can tell, or the `applied` amplitudes were too far outside their limits.
        """
        memory = self._execution.memory
        return memory is not None and bool(memory.exceeds_limits)

    def step(
        self,
        readings: ArrayLike,
        set_point: SetPointAhead = None,
        *,
        applied: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return the amplitudes to hold for the coming period, given the probes' present readings.

        The first call is for t = 0, and its readings set the estimate of the state. The amplitudes
        keep the problem's `bounds`, `rate_limit` and `total_limit`. A step touches no mesh, and
        under MPI any rank may take it alone.

        Args:
            readings: one number for each probe.
            set_point: a number in the range `set_points`. It may instead be a function that takes
                a time from now, which is never negative, and returns such a number. That profile
                may also lie between the problem's start and the range. By default the last
                set-point holds. Until one is given, the problem's set-point or profile does.
            applied: the amplitudes that really acted in the last period, as for any `Controller`.

        Raises:
            TypeError, ValueError: for a bad set-point, or for readings that any `Controller`
                refuses. The controller's memory is then left as it was.
        """
        followed = self._periods_followed if set_point is None else None
        if followed is not None:
            set_point = self._applied.set_point_at(self.period * followed)
        amplitudes = self._execution.step(readings, set_point, applied=applied)
        self._periods_followed = None if followed is None else followed + 1
        return amplitudes

    def reset(self) -> None:
        """Start again at t = 0, with an empty memory, no fault, and the problem's set-point."""
        super().reset()
        self._periods_followed = 0

    @cached_property
    def _applied(self) -> PredictiveControl:
        arguments = self._frozen, self._degree, self._program, self.probes, self._noise
        return PredictiveControl(*arguments)

    def _cases(self, plants: Sequence[FrozenProblem]) -> list[Case]:
        law = self._program.law
        assert isinstance(law, PredictiveLaw)
        ends = law.set_points if len(law.knots) > 1 else None
        specifications = specifications_of(self._frozen, plants, ends)
        return [
            case
            for specification in specifications
            for case in specification.cases(self._episodes) or [specification.case]
        ]

    def _contents(self) -> Contents:
        contents = super()._contents()
        cases = [dict(zip(_SAVED_FIELDS, episode, strict=False)) for episode in self._episodes]
        return contents._replace(entries=contents.entries | {"cases": cases})

    @classmethod
    def _restored(cls, archive: Archive) -> Self:
        controller = super()._restored(archive)
        controller._episodes = [Episode(**case) for case in archive.header["cases"]]
        return controller
