"""Chooses the few nodes at which a predictive law bounds the state. They are called spots."""

import numpy as np

from fdctrl.controller.predictive.dense_plant import DensePlant
from fdctrl.controller.predictive.terms import Terms

_LEAST_GAP = 0.1  # A bound counts as at least this share of a typical deviation from the target.
_PERIODS = 5  # The first spots are those that an actuator moves most in about so many periods.


def first_spots(plant: DensePlant, terms: Terms) -> np.ndarray:
    """Return for each actuator the node that it would first take to a bound, if it overshoots."""
    if not plant.has_state_bounds:
        return np.empty(0, dtype=int)
    model = plant.model
    n, m = model.B.shape
    shift = max(1 / (_PERIODS * terms.period), terms.rate) - 2 * min(
        model.eigenvalues.real.min(), 0
    )
    states = np.linalg.solve(model.A + shift * np.eye(n), model.B)
    effects = abs(model.nodes @ np.vstack([states, np.eye(m)]))
    gaps = np.minimum(plant.state_upper, -plant.state_lower)
    gaps = np.maximum(gaps, _LEAST_GAP * terms.distance / np.sqrt(plant.volume))
    threats = effects / gaps[:, np.newaxis]
    return np.unique(threats.argmax(axis=0)[threats.any(axis=0)])


def missed_spot(
    plant: DensePlant,
    spots: np.ndarray,
    nodes: np.ndarray,
    rooms: tuple[float, float],
    least: float,
) -> int | None:
    """Return the node that enters the `rooms` furthest beyond all the spots, if by over `least`.

    `nodes` has y − ȳ at all the plant's nodes, with a row for each time of some runs.
    """
    depths = np.maximum(plant.state_lower + rooms[0] - nodes, nodes - plant.state_upper + rooms[1])
    # A node that starts within a room, or on a wall, matters only if it goes deeper.
    covered = np.maximum(depths[:, spots].max(axis=1, initial=0.0, keepdims=True), depths[0])
    excess = (depths - covered).max(axis=0)
    return int(excess.argmax()) if excess.max() > least else None
