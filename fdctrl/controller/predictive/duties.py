"""The range of set-points that a controller serves, and the cases in which it is replayed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.optimize

from fdctrl.controller.predictive.errands import Errand, further_errands
from fdctrl.numerics.support.arguments import finite_number
from fdctrl.problem.freezing import with_set_point
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.verification.replay.cases import Case, plant_cases

_PROFILE_INTERVALS = 400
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
        for value in values.min(), values.max():
            if not least - round_off <= value <= greatest + round_off:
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


class Duty:
    """All that one plant asks of a controller.

    Attributes:
        case: the plant as the user has stated it.
        stated: the errand of that case.
        base: the set-point about which the plant is linearised. For a profile, it is the value that
            is furthest from the first. Without a set-point that is a number, it is the problem's.
        ends: the ends of the range of set-points, or none if the plant has only its own.
        further_ends: those of them that the plant's own set-point or profile never takes.
    """

    def __init__(self, number: int, case: Case, ends: tuple[float, ...], default: float) -> None:
        self.case = case
        plant = case.plant
        profile = profile_of(plant)
        values = np.array([default]) if profile is None else profile[1]
        self.ends = ends if profile else ()
        values = values.clip(*self.ends) if self.ends else values
        self.base = float(values[abs(values - values[0]).argmax()])
        for end in self.ends:
            if np.isclose(self.base, end, rtol=0, atol=1e-6 * (ends[1] - ends[0])):
                self.base = end
        goal = float(values[-1]) if plant.has_profile else self.base
        self.stated = Errand(number, goal, None, 0.0, plant.final_time, is_stated=True)
        if plant.has_profile:
            self.stated = self.stated._replace(profile=profile)
        self.further_ends = [end for end in self.ends if not np.isclose(values, end).any()]
        self.holder = cache(self._new_holder)

    @property
    def errands(self) -> list[Errand]:
        return [self.stated, *further_errands(self.stated, self.base, self.ends)]

    @property
    def holders(self) -> dict[float, FrozenProblem]:
        """The plant with each of the set-points between which its held state is nearly linear."""
        knots = [self.base, *self.ends]
        is_limited = any(self.holder(end).computed.shortfall for end in self.ends)
        if self.ends and (is_limited or not self.case.plant.model.linear):
            even = np.linspace(*self.ends, _KNOTS)
            knots += even[abs(even - self.base) > (even[1] - even[0]) / 2].tolist()
        return {knot: self.holder(knot) for knot in knots}

    def cases(self, errands: Sequence[Errand]) -> list[Case]:
        """Return the case of each of those errands that are this plant's.

        The first with a constant set-point sets the allowed distance of the later ones.
        """
        cases = []
        like = None
        for errand in errands:
            if errand.plant == self.stated.plant:
                cases.append(self.case if errand.is_stated else self._case(errand, like))
                like = like or (None if cases[-1].plant.has_profile else cases[-1])
        return cases

    def _new_holder(self, set_point: float) -> FrozenProblem:
        """Return the plant with this constant set-point."""
        plant = self.case.plant
        is_own = set_point == self.base and not plant.has_profile
        return plant if is_own else with_set_point(plant, set_point)

    def _case(self, errand: Errand, like: Case | None) -> Case:
        _, goal, start, switch, arrival, *_ = errand
        plant = replace(self.holder(goal), final_time=arrival)
        label = f"{self.case.label}, to {goal:g}"
        if start is not None:
            plant = replace(plant, initial=self.holder(start).target)
            label = f"{self.case.label}, from the target"
        if switch:
            label = f"{self.case.label}, from {start:g} to {goal:g} at t = {switch:g}"
        if arrival != self.stated.arrival:
            label += f", by t = {arrival:g}"
        if not switch:
            return Case(label, plant, like)
        return Case(label, plant, like, lambda control: control.stepping(start, goal, switch))


def duties_of(
    problem: FrozenProblem, plants: Sequence[FrozenProblem], set_points: object
) -> list[Duty]:
    """Return the duty of the problem, and then that of each plant."""
    cases = plant_cases(problem, plants)
    ends = checked_range(set_points, cases)
    own = Duty(0, cases[0], ends, 0.0)
    return [own, *(Duty(k, case, ends, own.base) for k, case in enumerate(cases) if k)]
