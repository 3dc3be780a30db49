"""Chooses the few nodes at which a predictive law bounds the state."""

import numpy as np

from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.terms import Terms

_LEAST_GAP = 0.1  # A bound counts as at least this share of a typical deviation from the target.
_PERIODS = 5  # The first nodes are those that an actuator moves most in about so many periods.


def first_nodes(plant: DensePlant, terms: Terms) -> np.ndarray:
    """Return for each actuator the node that it would first take to a bound, if it overshoots.

    One more node is the one that stays nearest to a bound as the state decays by itself.
    """
    if not plant.has_state_bounds:
        return np.empty(0, dtype=int)
    model = plant.model
    n, m = model.B.shape
    # The shifts outgrow any unstable mode.
    stable = model.A - 2 * min(model.eigenvalues.real.min(), 0) * np.eye(n)
    fast_rate = max(1 / (_PERIODS * terms.period), terms.rate)
    states = np.linalg.solve(stable + fast_rate * np.eye(n), model.B)
    decayed = np.linalg.solve(stable + terms.rate * np.eye(n), plant.main_change)
    effects = abs(model.nodes @ np.block([[states, decayed[:, np.newaxis]], [np.eye(m, m + 1)]]))
    gaps = np.minimum(plant.state_upper, -plant.state_lower)
    gaps = np.maximum(gaps, _LEAST_GAP * terms.distance / np.sqrt(plant.volume))
    threats = effects / gaps[:, np.newaxis]
    return np.unique(threats.argmax(axis=0)[threats.any(axis=0)])


def missed_node(
    plant: DensePlant,
    constrained: np.ndarray,
    nodes: np.ndarray,
    rooms: tuple[float, float],
    least: float,
) -> int | None:
    """Return a node that should join the `constrained` ones, or None if those suffice.

    A node's depth is how far it passes its bounds, once they are tightened by the `rooms`. The
    result is the node that most exceeds the constrained nodes' depth, if by more than `least`.
    `nodes` has y − ȳ at all the plant's nodes, with a row for each time of a run.
    """
    depths = np.maximum(plant.state_lower + rooms[0] - nodes, nodes - plant.state_upper + rooms[1])
    # A node that starts within a room, or on a wall, matters only if it goes deeper.
    covered = np.maximum(depths[:, constrained].max(axis=1, initial=0.0, keepdims=True), depths[0])
    excess = (depths - covered).max(axis=0)
    return int(excess.argmax()) if excess.max() > least else None
