"""Detail in the data that two spaces can both overlook, so that no comparison would show it."""

import math
from collections.abc import Sequence
from itertools import compress

import firedrake as fd
import numpy as np

from fdctrl.dynamics.pointwise import CellValues, ValuesOffLattice
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.cell_search import CellSearch
from fdctrl.numerics.fem.features import jumps_inside_a_cell, may_hide_a_feature, thin_feature
from fdctrl.numerics.fem.numbering import cell_nodes
from fdctrl.numerics.fem.sampling import Sampler, cell_volumes
from fdctrl.numerics.support.parallel import largest, smallest, total
from fdctrl.problem.checks.problem import unresolved_message
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import NO_ERROR, Size
from fdctrl.verification.replay.runs import Runner

_NEAR_THE_PEAK = 0.25  # A shape is near its peak where it has this share of the peak value.
_RATE_SAMPLES = 5  # The number of times over which a rate of decay is averaged.
_E_FOLDS_TO_ROUND_OFF = 40.0  # Detail that decays by so many factors of e is below round-off.


def unsampled_feature(problem: FrozenProblem) -> str | None:
    """Return a message if y0 or an actuator has a spot or a layer between all the sample points."""
    data = {"the initial state": problem.initial}
    if not problem.place.markers:
        data |= problem.span.data
    suspects = may_hide_a_feature(problem.mesh, list(data.values()), problem.time)
    for name, value in compress(data.items(), suspects):
        point = thin_feature(problem.mesh, value, problem.time, [0.0], unsampled=True)
        if point is not None:
            return unresolved_message(name, point)
    return None


def has_thin_actuator(system: System) -> bool:
    """Whether an actuator is thinner than a cell, so that the state's peak there is not seen.

    That is so if there is no cell throughout which the actuator's shape is near its peak.
    """
    if system.problem.place.markers or not system.problem.span.shapes:
        return False
    space = system.controls.space
    for shape in system.controls.shapes:
        values = shape.reshape(-1, space.block_size)[cell_nodes(space)]
        # The least magnitude in each cell, which is negative where the shape changes its sign.
        least = np.maximum(values.min(axis=1), -values.max(axis=1))
        if largest(system.comm, least) < _NEAR_THE_PEAK * largest(system.comm, abs(values)):
            return True
    return False


def has_thin_wall_layer(
    system: System, rates: np.ndarray, pulses: Sequence[tuple[float, float]]
) -> bool:
    """Whether a control on a wall has a pulse that ends before it has diffused across a cell.

    `rates` are the system's `decay_rates`.
    """
    if not (pulses and system.problem.place.markers):
        return False
    shortest_pulse = min(end - start for start, end in pulses)
    return smallest(system.comm, rates) * shortest_pulse < 1


def has_jump_inside_a_cell(problem: FrozenProblem) -> bool:
    """Whether a coefficient or the source jumps inside a cell, which quadrature misplaces."""
    middle = problem.final_time / 2
    return any(
        jumps_inside_a_cell(problem.mesh, data, problem.time, middle)
        for data in (*problem.model.data, problem.source)
    )


def lost_in_projection(runner: Runner, rates: np.ndarray, time: float) -> Size:
    """Return what is left at this time of the part of y0 − ȳ(0) that the runner's space has lost.

    That part is finer than the cells. So in each cell it decays at least as quickly as the cell's
    slowest basis function does. `rates` are the space's `decay_rates`.
    """
    system = runner.system
    values = runner.values
    problem = system.problem
    cell_rates = values.at_nodes(rates).min(axis=1)
    e_folds = time * cell_rates if time else np.zeros_like(cell_rates)
    if not smallest(system.comm, e_folds) < _E_FOLDS_TO_ROUND_OFF:
        return NO_ERROR
    data = problem.initial_deviation
    deviation = runner.initial_deviation
    if system.states.has_pressure:  # A flow's projection is meant to remove a gradient.
        deviation = system.states.padded(fd.Function(system.states.V).interpolate(data))
    nodal = values.at_nodes(deviation)
    projected = values.on_lattice(nodal)
    lost = Sampler(problem.mesh, data)().reshape(projected.shape) - projected
    if time and any(may_hide_a_feature(problem.mesh, [data], problem.time)):
        _add_spots(lost, CellSearch(problem.mesh, data, extremes=True), values, nodal)
    return size_from_samples(system, lost * np.exp(-e_folds)[:, np.newaxis])


def _add_spots(lost: np.ndarray, data: CellSearch, values: CellValues, nodal: np.ndarray) -> None:
    """Raise what is `lost` at each sample point to what is lost at any extreme of the data nearby.

    A spot may lie between the sample points, and yet be too low to be an `unsampled_feature`.
    """
    for points in data.critical_points(0.0):
        chosen, offsets = points
        between = data.samples(0.0, offsets)[chosen] - ValuesOffLattice(values, points)(nodal)
        lost[chosen] = np.fmax(abs(lost[chosen]), abs(between))


def size_from_samples(system: System, samples: np.ndarray) -> Size:
    """Estimate the size of a field from its values, indexed by [cell, point, component]."""
    lengths = np.linalg.norm(samples, axis=2)
    volumes = cell_volumes(system.problem.mesh)
    integral = total(system.comm, volumes * (lengths**2).mean(axis=1))
    mean_square = integral / total(system.comm, volumes)
    return Size(math.sqrt(mean_square * system.volume), largest(system.comm, lengths))


def decay_rates(system: System, initial: np.ndarray) -> np.ndarray:
    """Return the rate of decay a(φ, φ) / m(φ, φ) of each basis function φ, averaged over time.

    The rate is infinite on a wall, and negative if φ grows. A nonlinear operator is linearised
    along the straight path from the `initial` state to the target.
    """
    states = system.states
    fractions = [0.0] if system.steady else (np.arange(_RATE_SAMPLES) + 0.5) / _RATE_SAMPLES
    diagonals = []
    for fraction in fractions:
        time = fraction * system.problem.final_time
        point = initial + fraction * (system.target(time) - initial)
        diagonals.append(system.stiffness(time, point).getDiagonal().array.copy())
    rates = np.full(states.size, np.inf)
    capacities = system.capacity.getDiagonal().array
    np.divide(np.mean(diagonals, axis=0), capacities, out=rates, where=states.is_free)
    return rates
