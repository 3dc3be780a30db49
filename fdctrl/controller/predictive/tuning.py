"""Chooses the settings of a predictive law, by rehearsals on the small models of all the plants.

One setting is changed at a time, for as long as that lowers a score. The score counts a miss most,
then a thin disk margin, and then how long the state stays away from its target.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.choice import LEAST_MARGIN
from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.errands import Errand
from fdctrl.controller.predictive.laws import Laws, Settings
from fdctrl.controller.predictive.rehearsal import Performance, Rehearsal, Stage
from fdctrl.controller.predictive.spots import first_spots, missed_spot
from fdctrl.controller.predictive.terms import Terms
from fdctrl.dynamics.predictive_law import PredictiveLaw
from fdctrl.numerics.support import progress
from fdctrl.results.requirement import HOLD

_FIRST_ACCURACY = 4e-3  # The first order drops the Hankel singular values below this share.
_STRENGTHS = 10.0, 3.0, 30.0, 1.0, 0.3, 0.1  # The first weights are the first that serve.
# Each setting is multiplied or divided by a factor, and stays between two values.
_STEPS = {
    "estimator": (3.0, 0.01, 1000.0),
    "regulator": (3.0, 0.03, 300.0),
    "drift": (3.0, 0.3, 10.0),
    "order": (1.25, 1, math.inf),
    "horizon": (3.0, 0.05, 1.5),
    "breadth": (10.0, 0.001, 1.0),
}
_LEAST_GAIN = 0.01  # A change must lower the score by this much.
_MOST_SWEEPS = 4
AIM = 0.7  # The design tries to stay within this share of the allowed distance.
_NEAR_ENOUGH = 3e-3  # Coming nearer than this share of a typical deviation earns nothing more.
_UPSET = 0.05  # The error of the holding amplitudes in the further run, as a share of their units.
_UPSET_WEIGHT = 0.5
_CLEARANCE = 0.01  # The state is to stay inside its bounds by this share of a typical deviation.
_ROOM_TRIALS = 5
_MOST_FURTHER_SPOTS = 6
# So many numbers fit into 32 kB in single precision, beside the code and a fault monitor.
_SMALL_TABLES = 5200
_SOLVERS = (3.0, 25), (1.0, 25), (10.0, 25), (3.0, 50), (10.0, 50), (3.0, 100), (10.0, 100)
# The solver may be off by the first share of an amplitude's range in the second share of the steps.
_SOLVER_ERROR = 5e-3
_SOLVER_LAPSES = 0.02


class Candidate(NamedTuple):
    """A law's settings, and what its rehearsal has shown.

    Attributes:
        misses: the greatest distance of each errand once it is due, as a multiple of the allowed.
        violation: the greatest violation of the state's bounds, as a multiple of the slack.
        margin: the least disk margin on any plant.
        excess: how much further the state should stay above its lower and below its upper bounds.
        merit: the score without the state's bounds.
    """

    settings: Settings
    misses: tuple[float, ...] = (math.inf,)
    violation: float = 0.0
    margin: float = 0.0
    excess: tuple[float, float] = (0.0, 0.0)
    merit: float = math.inf
    score: float = math.inf

    @property
    def passes(self) -> bool:
        return max(*self.misses, self.violation) <= 1 and self.margin > 0


class Tuner:
    """Searches for the best settings on some errands.

    Attributes:
        errands: the errands on which laws are compared. The first is the problem as stated.
        clearance: how far the state is to stay inside its bounds, where it can.
    """

    def __init__(
        self,
        plants: Sequence[DensePlant],
        terms: Terms,
        errands: Sequence[Errand],
        clearance: float = 0.0,
    ) -> None:
        """`clearance` is added to the usual one."""
        self.terms = terms
        self.errands = list(errands)
        self.stages = [Stage(plant, terms) for plant in plants]
        own = plants[0]
        self.clearance = clearance + _CLEARANCE * terms.distance / math.sqrt(own.volume)
        self.laws = Laws(own, terms, first_spots(own, terms), errands[0].slack)
        # A law must also correct what no plant shows, so one more run has wrong holding amplitudes.
        inwards = np.where(terms.upper - own.holding >= own.holding - terms.lower, 1, -1)
        holding = own.holding + _UPSET * inwards * self.laws.truncation.units
        self._upset_stage = Stage(replace(own, holding=holding), terms)
        self._upset = Errand(len(plants), terms.set_point, terms.set_point, 0.0, terms.final_time)

    def first(self) -> Candidate:
        """Return a reasonable candidate, from which the search can start."""
        own = self.stages[0].plant
        settings = Settings(
            self.laws.truncation.order_for(_FIRST_ACCURACY),
            keeps_readings=len(own.holding) >= len(own.readings),
        )
        margins = {}
        for regulator, estimator in sorted(product(_STRENGTHS, repeat=2), key=_unusualness):
            other = settings._replace(regulator=regulator, estimator=estimator)
            margins[other] = self._margin(other)
            if margins[other] >= LEAST_MARGIN:
                break
        return self.with_rooms(self.tried(max(margins, key=margins.__getitem__)))

    def best(self, start: Candidate, *, until_a_pass: bool = False) -> Candidate:
        """Return the best candidate that single changes lead to from this one."""
        best = start
        seen = {start.settings._replace(rooms=(0.0, 0.0))}
        for _ in range(_MOST_SWEEPS):
            before = best
            for name, sign in product(["keeps_readings", *_STEPS], (1, -1)):
                for other in self._changes(best.settings, name, sign):
                    key = other._replace(rooms=(0.0, 0.0))
                    if key in seen or (until_a_pass and best.passes):
                        break
                    seen.add(key)
                    if not (
                        better := self._better(other._replace(rooms=best.settings.rooms), best)
                    ):
                        break
                    best = better
            if best is before:
                break
        return best

    def with_spots(self, candidate: Candidate) -> Candidate:
        """Add the nodes that the problem's runs take nearer to a bound than any of the spots."""
        own = self.stages[0].plant
        errands = [errand for errand in self.errands if not errand.plant]
        for _ in range(_MOST_FURTHER_SPOTS if own.has_state_bounds else 0):
            if candidate.score == math.inf:
                break
            spots = self.laws.truncation.spots
            runs = self.rehearsal(candidate.settings, errands).performances
            rooms = candidate.settings.rooms
            missed = (missed_spot(own, spots, run.nodes, rooms, self.clearance) for run in runs)
            if (spot := next((each for each in missed if each is not None), None)) is None:
                break
            self.laws = Laws(own, self.terms, np.append(spots, spot), errands[0].slack)
            order = max(candidate.settings.order, self.laws.truncation.order_for(_FIRST_ACCURACY))
            settings = candidate.settings._replace(order=order, rooms=(0.0, 0.0))
            candidate = self.with_rooms(self.tried(settings))
        return candidate

    def with_rooms(self, candidate: Candidate) -> Candidate:
        """Return the candidate with about the least rooms that keep every plant clear of bounds."""
        best = candidate
        for _ in range(_ROOM_TRIALS):
            rooms = np.array(candidate.settings.rooms)
            excess = np.array(candidate.excess)
            is_right = (excess <= 0) & ((excess > -2 * self.clearance) | (rooms == 0))
            if is_right.all() or candidate.score == math.inf:
                break
            rooms = np.where(is_right, rooms, np.maximum(rooms + excess + self.clearance / 2, 0.0))
            last = candidate
            candidate = self.tried(last.settings._replace(rooms=tuple(rooms.tolist())))
            best = min(best, candidate, key=lambda each: each.score)
            if np.allclose(candidate.excess, last.excess, rtol=0, atol=1e-3 * self.clearance):
                break
        return best

    def with_solver(self, candidate: Candidate) -> Candidate:
        """Return the candidate with the fewest iterations that solve its programme well."""
        if candidate.score == math.inf:
            return candidate
        ranges = self.terms.upper - self.terms.lower
        ranges = np.where((ranges > 0) & (ranges < math.inf), ranges, self.laws.truncation.units)
        lapses = {}
        for penalty, iterations in _SOLVERS:
            settings = candidate.settings._replace(penalty=penalty, iterations=iterations)
            errors = self.rehearsal(settings, self.errands).solver_errors() / ranges
            lapses[settings] = np.mean(errors.max(axis=1) > _SOLVER_ERROR)
            if lapses[settings] <= _SOLVER_LAPSES:
                break
        settings = min(lapses, key=lapses.__getitem__)
        if settings == candidate.settings:
            return candidate
        other = self.with_rooms(self.tried(settings))
        return other if other.passes or not candidate.passes else candidate

    def rehearsal(
        self, settings: Settings, errands: Sequence[Errand], duration: float | None = None
    ) -> Rehearsal:
        """Run the law on these errands, by default until the last of them has been judged."""
        duration = duration or HOLD * max(errand.arrival for errand in errands)
        stages = *self.stages, self._upset_stage
        return Rehearsal(self.laws.law(settings), stages, errands, self.terms, duration)

    def tried(self, settings: Settings, rival: float = math.inf) -> Candidate:
        """Return the candidate, unrehearsed if it loses to the `rival` score in any case."""
        progress.report("choosing the weights, the order and the horizon")
        margin = self._margin(settings)
        if not margin:
            return Candidate(settings)
        law = self.laws.law(settings)
        merit = _price_of(settings, law, margin)
        if merit >= rival:
            return Candidate(settings)
        *runs, upset = self.rehearsal(settings, [*self.errands, self._upset]).performances
        pairs = list(zip(self.errands, runs, strict=True))
        misses = tuple(max(miss_in(e, run), self._lasting_miss(law, e)) for e, run in pairs)
        merit += _UPSET_WEIGHT * self._slowness(self._upset._replace(plant=0), upset)
        merit += _price_of_a_miss(max(misses)) + np.mean([self._slowness(*pair) for pair in pairs])
        merit += 3 * np.max(_jitter(runs[0]) / law.units)
        violation = max(
            run.violations.max() / e.slack if e.slack else -math.inf for e, run in pairs
        )
        excess = np.max([run.violations - self._aims(e, run) for e, run in pairs], axis=0)
        score = merit + _price_of_a_miss(violation) + 0.3 * max(excess.max(), 0) / self.clearance
        if not math.isfinite(score):
            return Candidate(settings)
        excess = tuple(np.maximum(excess, -1e3 * self.clearance).tolist())
        return Candidate(settings, misses, violation, margin, excess, merit, score)

    def _better(self, settings: Settings, best: Candidate) -> Candidate | None:
        """Return the candidate with these settings and rooms that suit it, if it beats the best."""
        needed = best.score - _LEAST_GAIN
        candidate = self.tried(settings, needed)
        if candidate.merit < needed <= candidate.score:
            candidate = self.with_rooms(candidate)
        return candidate if candidate.score < needed else None

    def _changes(self, settings: Settings, name: str, sign: int) -> Iterator[Settings]:
        """Yield the settings with one of them changed ever further in one direction."""
        own = self.stages[0].plant
        if name == "keeps_readings":
            if len(own.holding) >= len(own.readings):
                yield settings._replace(keeps_readings=not settings.keeps_readings)
            return
        if name == "breadth" and own.is_focused_everywhere:
            return
        factor, least, most = _STEPS[name]
        while True:
            value = getattr(settings, name) * factor**sign
            if name == "order":
                value = math.ceil(value) if sign > 0 else math.floor(value)
                most = self.laws.truncation.order_for(0.0)
            other = settings._replace(**{name: float(f"{value:.6g}") if name != "order" else value})
            is_same = name == "horizon" and self.laws.periods(other) == self.laws.periods(settings)
            if is_same or not least <= value <= most:
                return
            settings = other
            yield settings

    def _margin(self, settings: Settings) -> float:
        """Return the least disk margin on any plant, or 0 if there is no stable loop."""
        with suppress(np.linalg.LinAlgError):
            compensator = self.laws.law(settings).linearised()
            return min(stage.margins.of(compensator) for stage in self.stages)
        return 0.0

    def _lasting_miss(self, law: PredictiveLaw, errand: Errand) -> float:
        """Return the miss once the loop has come to rest, which may be long after it is judged."""
        if not errand.is_stated or errand.profile:
            return 0.0
        return self.stages[errand.plant].lasting_distance(law, errand) / errand.allowed

    def _slowness(self, errand: Errand, run: Performance) -> float:
        """Return the mean logarithm of the distance, in units of one that is near enough."""
        typical = self.terms.distance
        if self.terms.pointwise or errand.profile:
            typical /= math.sqrt(self.stages[errand.plant].plant.volume)
        near_enough = min(_NEAR_ENOUGH * typical, errand.allowed / 3)
        distances = run.distances[run.times <= HOLD * errand.arrival]
        logarithms = np.log(np.hypot(distances / near_enough, 1.0))
        return float(logarithms.mean() + bool(errand.profile) * logarithms.max())

    def _aims(self, errand: Errand, run: Performance) -> np.ndarray:
        """Return the violations to aim at. A start or a target near a bound leaves no clearance."""
        unavoidable = self.stages[errand.plant].unavoidable_violations(errand)
        return np.maximum(
            np.maximum(unavoidable / 2, unavoidable + errand.slack / 4), -self.clearance
        )


def miss_in(errand: Errand, run: Performance) -> float:
    """Return the run's greatest distance while it is judged, as a multiple of the allowed one."""
    since = 0.0 if errand.profile else errand.arrival
    first, last = np.searchsorted(run.times, [since * (1 + 1e-9), HOLD * errand.arrival])
    return float(run.distances[max(first - 1, 0) : last + 1].max() / errand.allowed)


def _unusualness(strengths: tuple[float, float]) -> int:
    return sum(map(_STRENGTHS.index, strengths))


def _price_of_a_miss(miss: float) -> float:
    """Return the part of the score that rises from the aim on, and steeply near the limit."""
    return 2 * math.log(max(miss / AIM, 1.0)) + 30 * math.log(max(miss / 0.9, 1.0))


def _price_of(settings: Settings, law: PredictiveLaw, margin: float) -> float:
    """Return the part of the score that needs no run. It prefers small and gentle laws."""
    thinness = math.log(max(LEAST_MARGIN / margin, 1.0))
    programme = law.programme
    tables = *vars(law.filter).values(), programme.optimum, programme.inverse
    size = sum(map(np.size, tables)) + 4 * len(programme.rows)
    size += np.count_nonzero(programme.rows) + np.count_nonzero(programme.shifts)
    bulk = 0.03 * math.log(settings.order) + 3 * math.log(max(size / _SMALL_TABLES, 1.0))
    vigour = 0.02 * math.log(settings.regulator * settings.estimator * settings.drift / 3e-5)
    return 3 * thinness + bulk + vigour + 0.1 * (not settings.keeps_readings)


def _jitter(run: Performance) -> np.ndarray:
    """Return the typical change of each amplitude from one record to the next, late in a run."""
    return np.median(abs(np.diff(run.amplitudes[-len(run.times) // 3 - 2 :], axis=0)), axis=0)
