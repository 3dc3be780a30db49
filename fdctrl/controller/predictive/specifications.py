"""The range of set-points that a controller serves, and the cases in which it is replayed."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.optimize
from firedrake import ConvergenceError

from fdctrl.controller.predictive.episodes import Episode, further_episodes
from fdctrl.numerics.fem.expressions import at_time
from fdctrl.numerics.support.arguments import finite_number
from fdctrl.numerics.support.parallel import total
from fdctrl.problem.computed_target import TARGET_DEGREE
from fdctrl.problem.freezing import with_set_point
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.gaps import Shortfall
from fdctrl.verification.replay.cases import Case, plant_cases

_PROFILE_INTERVALS = 400
_SAME_SET_POINT = 1e-7  # Set-points that differ by less than this share of the range are the same.
_KNOTS = 5  # So many held states are computed, unless they are linear in the set-point.


def profile_of(plant: FrozenProblem) -> tuple[np.ndarray, np.ndarray] | None:
    """Return some times and the plant's set-point at those, or None unless that is one number.

    The times include those of the least and the greatest set-point.
    """
    times = np.array([plant.final_time])
    if plant.has_profile:
        times = np.union1d(np.linspace(0, times[0], _PROFILE_INTERVALS + 1), plant.sample_times)
    values = [plant.set_point_at(time) for time in times.tolist()]
    if None in values:
        return None
    for sign in (1, -1) if plant.has_profile else ():
        k = int(np.argmin(sign * np.array(values)))
        around = times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)]
        best = scipy.optimize.minimize_scalar(
            lambda time, sign=sign: sign * plant.set_point_at(time),
            bounds=around,
            options={"xatol": 1e-9 * plant.final_time},
        )
        place = int(np.searchsorted(times, best.x))
        times = np.insert(times, place, best.x)
        values.insert(place, sign * best.fun)
    return times, np.array(values)


def checked_range(given: object, cases: Sequence[Case]) -> tuple[float, ...]:
    """Return the two ends of the range of set-points, or none if there is only one set-point.

    By default it is the least range that holds the set-points of the problem and of the plants.
    """
    profiles = {case.label: profile_of(case.plant) for case in cases}
    for case in cases:
        if case.plant.has_profile and not profiles[case.label]:
            raise ValueError(
                f"the SetPoint of {case.label} depends on time, but is not one number at each "
                "time. A controller's set-point is one number: make the desired value the same "
                "everywhere in its `where`, or call find_control for a schedule"
            )
    if not profiles[cases[0].label]:
        if given is None and not any(case.plant.has_profile for case in cases):
            return ()
        raise ValueError(
            "to serve other set-points, the problem's target must be a SetPoint whose desired "
            "value is one number, such as SetPoint(150). Give it such a target, or leave out "
            "`set_points` and any plant that has a profile"
        )
    used = {label: profile[1] for label, profile in profiles.items() if profile}
    if given is None:
        least = min(map(np.min, used.values()))
        greatest = max(map(np.max, used.values()))
    else:
        least, greatest = _checked_pair(given)
    round_off = 1e-9 * max(abs(least), abs(greatest))
    for label, values in used.items():
        # A profile may lead from its first value into the range.
        first = values[0] if len(values) > 1 and least < greatest else least
        for value in values.min(), values.max():
            if not min(least, first) - round_off <= value <= max(greatest, first) + round_off:
                raise ValueError(
                    f"{label} has the set-point {value:g}, but set_points is from {least:g} to "
                    f"{greatest:g}: widen that range"
                )
    return (float(least), float(greatest)) if greatest - least > round_off else ()


def _checked_pair(given: object) -> tuple[float, float]:
    ends = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if len(ends) != 2:
        raise TypeError(
            f"set_points must be the least and the greatest set-point, such as (50, 150), not "
            f"{given!r}"
        )
    least, greatest = (finite_number("each end of set_points", end) for end in ends)
    if least > greatest:
        raise ValueError(
            f"set_points must begin with its lower end, as in ({greatest:g}, {least:g})"
        )
    return least, greatest


class Specification:
    """All that one plant asks of a controller.

    Attributes:
        case: the plant as the user has stated it.
        stated: the episode of that case.
        base: the set-point about which the plant is linearised. For a profile, it is the value that
            is furthest from the first. Without a set-point that is a number, it is the problem's.
        first: its set-point at t = 0.
        ends: the ends of the range of set-points, or none if the plant has only its own.
        further_ends: those of them that the plant's own set-point or profile never takes.
        plant_at: the function that returns the plant with a given constant set-point.
    """

    def __init__(self, number: int, case: Case, ends: tuple[float, ...], default: float) -> None:
        self.case = case
        plant = case.plant
        profile = profile_of(plant)
        values = np.array([default]) if profile is None else profile[1]
        self.ends = ends if profile else ()
        self.first = float(values[0])
        self.base = self._in_range(float(values[abs(values - self.first).argmax()]))
        goal = float(values[-1]) if plant.has_profile else self.base
        self.stated = Episode(number, goal, None, 0.0, plant.final_time, is_stated=True)
        if plant.has_profile:
            self.stated = self.stated._replace(profile=profile)
        self.further_ends = [end for end in self.ends if not np.isclose(values, end).any()]
        self.plant_at = cache(self._new_plant_at)

    @property
    def episodes(self) -> list[Episode]:
        return [self.stated, *further_episodes(self.stated, self.base, self.ends)]

    @property
    def held_gap(self) -> float:
        """The root mean square distance of the plant's held state from its last set-point."""
        return float(self.case.plant.target_data["distance"])

    def plants_at_knots(self, further: Iterable[float]) -> dict[float, FrozenProblem]:
        """Return the plant at each knot. Between knots, the held state is nearly linear.

        The knots are set-points that span the range, and the `further` set-points too.
        """
        if not self.ends:
            return {self.base: self.plant_at(self.base)}
        spanned = *self.ends, *further
        extremes = min(spanned), max(spanned)
        knots = [self.base, *self.ends]
        candidates = list(extremes)
        if any(map(self.is_limited_at, extremes)) or not self.case.plant.model.linear:
            even = np.linspace(*extremes, _KNOTS)[1:-1]
            spacing = even[1] - even[0]
            candidates += [
                x for x in even.tolist() if abs(np.subtract(knots, x)).min() > spacing / 2
            ]
        knots += [x for x in candidates if abs(np.subtract(knots, x)).min() > self._round_off]
        return {knot: self.plant_at(knot) for knot in knots}

    def is_limited_at(self, set_point: float) -> bool:
        """Return whether the limits on the amplitudes change the state that is held there."""
        shortfall = self.shortfall_at(set_point)
        return bool(
            shortfall and shortfall.bounded.mean > shortfall.unbounded.mean + self._round_off
        )

    def shortfall_at(self, set_point: float) -> Shortfall | None:
        target = self.plant_at(set_point).computed
        return target.shortfall if target else None

    @cached_property
    def starting_set_points(self) -> list[float]:
        """The set-points from which a profile may begin.

        One is the plant's own first value. The other is the mean of its initial state in the
        set-point's `where`, or of its first readings there, if the actuators can hold that.
        """
        if not self.ends:
            return []
        end = max(self.ends, key=abs)
        plant: Any = self.plant_at(end)
        objective = plant.computed.objective(plant, TARGET_DEGREE)
        start = fd.Function(objective.states.V).interpolate(at_time(plant.initial, plant.time, 0.0))
        # This is the multiple of the desired value that is nearest to the start.
        product = total(plant.mesh.comm, objective.states.padded(start) @ objective.moments)
        square = objective.gap(fd.Function(objective.states.V)).mean ** 2
        mean = float(f"{end * product / square:.7g}")
        is_inside = self.ends[0] <= mean <= self.ends[1]
        with suppress(ConvergenceError):
            if not (is_inside or self.is_limited_at(mean)):
                return [self.first, mean]
        return [self.first]

    @property
    def _round_off(self) -> float:
        return _SAME_SET_POINT * (self.ends[1] - self.ends[0])

    def cases(self, episodes: Sequence[Episode]) -> list[Case]:
        """Return the case of each of those episodes that are this plant's.

        The first with a constant set-point sets the allowed distance of the later ones.
        """
        cases = []
        like = None
        for episode in episodes:
            if episode.plant == self.stated.plant:
                cases.append(self.case if episode.is_stated else self._case(episode, like))
                like = like or (None if cases[-1].plant.has_profile else cases[-1])
        return cases

    def _in_range(self, set_point: float) -> float:
        """Return the nearest set-point in the range. One within round-off of an end becomes it."""
        if not self.ends:
            return set_point
        least, greatest = self.ends
        if set_point <= least + self._round_off:
            return least
        return greatest if set_point >= greatest - self._round_off else set_point

    def _new_plant_at(self, set_point: float) -> FrozenProblem:
        """Return the plant with this constant set-point."""
        plant = self.case.plant
        is_own = set_point == self.base and not plant.has_profile
        return plant if is_own else with_set_point(plant, set_point)

    def _case(self, episode: Episode, like: Case | None) -> Case:
        goal = episode.goal
        start = episode.start
        switch = episode.switch
        arrival = episode.arrival
        plant = replace(self.plant_at(goal), final_time=arrival)
        label = f"{self.case.label}, to {goal:g}"
        if start is not None:
            plant = replace(plant, initial=self.plant_at(start).target)
            label = f"{self.case.label}, from the target"
        if switch:
            label = f"{self.case.label}, from {start:g} to {goal:g} at t = {switch:g}"
        if arrival != self.stated.arrival:
            label += f", by t = {arrival:g}"
        if not switch:
            return Case(label, plant, like)
        return Case(label, plant, like, lambda control: control.stepping(start, goal, switch))


def specifications_of(
    problem: FrozenProblem, plants: Sequence[FrozenProblem], set_points: object
) -> list[Specification]:
    """Return the specification of the problem, and then that of each plant."""
    cases = plant_cases(problem, plants)
    ends = checked_range(set_points, cases)
    own = Specification(0, cases[0], ends, 0.0)
    return [own, *(Specification(k, case, ends, own.base) for k, case in enumerate(cases) if k)]
