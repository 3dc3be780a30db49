"""Chooses subsets of the candidates: by greedy additions and swaps, or by trying all."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fdctrl.numerics.support import progress

Kind = Literal["actuators", "probes"]
Subset = tuple[int, ...]  # The indices of some candidates, in increasing order.

_LEAST_GAIN = 1e-9  # A swap must lower the cost by this share, which is above round-off.


class Devices(NamedTuple):
    """The candidates in use. None stands for devices that set, or read, the whole state exactly."""

    actuators: Subset | None = None
    probes: Subset | None = None

    def of(self, kind: Kind) -> Subset:
        return getattr(self, kind) or ()

    def having(self, kind: Kind, subset: Subset) -> "Devices":
        return self._replace(**{kind: tuple(sorted(subset))})

    def plus(self, kind: Kind, index: int) -> "Devices":
        return self.having(kind, (*self.of(kind), index))

    def minus(self, kind: Kind, index: int) -> "Devices":
        return self.having(kind, tuple(k for k in self.of(kind) if k != index))


class Rating(ABC):
    """The cost of a selection, which is the square of its score."""

    def __init__(self) -> None:
        self._known_additions: dict[tuple[Devices, Kind], np.ndarray] = {}

    @abstractmethod
    def cost(self, selection: Devices) -> float:
        """Return the cost, which is the same in every call."""

    def additions(self, selection: Devices, kind: Kind) -> np.ndarray:
        """Return the cost with each candidate added, which is infinite if it is in use already.

        The least of these is exact, and the others may be estimates.
        """
        if (selection, kind) not in self._known_additions:
            self._known_additions[selection, kind] = self._additions(selection, kind)
        return self._known_additions[selection, kind]

    def best_addition(self, selection: Devices, kind: Kind) -> Devices:
        return selection.plus(kind, int(self.additions(selection, kind).argmin()))

    @abstractmethod
    def _additions(self, selection: Devices, kind: Kind) -> np.ndarray: ...

    @abstractmethod
    def best_of_all(self, selection: Devices, kinds: list[Kind]) -> Devices | None:
        """Return the best selection with as many of these kinds, or None if there are too many."""

    def best_known(self, selection: Devices, kinds: list[Kind]) -> Devices:
        """Return a selection that changes both kinds at once, if a better one is already known."""
        return selection

    def score(self, selection: Devices) -> float:
        return float(np.sqrt(self.cost(selection)))


@dataclass(frozen=True)
class Ranking:
    """What the search has found for one kind of candidate.

    Attributes:
        scores: the best score that was found with one, two, … of them.
        worth: for each candidate, the best score if it replaces one of those that are chosen.
        is_global: whether all subsets were tried.
    """

    kind: Kind
    chosen: Subset
    scores: np.ndarray
    worth: np.ndarray
    is_global: bool


class SubsetSearch:
    """Finds a selection with `counts` of some kinds, and can go on with a more accurate rating.

    Attributes:
        selection: the best so far.
    """

    def __init__(self, counts: Mapping[Kind, int], start: Devices) -> None:
        """`start` has the devices that are fixed, and None for each kind in `counts`."""
        self.selection = start
        self._counts = counts
        self._kinds = list(counts)
        self._smaller: dict[Kind, list[Subset]] = {kind: [] for kind in counts}

    def begin(self, rating: Rating) -> None:
        """Choose one kind as if the other were ideal, and then the other, in either order."""
        found = []
        for kinds in dict.fromkeys([tuple(self._kinds), tuple(reversed(self._kinds))]):
            selection = self.selection
            for kind in kinds:
                selection = selection.having(kind, ())
                for count in range(1, self._counts[kind] + 1):
                    progress.report(f"choosing {count} of the {kind}")
                    selection = _swapped(rating, rating.best_addition(selection, kind), [kind])
                    self._smaller[kind].append(selection.of(kind))
            found.append(_swapped(rating, selection, self._kinds))
        self.selection = min(found, key=rating.cost)

    def restart(self, rating: Rating, starts: Iterable[Devices]) -> None:
        """Swap from other starts too, which may lead to a better local optimum."""
        found = (_swapped(rating, start, self._kinds) for start in starts)
        self.selection = min([self.selection, *found], key=rating.cost)

    def improve(self, rating: Rating) -> None:
        self.selection = _swapped(rating, self.selection, self._kinds)

    def finish(self, rating: Rating) -> list[Ranking]:
        """Try all selections if that is cheap, and return the ranking of each kind."""
        best = rating.best_of_all(self.selection, self._kinds)
        self.selection = best or self.selection
        return [
            Ranking(
                kind,
                self.selection.of(kind),
                self._scores_by_count(rating, kind),
                np.sqrt(swap_costs(rating, self.selection, kind)),
                best is not None,
            )
            for kind in self._kinds
        ]

    def _scores_by_count(self, rating: Rating, kind: Kind) -> np.ndarray:
        """Return the scores of the best smaller subsets: those met, or one less than the next."""
        selection = self.selection
        scores = [rating.score(selection)]
        for count in reversed(range(1, self._counts[kind])):
            rivals = [selection.minus(kind, index) for index in selection.of(kind)]
            met = (subset for subset in self._smaller[kind] if len(subset) == count)
            rivals += [selection.having(kind, subset) for subset in met]
            selection = min(rivals, key=rating.cost)
            scores.insert(0, rating.score(selection))
        return np.array(scores)


def swap_costs(rating: Rating, selection: Devices, kind: Kind) -> np.ndarray:
    """Return, for each candidate, the least cost if it replaces one that is in the selection."""
    without_one = (selection.minus(kind, index) for index in selection.of(kind))
    costs = np.min([rating.additions(rest, kind) for rest in without_one], axis=0)
    costs[list(selection.of(kind))] = rating.cost(selection)
    return costs


def _swapped(rating: Rating, selection: Devices, kinds: list[Kind]) -> Devices:
    """Replace one device at a time by the best candidate, until that gains nothing."""
    while True:
        before = selection
        for kind in kinds:
            for index in selection.of(kind):
                rival = rating.best_addition(selection.minus(kind, index), kind)
                is_new = rival != selection
                if is_new and rating.cost(rival) < (1 - _LEAST_GAIN) * rating.cost(selection):
                    selection = rival
        rival = rating.best_known(selection, kinds)
        if rating.cost(rival) < (1 - _LEAST_GAIN) * rating.cost(selection):
            selection = rival
        if selection == before:
            return selection
