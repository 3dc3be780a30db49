"""The search for a nonlinear equation, where only a run of the equation can judge a design."""

import math
from collections.abc import Callable, Iterable, Iterator

from fdctrl.controller.design.search import Choice, Search, reduced_or_none
from fdctrl.controller.design.weights import Level

# Far from the target the model is wrong. The designs that cope best rely on it least: they have a
# strong observer, which follows the readings, and a gentle regulator, which seldom saturates.
_LADDER = (
    (Level(0.01, 0), Level(10, 0)),
    (Level(1, 0), Level(10, 0)),
    (Level(0.001, 0), Level(100, 0)),
    (Level(0.1, 0), Level(100, 0)),
    (Level(3, 1), Level(3, 1)),
    (Level(10, 0), Level(100, 0)),
    (Level(30, 2), Level(30, 2)),
    (Level(0.01, 0), Level(1, 0)),
    (Level(100, 0), Level(100, 0)),
)
_SPARE = 0.6  # The share of the allowed distance that leaves room for the replay's finer mesh.


def rungs(search: Search, order: int | None) -> Iterator[list[Choice]]:
    """Yield each design's stable compensators, from the least order to a faithful one."""
    for design in filter(None, (search.family.design(*levels) for levels in _LADDER)):
        orders = range(search.least_order, max(design.order, search.least_order) + 1)
        rung = []
        for each in [order] if order else orders:
            compensator = reduced_or_none(design, each)
            if compensator and search.trials.decay_rate(compensator) > 0:
                rung.append(Choice(compensator, search.trials.no_schedule, math.nan))
                if each >= design.faithful_order:
                    break
        if rung:
            yield rung


def best_on_equation(
    candidates: Iterable[list[Choice]], run: Callable[[Choice], float]
) -> Choice | None:
    """Return the first design that passes with room to spare, at its least order, or the nearest.

    Each candidate lists one design at increasing orders. `run` returns the excess of a choice on
    the equation itself.
    """
    tried: list[Choice] = []

    def passes(choice: Choice) -> bool:
        tried.append(choice._replace(excess=run(choice)))
        return tried[-1].excess <= _SPARE

    for rung in candidates:
        if passes(rung[-1]):
            best = tried[-1]
            failing = -1
            passing = len(rung) - 1
            while (middle := (failing + passing) // 2) > failing:
                if passes(rung[middle]):
                    best = tried[-1]
                    passing = middle
                else:
                    failing = middle
            return best
    return min(tried, key=lambda choice: choice.excess, default=None)
