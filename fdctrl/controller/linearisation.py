"""Takes a problem or a plant to the small model on which its controllers are designed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fdctrl.controller.design.load import NO_LOAD, PlantLoad
from fdctrl.dynamics.pointwise import StateBounds
from fdctrl.dynamics.probes import Probe
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.basis import orthogonalised
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.expressions import depends_on
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.pulses import pulses_until
from fdctrl.reduction.projection import KrylovProjection
from fdctrl.results.requirement import HOLD

# The relative error of the model's response is at most the first of these, and at most the second
# times the factor by which the distance must fall.
_LARGEST_MODEL_ERROR = 3e-3
_MODEL_ERROR_SHARE = 0.1
# The model is accurate up to the sampling rate, clipped to these multiples of the needed rate.
_FASTEST_RATES = 30.0, 1000.0
_MOST_NODES = 2000  # Pointwise demands are checked at about this many nodes during the design.
_LOAD_INTERVALS = 150  # A load that changes is sampled in so many intervals, and in each pulse.
# A load gets a further shape, up to the first number of them, if those so far miss it by the
# second share of its greatest size.
_MOST_LOAD_SHAPES = 12
_LOAD_ERROR = 1e-2


class Linearisation:
    """A problem, linearised about its target and projected onto a basis that is large enough.

    The basis may still grow. The methods describe the basis as it is when they are called.

    Attributes:
        projection: the projection, whose `model` is the small model.
        target_readings: what the probes read on the target.
        holding: the amplitudes that hold the target.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        probes: Sequence[Probe],
        *,
        rate: float,
        period: float,
        is_loaded: bool = False,
    ) -> None:
        """Build the basis, for a loop that must decay at about this `rate`.

        A system's components should have been `balanced`. If the problem `is_loaded`, as a plant
        may be, the basis also holds the response to whatever drives it from its target.
        """
        system = DeviationSystem(problem, degree)
        fastest = np.clip(1 / period, *(rate * np.array(_FASTEST_RATES)))
        start = system.initial()
        projection = KrylovProjection(
            system, probes, system.controls.shapes, (rate, fastest), start
        )
        needed_fall = math.exp(-rate * problem.final_time)
        projection.settle(min(_MODEL_ERROR_SHARE * needed_fall, _LARGEST_MODEL_ERROR))
        self.projection = projection
        self._target = system.states.padded(problem.target_in(degree, 0.0))
        self.target_readings = dots(system.comm, projection.readers, self._target)
        self.holding = problem.holding(degree)
        self._load = _load_on_mesh(system) if is_loaded else None
        if self._load:
            projection.reduced.add_krylov(self._load.inputs.T, depth=1)

    def load(self) -> PlantLoad:
        """Return the load on the small model, which is `NO_LOAD` unless the problem `is_loaded`."""
        if self._load is None:
            return NO_LOAD
        inputs = self.projection.reduced.basis.restrict(self._load.inputs.T).T
        return self._load._replace(inputs=inputs)

    def start_walls(self) -> tuple[float, ...]:
        """Return the amplitudes that come nearest to the start's values on the walls they set."""
        system = self.projection.system
        if system.traces is None:
            return ()
        _, lifts = system.inputs(system.controls.shapes)
        weighted = multiply(system.norm, lifts)
        start = system.initial_lift()
        gram = dots(system.comm, weighted, lifts)
        return tuple(np.linalg.solve(gram, dots(system.comm, weighted, start)).tolist())

    def watched_nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this rank's entries at which a design should check pointwise demands.

        They are the `points` for the projection's `model`. The other two results are the lower and
        the upper bounds on y − ȳ at the `nodes` of that model.
        """
        system = self.projection.system
        comm = system.comm
        lower, upper = StateBounds(system).at(0.0)

        def spread(entries: np.ndarray) -> np.ndarray:
            """Return evenly spaced entries, about `_MOST_NODES` of them on all ranks together."""
            return entries[:: max(math.ceil(comm.allreduce(len(entries)) / _MOST_NODES), 1)]

        def gathered(ends: np.ndarray) -> np.ndarray:
            return np.concatenate(comm.allgather(ends[points] - self._target[points]))

        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        chosen = spread(np.arange(len(lower))), spread(bounded), self.projection.peak_entries()
        points = np.unique(np.concatenate(chosen))
        return points, gathered(lower), gathered(upper)


def _load_on_mesh(system: DeviationSystem) -> PlantLoad | None:
    """Return the system's source until 1.5 T as a sum of a few shapes, or None if it is zero."""
    problem = system.problem
    end = HOLD * problem.final_time
    times = np.array([0.0, end])
    if any(depends_on(data, problem.time) for data in problem.target_sources):
        held = replace(problem, final_time=end, pulses=pulses_until(problem, end))
        times = np.union1d(np.linspace(0, end, _LOAD_INTERVALS + 1), held.around_pulses(2))
    shapes = np.empty((0, system.states.size))
    values = np.zeros((len(times) - 1, _MOST_LOAD_SHAPES))
    for row, time in zip(values, (times[:-1] + times[1:]) / 2, strict=True):
        load = system.states.free(system.source(time)[np.newaxis])[0]
        count = len(shapes)
        rest, row[:count] = orthogonalised(load, shapes, partial(dots, system.comm, shapes))
        size = math.sqrt(system.comm.allreduce(rest @ rest))
        if size > _LOAD_ERROR * abs(values).max() and count < _MOST_LOAD_SHAPES:
            shapes = np.vstack([shapes, rest / size])
            row[count] = size
    return PlantLoad(shapes.T, times, values[:, : len(shapes)]) if len(shapes) else None
