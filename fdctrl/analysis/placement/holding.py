"""Chooses the actuators whose held state is nearest to a set-point."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np

from fdctrl.analysis.placement.bounded_nodes import BoundedNodes
from fdctrl.analysis.placement.programmes import minima
from fdctrl.analysis.placement.search import Devices, Kind, Ranking, Rating, Subset, SubsetSearch
from fdctrl.dynamics.pointwise import StateBounds
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.support.parallel import on_root
from fdctrl.numerics.support.warn import warn
from fdctrl.problem.computed_target import TARGET_DEGREE
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.passing_loads import instant_of_rest
from fdctrl.problem.subsets import only_actuators
from fdctrl.simulation.set_points.holding import SetPointSolve
from fdctrl.simulation.set_points.set_point import SetPoint

# This cost of each response makes the amplitudes unique. Of subsets that all meet the set-point
# exactly, it prefers the one whose actuators work least against each other.
_RIDGE = 1e-12
_MOST_AMPLITUDES = 300_000  # All subsets are tried if they have at most so many members together.
_RESTARTS = 8  # The swaps also begin from so many random subsets.
_MOST_LINEARISATIONS = 8
# A subset that cannot keep the limits has this cost, to rank before one that repeats a candidate.
_NOT_ALLOWED = np.finfo(float).max
_SLACK = 1e-3  # A held state may leave its bounds by this share of the gap without any control.


def best_holders(problem: FrozenProblem, count: int) -> Ranking:
    """Return the ranking of the candidates for holding the problem's set-point.

    A nonlinear equation is linearised about the state that the last choice holds, until a choice
    repeats. The result is the choice whose true distance is least, of those whose held state keeps
    the `state_bounds`. There is a warning if none does.
    """
    target = problem.computed
    assert isinstance(target, SetPoint)
    problem = replace(problem, target=target.boundary)
    responses = _Responses(problem, target)
    ranking = responses.ranking(count, None)
    if problem.model.linear and not problem.state_data:
        return ranking
    found: dict[Subset, Ranking] = {}
    violations: dict[Subset, float] = {}
    while ranking.chosen not in found and len(found) < _MOST_LINEARISATIONS:
        settled, state = target.settled(only_actuators(problem, ranking.chosen), warns=False)
        assert settled.distance is not None
        scores = np.append(ranking.scores[:-1], float(settled.distance))
        found[ranking.chosen] = replace(ranking, scores=scores)
        violations[ranking.chosen] = responses.violation(state)
        if problem.model.linear:
            break
        ranking = responses.ranking(count, state)
        if ranking.chosen == list(found)[-1]:
            found[ranking.chosen] = ranking  # This linearisation is about its own held state.
    best = min(found.values(), key=lambda each: (violations[each.chosen] > 0, each.scores[-1]))
    if violation := violations[best.chosen]:
        warn(
            f"The state that the chosen actuators hold is outside the state_bounds by "
            f"{violation:.3g}, and no choice was found that keeps them. Widen them, choose more "
            "actuators, or ask for a set-point that is further inside."
        )
    return best


class _Responses(SetPointSolve):
    """The steady responses to all the candidates, from one factorisation."""

    def __init__(self, problem: FrozenProblem, target: SetPoint) -> None:
        objective = target.objective(problem, TARGET_DEGREE)
        instant = instant_of_rest(problem)
        super().__init__(replace(problem, computed=None), objective, target.boundary, instant)
        self._slack = 0.0

    def violation(self, state: object) -> float:
        """Return how far a held state is outside its bounds at T, or 0 if that is negligible."""
        problem = self._system.problem
        if not problem.state_data:
            return 0.0
        bounds = StateBounds(self._system)
        violation = bounds.violation(problem.final_time, self._states.padded(state))
        return violation if violation > self._slack else 0.0

    def ranking(self, count: int, state: object) -> Ranking:
        """Return the ranking for the linearisation about a held `state`, or about the guess."""
        free, bounded = self._ratings(self._guess if state is None else self._states.padded(state))
        random = np.random.default_rng(0)
        picks = (random.choice(len(self._inputs), count, replace=False) for _ in range(_RESTARTS))
        starts = [Devices(tuple(sorted(each.tolist()))) for each in picks]

        def search() -> Ranking:
            nearest = _ranking(free, count, starts)
            selection = Devices(nearest.chosen)
            if bounded is None or bounded.cost(selection) < math.inf:
                return nearest
            within_bounds = _ranking(bounded, count, [selection, *starts])
            return within_bounds if within_bounds.scores[-1] < math.inf else nearest

        return on_root(self._system.comm, search)

    def _ratings(self, values: np.ndarray) -> tuple["HeldDistance", "HeldDistance | None"]:
        """Return the rating that ignores the state's bounds, and the one that keeps any."""
        states = self._states
        objective = self._objective
        comm = self._system.comm
        load = -self._residual(values)
        load[states.fixed] = (self._guess - values)[states.fixed]
        solver = self._jacobian(values)
        solver.tolerate()
        step, responses = np.split(solver.solve(np.vstack([load, self._inputs])), [1])
        solver.destroy()
        idle = values + step[0]  # This is the state while all amplitudes are zero.
        weighted = np.array([objective.weighted(response) for response in responses])
        gram = dots(comm, responses, weighted)
        slope = dots(comm, responses, objective.weighted(idle) - objective.moments)
        gap = objective.gap(states.function(idle, "steady state")).mean
        problem = self._system.problem
        rating = partial(HeldDistance, gram, slope, gap**2, problem)
        if not problem.state_data:
            return rating(), None
        self._slack = _SLACK * gap
        return rating(), rating(BoundedNodes.of(self._system, idle, responses, self._slack))


def _ranking(rating: Rating, count: int, starts: Sequence[Devices]) -> Ranking:
    """Return the best subset that greedy additions, or swaps from the `starts`, lead to."""
    subsets = SubsetSearch({"actuators": count}, Devices())
    subsets.begin(rating)
    subsets.restart(rating, starts)
    (ranking,) = subsets.finish(rating)
    is_allowed = ranking.worth < math.sqrt(_NOT_ALLOWED)
    return replace(ranking, worth=np.where(is_allowed, ranking.worth, np.inf))


class HeldDistance(Rating):
    """The least mean square gap  aᵀG a + 2 gᵀa + c,  over amplitudes a that keep their limits.

    It is infinite if the state that those amplitudes hold is outside its bounds at the `nodes`.
    """

    def __init__(
        self,
        gram: np.ndarray,
        slope: np.ndarray,
        constant: float,
        problem: FrozenProblem,
        nodes: BoundedNodes | None = None,
    ) -> None:
        super().__init__()
        self._nodes = nodes
        # Each amplitude is measured by the size of its response, which removes its unit.
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        self._gram = (gram + gram.T) / np.outer(2 * sizes, sizes) + _RIDGE * np.eye(len(gram))
        self._slope = slope / sizes
        self._constant = constant
        self._ends = sizes * np.array(problem.bounds or ([-np.inf], [np.inf]))
        self._weights = 1 / sizes
        self._total = math.inf if problem.limits.total is None else problem.limits.total
        self._cost_of = cache(lambda subset: float(self._costs(np.array([subset]))[0]))

    def cost(self, selection: Devices) -> float:
        return self._cost_of(selection.actuators)

    def best_addition(self, selection: Devices, kind: Kind) -> Devices:
        """Limits only raise a cost, so the best without them is best if they do not hinder it."""
        kept = list(selection.of(kind))
        rows = self._gram[kept]
        solved = np.linalg.solve(rows[:, kept], np.column_stack([rows, self._slope[kept]]))
        rest = self._constant - self._slope[kept] @ solved[:, -1]
        curvatures = self._gram.diagonal() - (rows * solved[:, :-1]).sum(axis=0)
        gains = (self._slope - solved[:, -1] @ rows) ** 2 / np.maximum(curvatures, _RIDGE)
        gains[kept] = -np.inf
        best = selection.plus(kind, int(gains.argmax()))
        is_unhindered = self.cost(best) <= rest - gains.max() + _RIDGE * self._constant
        return best if is_unhindered else super().best_addition(selection, kind)

    def _additions(self, selection: Devices, kind: Kind) -> np.ndarray:
        kept = np.array(selection.of(kind), dtype=int)
        others = np.setdiff1d(np.arange(len(self._gram)), kept)
        subsets = np.column_stack([np.tile(kept, (len(others), 1)), others])
        costs = np.full(len(self._gram), np.inf)
        costs[others] = np.minimum(self._costs(subsets), _NOT_ALLOWED)
        return costs

    def best_of_all(self, selection: Devices, kinds: list[Kind]) -> Devices | None:
        count = len(selection.of("actuators"))
        if count * math.comb(len(self._gram), count) > _MOST_AMPLITUDES:
            return None
        subsets = np.array(list(combinations(range(len(self._gram)), count)))
        return Devices(tuple(subsets[self._costs(subsets).argmin()].tolist()))

    def _costs(self, subsets: np.ndarray) -> np.ndarray:
        """Return the cost of the subset in each row."""
        scaled, values = minima(
            self._gram[subsets[:, :, np.newaxis], subsets[:, np.newaxis]],
            self._slope[subsets],
            self._ends[:, subsets].swapaxes(0, 1),
            self._weights[subsets],
            self._total,
        )
        if self._nodes is not None:
            values[~self._nodes.allow(subsets, scaled * self._weights[subsets])] = np.inf
        return np.maximum(self._constant + values, 0.0)
