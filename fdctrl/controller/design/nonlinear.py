"""The search for a nonlinear equation, where only a run of the equation can judge a design."""

import math
from collections.abc import Callable, Iterable, Iterator

from fdctrl.controller.design.search import Choice, DesignSearch, reduced_or_none
from fdctrl.controller.design.weights import Level

# Far from the target the model is wrong. The designs that cope best rely on it least: they have a
# strong observer, which follows the readings, and a gentle regulator, which seldom saturates.
# Each pair has the regulator's level and then the observer's, and the pairs are tried in order.
_LEVEL_PAIRS = (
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
_SAFE_MISS = 0.6  # A design with at most this miss leaves room for the replay's finer mesh.


def feedback_candidates(search: DesignSearch, order: int | None) -> Iterator[list[Choice]]:
    """Yield a list for each design, with its stable compensators and no feedforward.

    Each list goes from the least order up to one at which the compensator acts as the full one
    does. If an `order` is given, it has only that order.
    """
    for design in filter(None, (search.family.design(*levels) for levels in _LEVEL_PAIRS)):
        orders = range(search.least_order, max(design.order, search.least_order) + 1)
        choices = []
        for each in [order] if order else orders:
            compensator = reduced_or_none(design, each)
            if compensator and search.trials.decay_rate(compensator) > 0:
                choices.append(Choice(compensator, search.trials.no_feedforward, math.nan))
                if each >= design.faithful_order:
                    break
        if choices:
            yield choices


def best_on_equation(
    candidates: Iterable[list[Choice]], run: Callable[[Choice], float]
) -> Choice | None:
    """Return the first design that passes with room to spare, at its least order, or the nearest.

    Each candidate lists one design at increasing orders. `run` returns the miss of a choice on
    the equation itself.
    """
    tried: list[Choice] = []

    def passes(choice: Choice) -> bool:
        tried.append(choice._replace(miss=run(choice)))
        return tried[-1].miss <= _SAFE_MISS

    for choices in candidates:
        if not passes(choices[-1]):
            continue
        # Bisect for the least order that passes.
        best = tried[-1]
        failing = -1
        passing = len(choices) - 1
        while passing - failing > 1:
            middle = (failing + passing) // 2
            if passes(choices[middle]):
                best = tried[-1]
                passing = middle
            else:
                failing = middle
        return best
    return min(tried, key=lambda choice: choice.miss, default=None)
