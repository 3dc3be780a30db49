"""The hot plate by finite volumes, with slow and noisy sensors that a test can spoil."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from verification.cases.thermal import AIR, HEATERS, LAG, PLANTS, THERMOCOUPLES, THICKNESS

PERIOD = 2.0
SIDE = 0.01
X, Y = (SIDE * (indices.ravel() + 0.5) for indices in np.indices((30, 20)))


def bump(centre, radius):
    values = np.maximum(1 - ((X - centre[0]) ** 2 + (Y - centre[1]) ** 2) / radius**2, 0) ** 2
    return values / values.sum()


@cache
def modes(plant):
    """Return the rates, the modes and the cells' capacities."""
    h, k, c = PLANTS[plant]
    is_steel = (abs(X - 0.21) < 0.03) & (abs(Y - 0.11) < 0.03)
    resistances = 1 / np.where(is_steel, 16, k)
    are_neighbours = np.isclose(np.hypot(X - X[:, None], Y - Y[:, None]), SIDE)
    links = are_neighbours * 2 * THICKNESS / (resistances + resistances[:, None])
    losses = h * SIDE * (2 * SIDE + THICKNESS * (4 - are_neighbours.sum(axis=1)))
    capacities = THICKNESS * SIDE**2 * np.where(is_steel, 3.9e6, c)
    stiffness = np.diag(links.sum(axis=1) + losses) - links
    return *scipy.linalg.eigh(stiffness, np.diag(capacities)), capacities


class Record(NamedTuple):
    means: np.ndarray
    amplitudes: np.ndarray


def run(
    controller, plant="right", end=600, *, start=AIR, noise=0.1, seed=0, probes=slice(4), **events
):
    """Run until `end`, or until a fault. Each of the `events` is a function of the time.

    `spoil` also takes the readings, and returns them. `load` returns the watts for each cell.
    `manual` returns the amplitudes that override the controller's, or None.
    """
    rates, vectors, capacities = modes(plant)
    heaters = vectors.T @ np.transpose([bump(centre, 0.015) for centre in HEATERS])
    readers = np.array([bump(point, SIDE) for point in THERMOCOUPLES[probes]]) @ vectors
    averages = vectors.mean(axis=0)
    decay = np.exp(-rates * PERIOD)
    kept = np.exp(-PERIOD / LAG)
    state = (start - AIR) * capacities @ vectors
    late = sensed = readers @ state
    random = np.random.default_rng(seed)
    applied = None
    rows = []
    for time in np.arange(0, end, PERIOD):
        readings = AIR + late + noise * random.normal(size=len(late))
        if "spoil" in events:
            readings = events["spoil"](time, readings)
        amplitudes = controller.step(readings, applied=applied)
        if "manual" in events and (applied := events["manual"](time)) is not None:
            amplitudes = applied
        rows.append((AIR + averages @ state, amplitudes))
        if controller.fault:
            break
        forcing = heaters @ amplitudes
        if "load" in events and (load := events["load"](time)) is not None:
            forcing += load @ vectors
        before = state
        state = decay * state + (1 - decay) / rates * forcing
        late = sensed
        sensed = kept * sensed + (1 - kept) * readers @ (before + state) / 2
    return Record(*map(np.array, zip(*rows, strict=True)))


def failing(probe, since, value=None, noise=0.0):
    """Return the event in which a probe drops to `value`, or else keeps its last reading."""
    held = [] if value is None else [value]
    random = np.random.default_rng(1)

    def spoil(time, readings):
        if time >= since:
            held.append(readings[probe])
            readings[probe] = held[0] + noise * random.normal()
        return readings

    return spoil


def cold_part(centre, watts, since, duration):
    shape = -watts * bump(centre, 0.08)
    return lambda time: shape if since <= time < since + duration else None
