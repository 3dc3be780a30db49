"""The search for a nonlinear equation, where only a run of the equation can judge a design."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product

from fdctrl.controller.design.choice import Choice
from fdctrl.controller.design.search import DesignSearch, reduced_or_none
from fdctrl.controller.design.weights import Family, Level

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
_SAFE_MISS = 0.6  # A design within this share of its aim leaves room for a finer mesh.


def feedback_candidates(
    search: DesignSearch, order: int | None, linear: Choice | None, *, thin: bool
) -> Iterator[list[Choice]]:
    """For each design, list the choices with no feedforward that are `thin`, or that are not.

    `linear` is the best such choice for the linear model, and comes first if it meets the aim.
    """
    if linear and linear.meets_aim and linear.is_thin == thin:
        yield [linear]
    for levels, family in product(_LEVEL_PAIRS, search.families):
        stable = _stable(search, family, levels, order)
        if choices := [each for each in stable if each.is_thin == thin]:
            yield choices


def _stable(
    search: DesignSearch, family: Family, levels: tuple[Level, Level], order: int | None
) -> Iterator[Choice]:
    """Yield the stable choices of one design, at increasing orders or else only at this `order`.

    The last of the increasing orders is one at which the compensator acts as the full one does.
    """
    design = family.design(*levels)
    if design is None or (order and order < family.least_order):
        return
    highest = max(design.order, family.least_order)
    for each in [min(order, highest)] if order else range(family.least_order, highest + 1):
        compensator = reduced_or_none(design, each)
        if compensator is None:
            continue
        untried = Choice(compensator, search.trials.no_feedforward, math.nan, search.aim)
        if (choice := search.ensemble.assessed(untried)).robustness:
            yield choice
            if each >= design.faithful_order:
                return


def best_on_equation(
    kinds: Iterable[Iterable[list[Choice]]],
    run: Callable[[Choice, float], float],
    starts: Sequence[float],
) -> Choice | None:
    """Return the best choice of the first kind of candidates that meets the aim, or the nearest.

    Args:
        kinds: groups of candidates. Each candidate lists one design at increasing orders.
        run: returns a choice's miss on the equation, from a multiple of the initial deviation.
        starts: the multiples from which feedback alone should also pass.
    """
    tried: list[Choice] = []
    for candidates in kinds:
        for choices in candidates:
            choice = _least_order(choices, run)
            if choice.passes and not choice.is_scheduled:
                # On the target only the noise acts, for which the first run has accounted.
                settles = all(run(choice, start) <= 1 for start in starts if start)
                choice = choice._replace(settles=settles)
            if _has_room(choice) and choice.holds and (choice.settles or choice.is_scheduled):
                return choice
            tried.append(choice)
        if near := [choice for choice in tried if choice.meets_aim]:
            return min(near, key=lambda choice: (not choice.holds, not choice.settles, choice.miss))
    # A schedule that does not meet the aim either is not worth its drawback.
    alone = [choice for choice in tried if choice.passes and not choice.is_scheduled]
    return min(alone or tried, key=lambda choice: choice.miss, default=None)


def _has_room(choice: Choice) -> bool:
    return choice.miss <= _SAFE_MISS * choice.aim


def _least_order(choices: list[Choice], run: Callable[[Choice, float], float]) -> Choice:
    """Bisect for the first choice that passes with room to spare, or else return the last."""

    def tried(index: int) -> Choice:
        return choices[index]._replace(miss=run(choices[index], 1.0))

    failing = -1
    passing = len(choices) - 1
    best = tried(passing)
    while _has_room(best) and passing - failing > 1:
        middle = (failing + passing) // 2
        choice = tried(middle)
        if _has_room(choice):
            best = choice
            passing = middle
        else:
            failing = middle
    return best
