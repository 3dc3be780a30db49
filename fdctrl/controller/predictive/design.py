"""The whole design on the small models: the law, and the time that each episode is given."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.episodes import Episode
from fdctrl.controller.predictive.laws import Laws
from fdctrl.controller.predictive.scores import AIM
from fdctrl.controller.predictive.terms import Terms
from fdctrl.controller.predictive.tuning import RatedLaw, Tuner
from fdctrl.dynamics.predictive_law import PredictiveLaw
from fdctrl.results.requirement import HOLD

LONGEST = 8  # An episode may take up to this multiple of T.
_NEARLY_AT_REST = 1.1  # This multiple of its last distance counts as a run's end.
_GREATEST_MISS = 0.95  # A run arrives only within this share of the allowed distance.
_MOST_PERIODS = 400  # If T holds more periods, the settings are chosen with a longer period.


class PredictiveDesign(NamedTuple):
    """A law, the episodes on which it is to be replayed, and what its trial has shown."""

    law: PredictiveLaw
    episodes: list[Episode]
    candidate: RatedLaw


def designed(
    plants: Sequence[DensePlant], terms: Terms, episodes: Sequence[Episode], clearance: float = 0.0
) -> PredictiveDesign | None:
    """Return the best design, or None if no law is stable on all the plants.

    The state is to stay inside its bounds by the `clearance`, besides the usual distance.
    """
    tuner = Tuner(plants, _coarsened(terms), _with_fixed_times(episodes), clearance)
    candidate = tuner.first()
    further = [episode for episode in episodes if episode.may_take_longer]
    if candidate.margin and further:
        # Laws are compared on the episodes that this first one does within T.
        multiples = _multiples(tuner, candidate, further, 1)
        tuner.episodes += [e for e, each in zip(further, multiples, strict=True) if each == 1]
        candidate = tuner.with_rooms(tuner.tried(candidate.settings))
    candidate = tuner.best(tuner.with_nodes(candidate))
    candidate = tuner.with_nodes(candidate)
    if not candidate.margin:
        return None
    candidate = tuner.with_solver(candidate)
    timed = _timed(tuner, candidate, episodes)
    unseen = [episode for episode in timed if episode not in tuner.episodes]
    if unseen and plants[0].has_state_bounds:
        runs = tuner.trial(candidate.settings, unseen).performances
        if max(run.violations.max() for run in runs) > 0:
            tuner.episodes += unseen
            candidate = tuner.with_rooms(tuner.tried(candidate.settings))
    laws = tuner.laws
    if tuner.terms is not terms:
        laws = Laws(plants[0], terms, laws.truncation.constrained, episodes[0].slack)
    return PredictiveDesign(laws.law(candidate.settings), timed, candidate)


def has_design(plants: Sequence[DensePlant], terms: Terms, episodes: Sequence[Episode]) -> bool:
    """Return whether some law passes the episodes whose time the user has set."""
    tuner = Tuner(plants, _coarsened(terms), _with_fixed_times(episodes))
    return tuner.best(tuner.with_nodes(tuner.first()), until_a_pass=True).passes


def _coarsened(terms: Terms) -> Terms:
    """Return the terms with a period that keeps the trials short. The weights suit both."""
    factor = math.floor(terms.final_time / terms.period / _MOST_PERIODS * 2)
    if factor < 2:
        return terms
    return replace(
        terms,
        period=factor * terms.period,
        step_limit=factor * terms.step_limit,
        noise=terms.noise / math.sqrt(factor),
    )


def _with_fixed_times(episodes: Sequence[Episode]) -> list[Episode]:
    return [episode for episode in episodes if not episode.may_take_longer]


def _multiples(
    tuner: Tuner, candidate: RatedLaw, episodes: Sequence[Episode], most: int
) -> list[float]:
    """Return the least multiple of T that each episode needs, or infinity if over `most`."""
    if not episodes:
        return []
    duration = HOLD * max(each.prolonged(most).arrival for each in episodes)
    runs = tuner.trial(candidate.settings, episodes, duration).performances
    multiples = []
    for episode, run in zip(episodes, runs, strict=True):
        misses = run.distances / episode.allowed
        # A run that comes to rest beyond the aim has arrived once it is nearly at rest.
        resting = misses[-len(misses) // 10 :].max()
        level = np.clip(_NEARLY_AT_REST * resting, AIM, _GREATEST_MISS)
        arrival = run.times[misses > level].max(initial=0.0) + run.times[1]
        needed = (arrival - episode.switch) / (episode.arrival - episode.switch)
        multiples.append(max(math.ceil(needed), 1) if needed <= most else math.inf)
    return multiples


def _timed(tuner: Tuner, candidate: RatedLaw, episodes: Sequence[Episode]) -> list[Episode]:
    """Return the episodes with the least multiples of T in which this law does them.

    A heater cannot cool, so a step may be far slower in one direction. That direction is left out
    if it takes too long. On a nonlinear equation, whose replay is slow, it must be done within T.
    """
    multiples = {k: math.inf for k, episode in enumerate(episodes) if episode.may_take_longer}
    for most in 1, LONGEST:
        waiting = [k for k, multiple in multiples.items() if multiple == math.inf]
        found = _multiples(tuner, candidate, [episodes[k] for k in waiting], most)
        multiples.update(zip(waiting, found, strict=True))
    timed = []
    for k, episode in enumerate(episodes):
        steps = [j for j in multiples if episodes[j].switch and episodes[j].plant == episode.plant]
        is_slower_step = k in steps and k != min(steps, key=multiples.__getitem__)
        most = LONGEST if tuner.trial_plants[episode.plant].plant.is_linear else 1
        if not (is_slower_step and multiples[k] > most):
            timed.append(episode.prolonged(min(multiples.get(k, 1), LONGEST)))
    return timed
