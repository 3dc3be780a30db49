"""Chooses the actuators and probes whose best closed loop has the least H₂ norm."""

import math
from collections.abc import Iterable, Mapping
from functools import cache, partial
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fdctrl.analysis.placement.model import CandidateModel, ScaledModel
from fdctrl.analysis.placement.riccati import RiccatiFamily, RiccatiSolution
from fdctrl.analysis.placement.search import (
    Devices,
    Kind,
    Ranking,
    Rating,
    Subset,
    SubsetSearch,
    swap_costs,
)
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.errors import ToleranceError
from fdctrl.numerics.support.parallel import on_root

# The part of the basis that all candidates share grows through these sizes. The last rounds only
# resolve further candidates.
_ORDERS = 40, 70, 110, 160, 230, 320, 320, 320
# Each round resolves the chosen candidates, and so many of the next best of each kind.
_RUNNERS_UP = 3
# A model is accurate once a larger one changes the score by less than the first of these shares,
# and the typical difference between two candidates by less than the second.
_SCORE_TOLERANCE = 1e-2
_RANKING_TOLERANCE = 5e-2
_NEGLIGIBLE_DIFFERENCE = 1e-4  # Candidates whose costs differ by a smaller share are alike.
_LEAST_EXACT = 3  # So many of the best estimated additions are always solved for.
# All subsets are tried if they need no more Riccati equations than the first of these numbers, and
# the equations times the cube of their order are below the second. That takes about ten seconds.
_MOST_EQUATIONS = 2000
_MOST_WORK = 1e9


class LoopChoice(NamedTuple):
    """The rankings on the last model, its order, and its score's change from the model before."""

    rankings: list[Ranking]
    order: int
    error: float | None  # It is None if the model has every state.


def best_loop(
    model: CandidateModel, counts: Mapping[Kind, int], start: Devices, comm: MPI.Comm
) -> LoopChoice:
    """Choose on a small basis, and then go on swapping on larger ones until they agree.

    Raises:
        ToleranceError: if the best selection leaves a mode that does not decay.
    """
    search = _GrowingSearch(counts, start)
    for smaller, order in pairwise((0, *_ORDERS)):
        model.grow(order)
        progress.report(f"choosing on a model of order {len(model)}", always=True)
        order_used = len(model)
        agrees = on_root(comm, partial(search.advance, model.scaled(), order > smaller))
        if model.is_whole or (agrees and model.resolves(on_root(comm, search.chosen))):
            break
        contenders = on_root(comm, search.contenders)
        has_new = [model.resolve(kind, subset) for kind, subset in contenders.items()]
        if order == _ORDERS[-1] and not any(has_new):
            break
    model.release()
    rankings, error = on_root(comm, search.finish)
    return LoopChoice(rankings, order_used, None if model.is_whole else error)


class _GrowingSearch:
    """The part of `best_loop` that runs on the first rank."""

    def __init__(self, counts: Mapping[Kind, int], start: Devices) -> None:
        self._kinds = list(counts)
        self._search = SubsetSearch(counts, start)
        self._rating: LoopCost | None = None
        self._error = math.inf

    def advance(self, model: ScaledModel, has_grown: bool) -> bool:
        """Search on the next model, and return whether the last one agrees with it.

        Unless the common part of the basis `has_grown`, the estimate of the error cannot fall.
        """
        earlier = self._rating
        self._rating = rating = LoopCost(model)
        if earlier is None:
            self._search.begin(rating)
            return False
        self._search.improve(rating)
        selection = self._search.selection
        change = abs(math.sqrt(earlier.cost(selection) / rating.cost(selection)) - 1)
        self._error = change if has_grown else max(change, self._error)
        return self._error < _SCORE_TOLERANCE and all(
            _rank_alike(earlier, rating, selection, kind) for kind in self._kinds
        )

    def chosen(self) -> dict[Kind, Subset]:
        return {kind: self._search.selection.of(kind) for kind in self._kinds}

    def contenders(self) -> dict[Kind, Subset]:
        """Return the chosen candidates, and those that come nearest to replacing one."""
        assert self._rating is not None
        selection = self._search.selection
        contenders = {}
        for kind, chosen in self.chosen().items():
            order = swap_costs(self._rating, selection, kind).argsort()
            contenders[kind] = (*chosen, *order[: len(chosen) + _RUNNERS_UP].tolist())
        return contenders

    def finish(self) -> tuple[list[Ranking], float]:
        assert self._rating is not None
        rankings = self._search.finish(self._rating)
        self._rating.check_stabilises(self._search.selection)
        return rankings, self._error


def _rank_alike(earlier: Rating, later: Rating, selection: Devices, kind: Kind) -> bool:
    """Return whether two ratings agree on what the swaps of a selection would cost."""
    old, new = (
        np.delete(swap_costs(rating, selection, kind), selection.of(kind)) - rating.cost(selection)
        for rating in (earlier, later)
    )
    if not len(new):
        return True
    typical = np.median(new) + _NEGLIGIBLE_DIFFERENCE * later.cost(selection)
    return bool(np.median(abs(new - old)) < _RANKING_TOLERANCE * typical)


class LoopCost(Rating):
    """The mean of  ‖y − ȳ‖² + effort a²  in the loop with the best controller, which is LQG.

    With the regulator's solution X and the filter's Y, that is

        tr(X) + tr(Y · X G X)  =  tr(Q Y) + tr(X · Y H Y),

    where G and H are the quadratic coefficients of their equations. X depends only on the
    actuators and Y only on the probes, so a further pair of known subsets needs no solve.
    """

    def __init__(self, model: ScaledModel) -> None:
        super().__init__()
        self._model = model
        self._optimum = cache(self._solved)

    def cost(self, selection: Devices) -> float:
        regulator = self._optimum("actuators", selection.actuators)
        covariance = self._optimum("probes", selection.probes).X
        return float(
            self._unscaled(np.trace(regulator.X) + np.vdot(covariance, regulator.quadratic))
        )

    def score(self, selection: Devices) -> float:
        return math.inf if self._unstable_kind(selection) else super().score(selection)

    def check_stabilises(self, selection: Devices) -> None:
        if kind := self._unstable_kind(selection):
            verb = "reach" if kind == "actuators" else "see"
            raise ToleranceError(
                f"No choice was found that gives a stable loop: the {kind} cannot {verb} some mode "
                f"that does not decay. Choose more {kind}, or add candidates in other places.",
                cause="actuation" if kind == "actuators" else "sensing",
            )

    def _additions(self, selection: Devices, kind: Kind) -> np.ndarray:
        """Estimate each cost, and solve for the best, until no other estimate could beat them."""
        if kind == "actuators":
            other = self._optimum("probes", selection.probes)
            constant = np.vdot(self._model.Q, other.X)
        else:
            other = self._optimum("actuators", selection.actuators)
            constant = np.trace(other.X)
        kept = selection.of(kind)
        estimates = self._unscaled(
            constant + self._family(kind).with_one_more(kept, other.quadratic)
        )
        costs = estimates.copy()
        least = math.inf
        margin = 0.0  # This is twice the most by which an estimate has been too high.
        others = [int(index) for index in np.argsort(estimates) if index not in kept]
        for rank, index in enumerate(others):
            if rank >= _LEAST_EXACT and estimates[index] - margin >= least:
                break
            costs[index] = self.cost(selection.plus(kind, index))
            least = min(least, costs[index])
            margin = max(margin, 2 * (estimates[index] - costs[index]))
        costs[list(kept)] = np.inf
        return costs

    def best_of_all(self, selection: Devices, kinds: list[Kind]) -> Devices | None:
        sizes = {kind: (self._family(kind).count, len(selection.of(kind))) for kind in kinds}
        equations = sum(math.comb(*size) for size in sizes.values())
        if equations > min(_MOST_EQUATIONS, _MOST_WORK / len(self._model.Q) ** 3):
            return None

        progress.report(f"trying all subsets, in {equations} Riccati equations", always=True)
        subsets = {kind: combinations(range(count), size) for kind, (count, size) in sizes.items()}
        return self._best_pair(selection, subsets)

    def best_known(self, selection: Devices, kinds: list[Kind]) -> Devices:
        """The best probe depends on the actuator, so a step of both may gain where neither does."""
        if len(kinds) == 1:
            return selection
        subsets = {
            kind: [
                each for each in self._family(kind).solved if len(each) == len(selection.of(kind))
            ]
            for kind in kinds
        }
        return self._best_pair(selection, subsets)

    def _best_pair(self, selection: Devices, subsets: Mapping[Kind, Iterable[Subset]]) -> Devices:
        """Return the best combination of these subsets. A kind that has none stays as it is."""
        actuators = list(subsets.get("actuators", [selection.actuators]))
        probes = list(subsets.get("probes", [selection.probes]))
        regulators = [self._optimum("actuators", subset) for subset in actuators]
        covariances = np.array([self._optimum("probes", subset).X.ravel() for subset in probes])
        costs = np.array([each.quadratic.ravel() for each in regulators]) @ covariances.T
        costs += [[np.trace(each.X)] for each in regulators]
        row, column = np.unravel_index(costs.argmin(), costs.shape)
        return Devices(actuators[row], probes[column])

    def _unscaled(self, costs: np.ndarray) -> np.ndarray:
        return (costs + self._model.rest) / self._model.rate

    def _family(self, kind: Kind) -> RiccatiFamily:
        family = self._model.regulators if kind == "actuators" else self._model.filters
        assert family is not None
        return family

    def _solved(self, kind: Kind, subset: Subset | None) -> RiccatiSolution:
        if subset is not None:
            return self._family(kind).optimum(subset)
        # Ideal devices leave no cost of their own, and pass the whole weight to the other kind.
        Q = self._model.Q
        return RiccatiSolution(0 * Q, Q if kind == "actuators" else np.eye(len(Q)))

    def _unstable_kind(self, selection: Devices) -> Kind | None:
        kinds: list[Kind] = ["actuators", "probes"]
        for kind, subset in zip(kinds, selection, strict=True):
            if subset is not None and not self._family(kind).stabilises(subset):
                return kind
        return None
