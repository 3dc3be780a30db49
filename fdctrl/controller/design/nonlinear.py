"""The search for a nonlinear equation, where only a run of the equation can judge a design."""

import math
from collections.abc import Callable, Iterator

from fdctrl.controller.design.search import Choice, Search, reduced_or_none
from fdctrl.controller.design.weights import Design, Level
from fdctrl.controller.program import Compensator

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


class Ladder:
    """Proposes designs from the linearised model, for a run of the equation to judge."""

    def __init__(self, search: Search, order: int | None) -> None:
        self._search, self._order = search, order

    def linear_choice(self) -> Choice | None:
        """Return the choice that passes on the linearised model, if there is one."""
        choice = self._search.best(self._order)
        return choice if choice and choice.excess <= 1 else None

    def rungs(self) -> Iterator[list[Choice]]:
        """Yield each design's stable compensators, from the least order to a faithful one."""
        search = self._search
        for design in filter(None, (search.family.design(*levels) for levels in _LADDER)):
            if compensators := self._stable_orders(design):
                yield [Choice(each, search.trials.no_schedule, math.nan) for each in compensators]

    def _stable_orders(self, design: Design) -> list[Compensator]:
        search, found = self._search, []
        orders = range(search.least_order, max(design.order, search.least_order) + 1)
        for order in [self._order] if self._order else orders:
            compensator = reduced_or_none(design, order)
            if compensator and search.trials.decay_rate(compensator) > 0:
                found.append(compensator)
                if order >= design.faithful_order:
                    break
        return found


def best_on_equation(
    linear: Choice | None, next_rung: Callable[[], list[Choice]], run: Callable[[Choice], float]
) -> Choice | None:
    """Return the first design that passes with room to spare, at its least order, or the nearest.

    `next_rung` returns the lists of `Ladder.rungs`, and then an empty one. `run` returns the
    excess of a choice on the equation itself.
    """
    tried: list[Choice] = []

    def passes(choice: Choice) -> bool:
        tried.append(choice._replace(excess=run(choice)))
        return tried[-1].excess <= _SPARE

    if linear and passes(linear):
        return tried[-1]
    while rung := next_rung():
        if passes(rung[-1]):
            best, failing, passing = tried[-1], -1, len(rung) - 1
            while (middle := (failing + passing) // 2) > failing:
                if passes(rung[middle]):
                    best, passing = tried[-1], middle
                else:
                    failing = middle
            return best
    return min(tried, key=lambda choice: choice.excess, default=None)
