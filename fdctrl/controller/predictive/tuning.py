"""Chooses the settings of a predictive law, by trials on the small models of all the plants.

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
from fdctrl.controller.predictive.constraint_nodes import first_nodes, missed_node
from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.episodes import Episode
from fdctrl.controller.predictive.laws import Laws, Settings
from fdctrl.controller.predictive.scores import (
    jitter,
    miss_in,
    operations_per_step,
    price_of_a_law,
    price_of_a_miss,
    slowness,
)
from fdctrl.controller.predictive.terms import Terms
from fdctrl.controller.predictive.trials import Performance, TrialPlant, TrialRuns
from fdctrl.dynamics.predictive_law import PredictiveLaw
from fdctrl.numerics.support import progress
from fdctrl.results.requirement import HOLD

_FIRST_ACCURACY = 4e-3  # The first order drops the Hankel singular values below this share.
# The search starts from the first pair of these weights that gives a wide enough margin.
_STRENGTHS = 10.0, 3.0, 30.0, 1.0, 0.3, 0.1
# Each setting is multiplied or divided by a factor, and stays between two values.
_STEPS = {
    "estimator": (3.0, 0.01, 1000.0),
    "regulator": (3.0, 0.03, 300.0),
    "drift": (3.0, 0.3, 10.0),
    "order": (1.25, 1, math.inf),
    "horizon": (3.0, 0.05, 1.5),
    "breadth": (10.0, 0.001, 1.0),
}
# However cheap the amplitudes are, a boundary layer limits how fast the best loop decays. So if no
# law passes, the cost prescribes these shares of the needed rate in turn.
_HASTES = 0.5, 1.0
_LEAST_GAIN = 0.01  # A change must lower the score by this much.
_MOST_SWEEPS = 3
_HOLDING_ERROR = 0.05  # In one extra run, the holding amplitudes are off by this share of a unit.
_EXTRA_WEIGHT = 0.4  # The weight of each extra run, beside the mean of the episodes.
_CLEARANCE = 0.01  # The state is to stay inside its bounds by this share of a typical deviation.
_ROOM_TRIALS = 5
_MOST_FURTHER_NODES = 4
# These pairs of ADMM's penalty and iterations are tried in turn.
_SOLVERS = (3.0, 25), (3.0, 45), (10.0, 45), (1.0, 45), (3.0, 90)
# The solver may be off by the first share of an amplitude's range in the second share of the steps.
_SOLVER_ERROR = 5e-3
_INEXACT_SHARE = 0.004
_MOST_WORK = 110_000  # So many multiplications and additions take about a million instructions.


class RatedLaw(NamedTuple):
    """A law's settings, and what its trial has shown.

    Attributes:
        misses: the greatest distance of each episode once it is due, as a multiple of the allowed.
        lasting: the greatest such multiple once the loop has come to rest, which may be later.
        violation: the greatest violation of the state's bounds, as a multiple of the slack.
        margin: the least disk margin on any plant.
        excess: how much further the state should stay above its lower and below its upper bounds.
        base_score: the part of the score that does not depend on the state's bounds.
        score: the figure by which laws are compared. Lower is better.
    """

    settings: Settings
    misses: tuple[float, ...] = (math.inf,)
    lasting: float = 0.0
    violation: float = 0.0
    margin: float = 0.0
    excess: tuple[float, float] = (0.0, 0.0)
    base_score: float = math.inf
    score: float = math.inf

    @property
    def passes(self) -> bool:
        return max(*self.misses, self.violation) <= 1 and self.margin > 0


class Tuner:
    """Searches for the best settings on some episodes.

    Attributes:
        episodes: the episodes on which laws are compared. The first is the problem as stated.
        clearance: how far the state is to stay inside its bounds, where it can.
    """

    def __init__(
        self,
        plants: Sequence[DensePlant],
        terms: Terms,
        episodes: Sequence[Episode],
        clearance: float = 0.0,
    ) -> None:
        """`clearance` is added to the usual one."""
        self.terms = terms
        self.episodes = list(episodes)
        self.trial_plants = [TrialPlant(plant, terms) for plant in plants]
        own = plants[0]
        self.clearance = clearance + _CLEARANCE * terms.distance / math.sqrt(own.volume)
        self.laws = Laws(own, terms, first_nodes(own, terms), episodes[0].slack)
        # A law must also correct what no plant shows, so one more run has wrong holding amplitudes.
        inwards = np.where(terms.upper - own.holding >= own.holding - terms.lower, 1, -1)
        holding = own.holding + _HOLDING_ERROR * inwards * self.laws.truncation.units
        self._biased_plant = TrialPlant(replace(own, holding=holding), terms)
        self._extra_episodes = [
            Episode(len(plants), terms.set_point, terms.set_point, 0.0, terms.final_time)
        ]
        if len(own.held.set_points) > 1:  # It must also follow profiles that no plant has.
            self._extra_episodes.append(_ramp(terms, own))

    def first(self) -> RatedLaw:
        """Return a reasonable candidate, from which the search can start."""
        own = self.trial_plants[0].plant
        settings = Settings(
            self.laws.truncation.order_for(_FIRST_ACCURACY),
            keeps_readings=len(own.holding) >= len(own.readings),
        )
        margins = {}
        for regulator, estimator in sorted(product(_STRENGTHS, repeat=2), key=_unusualness):
            other = settings._replace(regulator=regulator, estimator=estimator)
            margins[other] = self._margin(other, self.trial_plants)
            if margins[other] >= LEAST_MARGIN:
                break
        return self.with_rooms(self.tried(max(margins, key=margins.__getitem__)))

    def best(self, start: RatedLaw, *, until_a_pass: bool = False) -> RatedLaw:
        """Return the best candidate that is found from this one. Haste is a last resort."""
        best = self._descended(start, until_a_pass)
        for haste in _HASTES:
            if best.passes:
                break
            if hastened := self._better(best.settings._replace(haste=haste), best):
                best = self._descended(hastened, until_a_pass)
        return best

    def _descended(self, start: RatedLaw, until_a_pass: bool) -> RatedLaw:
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
                    better = self._better(other._replace(rooms=best.settings.rooms), best)
                    if better is None:
                        break
                    best = better
            if best is before:
                break
        return best

    def with_nodes(self, candidate: RatedLaw) -> RatedLaw:
        """Constrain the nodes that the problem's runs take nearer to a bound than the others."""
        own = self.trial_plants[0].plant
        episodes = [episode for episode in self.episodes if not episode.plant]
        for _ in range(_MOST_FURTHER_NODES if own.has_state_bounds else 0):
            if candidate.score == math.inf:
                break
            constrained = self.laws.truncation.constrained
            runs = self.trial(candidate.settings, episodes).performances
            rooms = candidate.settings.rooms
            missed = (
                missed_node(own, constrained, run.nodes, rooms, self.clearance) for run in runs
            )
            if (node := next((each for each in missed if each is not None), None)) is None:
                break
            self.laws = Laws(own, self.terms, np.append(constrained, node), episodes[0].slack)
            order = max(candidate.settings.order, self.laws.truncation.order_for(_FIRST_ACCURACY))
            settings = candidate.settings._replace(order=order, rooms=(0.0, 0.0))
            candidate = self.with_rooms(self.tried(settings))
        return candidate

    def with_rooms(self, candidate: RatedLaw) -> RatedLaw:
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

    def with_solver(self, candidate: RatedLaw) -> RatedLaw:
        """Return the candidate with the fewest iterations that solve its programme well."""
        if candidate.score == math.inf:
            return candidate
        ranges = self.terms.upper - self.terms.lower
        ranges = np.where((ranges > 0) & (ranges < math.inf), ranges, self.laws.truncation.units)
        inexact_shares: dict[Settings, float] = {}
        for penalty, iterations in _SOLVERS:
            settings = candidate.settings._replace(penalty=penalty, iterations=iterations)
            is_costly = operations_per_step(self.laws.law(settings)) > _MOST_WORK
            if is_costly and min(inexact_shares.values(), default=1.0) <= 5 * _INEXACT_SHARE:
                break
            errors = self.trial(settings, self.episodes).solver_errors() / ranges
            inexact_shares[settings] = float(np.mean(errors.max(axis=1) > _SOLVER_ERROR))
            if inexact_shares[settings] <= _INEXACT_SHARE:
                break
        settings = min(inexact_shares, key=inexact_shares.__getitem__)
        return self.with_rooms(self.tried(settings))

    def trial(
        self, settings: Settings, episodes: Sequence[Episode], duration: float | None = None
    ) -> TrialRuns:
        """Run the law on these episodes, by default until the last of them has been judged."""
        duration = duration or HOLD * max(episode.arrival for episode in episodes)
        trial_plants = *self.trial_plants, self._biased_plant
        return TrialRuns(self.laws.law(settings), trial_plants, episodes, self.terms, duration)

    def tried(self, settings: Settings, to_beat: float = math.inf) -> RatedLaw:
        """Rate a law by a trial. Its score is infinite if it is unstable, or cannot win.

        The parts of the score are added in turn, and the rating ends once they reach `to_beat`.
        """
        progress.report("choosing the weights, the order and the horizon")
        own, *others = self.trial_plants
        margin = self._margin(settings, [own])
        if not margin:
            return RatedLaw(settings)
        law = self.laws.law(settings)
        if price_of_a_law(settings, law, margin) >= to_beat:
            return RatedLaw(settings)
        performances = self.trial(settings, self._extra_episodes + self.episodes).performances
        runs = performances[len(self._extra_episodes) :]
        misses = tuple(map(miss_in, runs))
        lasting = max(self._lasting_miss(law, episode) for episode in self.episodes)
        for_runs = price_of_a_miss(max(*misses, lasting)) + self._slowness(performances)
        for_runs += 3 * np.max(jitter(runs[0]) / law.units)
        if not price_of_a_law(settings, law, margin) + for_runs < to_beat:
            return RatedLaw(settings)
        margin = min(margin, self._margin(settings, others))
        if not margin:
            return RatedLaw(settings)
        base_score = price_of_a_law(settings, law, margin) + for_runs
        violation = max(
            run.violations.max() / run.episode.slack if run.episode.slack else -math.inf
            for run in runs
        )
        excess = np.max([run.violations - self._aims(run.episode) for run in runs], axis=0)
        score = (
            base_score + price_of_a_miss(violation) + 0.3 * max(excess.max(), 0) / self.clearance
        )
        if not math.isfinite(score):
            return RatedLaw(settings)
        excess = tuple(np.maximum(excess, -1e3 * self.clearance).tolist())
        return RatedLaw(settings, misses, lasting, violation, margin, excess, base_score, score)

    def _better(self, settings: Settings, best: RatedLaw) -> RatedLaw | None:
        """Return the candidate with these settings and rooms that suit it, if it beats the best."""
        needed = best.score - _LEAST_GAIN
        candidate = self.tried(settings, needed)
        if candidate.base_score < needed <= candidate.score:
            candidate = self.with_rooms(candidate)
        return candidate if candidate.score < needed else None

    def _changes(self, settings: Settings, name: str, sign: int) -> Iterator[Settings]:
        """Yield the settings with one of them changed ever further in one direction."""
        own = self.trial_plants[0].plant
        if name == "keeps_readings":
            if len(own.holding) >= len(own.readings):
                yield settings._replace(keeps_readings=not settings.keeps_readings)
            return
        if name == "breadth" and own.is_focused_everywhere:
            return
        factor, least, most = _STEPS[name]
        if name == "order":
            most = self.laws.truncation.order_for(0.0)
        while True:
            value = getattr(settings, name) * factor**sign
            if name == "order":
                value = math.ceil(value) if sign > 0 else math.floor(value)
            else:  # With rounding, a step forth and back returns to settings that were seen.
                value = float(f"{value:.6g}")
            other = settings._replace(**{name: value})
            is_same = name == "horizon" and self.laws.periods(other) == self.laws.periods(settings)
            if is_same or not least <= value <= most:
                return
            settings = other
            yield settings

    def _margin(self, settings: Settings, plants: Sequence[TrialPlant]) -> float:
        """Return the least disk margin on these plants, or 0 if some loop is not stable."""
        with suppress(np.linalg.LinAlgError):
            compensator = self.laws.law(settings).linearised()
            return min((plant.margins.of(compensator) for plant in plants), default=math.inf)
        return 0.0

    def _lasting_miss(self, law: PredictiveLaw, episode: Episode) -> float:
        """Return the miss once the loop has come to rest, which may be long after it is judged."""
        if not episode.is_stated or episode.profile:
            return 0.0
        return self.trial_plants[episode.plant].lasting_distance(law, episode) / episode.allowed

    def _slowness(self, runs: Sequence[Performance]) -> float:
        """Return the mean slowness of the episodes, plus that of the extra runs before them."""
        volume = self.trial_plants[0].plant.volume
        values = [slowness(run, self.terms, volume) for run in runs]
        extra = len(self._extra_episodes)
        return _EXTRA_WEIGHT * sum(values[:extra]) + float(np.mean(values[extra:]))

    def _aims(self, episode: Episode) -> np.ndarray:
        """Return the violations to aim at. A start or a target near a bound leaves no clearance."""
        unavoidable = self.trial_plants[episode.plant].unavoidable_violations(episode)
        return np.maximum(
            np.maximum(unavoidable / 2, unavoidable + episode.slack / 4), -self.clearance
        )


def _ramp(terms: Terms, plant: DensePlant) -> Episode:
    """Return the episode that follows a ramp over the middle of the range, away from the start."""
    least, greatest = terms.set_points
    ends = [least + share * (greatest - least) for share in (0.3, 0.7)]
    ends.sort(key=lambda end: plant.distance_between(None, end))
    times = terms.final_time * np.array([0.2, 1.1])
    return Episode(0, ends[1], ends[0], 0.0, terms.final_time, profile=(times, np.array(ends)))


def _unusualness(strengths: tuple[float, ...]) -> int:
    """Return how far down the list of `_STRENGTHS` a pair of weights lies."""
    return sum(map(_STRENGTHS.index, strengths))
