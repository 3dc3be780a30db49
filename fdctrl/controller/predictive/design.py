"""The whole design on the small models: the law, and the time that each errand is given."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.errands import Errand
from fdctrl.controller.predictive.laws import Laws
from fdctrl.controller.predictive.terms import Terms
from fdctrl.controller.predictive.tuning import AIM, Candidate, Tuner
from fdctrl.dynamics.predictive_law import PredictiveLaw
from fdctrl.results.requirement import HOLD

LONGEST = 8  # An errand may take up to this multiple of T.
_MOST_PERIODS = 400  # If T holds more periods, the settings are chosen with a longer period.


class PredictiveDesign(NamedTuple):
    """A law, the errands on which it is to be replayed, and what its rehearsal has shown."""

    law: PredictiveLaw
    errands: list[Errand]
    candidate: Candidate


def designed(
    plants: Sequence[DensePlant], terms: Terms, errands: Sequence[Errand], clearance: float = 0.0
) -> PredictiveDesign | None:
    """Return the best design, or None if no law is stable on all the plants.

    The state is to stay inside its bounds by the `clearance`, besides the usual distance.
    """
    tuner = Tuner(plants, _coarsened(terms), _quick(errands, terms), clearance)
    candidate = tuner.first()
    if candidate.margin and len(tuner.errands) < len(errands):
        tuner.errands = _quick(_timed(tuner, candidate, errands), terms, are_timed=True)
        candidate = tuner.with_rooms(tuner.tried(candidate.settings))
    candidate = tuner.best(tuner.with_spots(candidate))
    if not candidate.margin:
        return None
    candidate = tuner.with_solver(tuner.with_rooms(tuner.with_spots(candidate)))
    timed = _timed(tuner, candidate, errands)
    if timed != tuner.errands and plants[0].has_state_bounds:
        tuner.errands = timed
        candidate = tuner.with_rooms(tuner.tried(candidate.settings))
    laws = tuner.laws
    if tuner.terms is not terms:
        laws = Laws(plants[0], terms, laws.truncation.spots, errands[0].slack)
    return PredictiveDesign(laws.law(candidate.settings), timed, candidate)


def has_design(plants: Sequence[DensePlant], terms: Terms, errands: Sequence[Errand]) -> bool:
    """Return whether some law passes the errands whose time the user has set."""
    tuner = Tuner(plants, _coarsened(terms), _quick(errands, terms))
    return tuner.best(tuner.with_spots(tuner.first()), until_a_pass=True).passes


def _coarsened(terms: Terms) -> Terms:
    """Return the terms with a period that keeps the rehearsals short. The weights suit either."""
    factor = math.floor(terms.final_time / terms.period / _MOST_PERIODS * 2)
    if factor < 2:
        return terms
    return replace(
        terms,
        period=factor * terms.period,
        step_limit=factor * terms.step_limit,
        noise=terms.noise / math.sqrt(factor),
    )


def _quick(errands: Sequence[Errand], terms: Terms, *, are_timed: bool = False) -> list[Errand]:
    """Return the errands that are known to be done within T, on which laws are compared."""
    stated = {errand.plant: errand.arrival for errand in errands if errand.is_stated}

    def is_quick(errand: Errand) -> bool:
        return are_timed and errand.arrival <= errand.switch + stated[errand.plant]

    return [errand for errand in errands if not errand.may_take_longer or is_quick(errand)]


def _timed(tuner: Tuner, candidate: Candidate, errands: Sequence[Errand]) -> list[Errand]:
    """Return the errands with the least multiples of T in which this law does them.

    A heater cannot cool, so a step may be far slower in one direction. It is left out if it takes
    too long, and the other direction does not.
    """
    stated = {errand.plant: errand.arrival for errand in errands if errand.is_stated}
    multiples = {k: math.inf for k, errand in enumerate(errands) if errand.may_take_longer}
    for longest in 1, LONGEST:
        if not (waiting := [k for k, multiple in multiples.items() if multiple == math.inf]):
            break
        chosen = [errands[k] for k in waiting]
        duration = HOLD * max(each.switch + longest * stated[each.plant] for each in chosen)
        runs = tuner.rehearsal(candidate.settings, chosen, duration).performances
        for k, errand, run in zip(waiting, chosen, runs, strict=True):
            level = max(
                AIM, min(1.1 * run.distances[-len(run.times) // 10 :].max() / errand.allowed, 0.95)
            )
            far_until = run.times[run.distances > level * errand.allowed].max(initial=0.0)
            needed = (far_until + run.times[1] - errand.switch) / stated[errand.plant]
            if needed <= longest:
                multiples[k] = max(math.ceil(needed), 1)
    timed = []
    for k, errand in enumerate(errands):
        if k not in multiples:
            timed.append(errand)
            continue
        steps = [j for j in multiples if errands[j].switch and errands[j].plant == errand.plant]
        fastest = min(steps, key=multiples.__getitem__, default=None)
        longest = LONGEST if tuner.stages[errand.plant].plant.is_linear else 1
        if errand.switch and k != fastest and multiples[k] > longest:
            continue
        time = min(multiples[k], LONGEST) * stated[errand.plant]
        timed.append(errand._replace(arrival=errand.switch + time))
    return timed
