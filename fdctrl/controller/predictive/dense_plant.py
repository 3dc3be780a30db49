"""`DensePlant`: all that the design of a predictive controller knows of a problem or a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.load import PlantLoad
from fdctrl.controller.examination import Examination
from fdctrl.controller.linearisation import Linearisation
from fdctrl.dynamics.probes import Probe
from fdctrl.dynamics.sensors import Sensors
from fdctrl.numerics.algebra.rows import dots
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.sampled_model import SampledModel
from fdctrl.reduction.small_model import SmallModel, square_root


class Held(NamedTuple):
    """The steady states at some set-points, in increasing order. Each array has a row for each.

    The states x, the amplitudes and the readings are deviations from those on the plant's target.
    """

    set_points: np.ndarray
    states: np.ndarray
    amplitudes: np.ndarray
    readings: np.ndarray


@dataclass(frozen=True, eq=False)
class DensePlant:
    """A plant's small model about its target, with its held states and its bounds.

    Attributes:
        model: the model without the `sensors`. It has nodes only if some demand is pointwise.
        holding, readings: the amplitudes and the readings on the target.
        state_lower, state_upper: the bounds on y − ȳ at the model's nodes.
        focus: the matrix R for which ‖R (x, a)‖ is the root mean square of y − ȳ in the
            set-point's `where`, or else in the domain.
        uniform: the state x that is nearest to the constant 1.
        volume: the measure of the domain.
    """

    model: SmallModel
    sensors: Sensors
    load: PlantLoad
    held: Held
    holding: np.ndarray
    readings: np.ndarray
    state_lower: np.ndarray
    state_upper: np.ndarray
    focus: np.ndarray
    uniform: np.ndarray
    volume: float
    is_linear: bool

    @property
    def has_state_bounds(self) -> bool:
        return bool(np.isfinite([self.state_lower, self.state_upper]).any())

    @property
    def is_focused_everywhere(self) -> bool:
        """Whether the focus is the whole domain."""
        gram = self.model.gram / self.volume
        return bool(np.allclose(self.focus.T @ self.focus, gram, atol=1e-6 * abs(gram).max()))

    @property
    def main_change(self) -> np.ndarray:
        """The change in x over the set-points, or else from the start, or else a uniform one."""
        changes = self.held.states[-1] - self.held.states[0], self.model.start
        return next((change for change in changes if change.any()), self.uniform)

    @property
    def widest_distance(self) -> float:
        """The greatest distance in L² from the start or a held state to a held state."""
        goals = self.held.set_points[[0, -1]].tolist()
        return max(self.distance_between(start, goal) for start in (None, *goals) for goal in goals)

    def distance_between(self, start: float | None, goal: float) -> float:
        """Return the distance in L² to a held state, from another or else from the start."""
        own = np.pad(self.model.start, (0, len(self.holding)))
        gap = (own if start is None else self._variables_at(start)) - self._variables_at(goal)
        return float(np.sqrt(abs(gap @ self.model.gram @ gap)))

    def violation_at(self, set_point: float) -> float:
        """Return how far the state that is held at this set-point is outside its bounds."""
        if not self.has_state_bounds:
            return -np.inf
        values = self.model.nodes @ self._variables_at(set_point)
        return float(np.maximum(self.state_lower - values, values - self.state_upper).max())

    def _variables_at(self, set_point: float) -> np.ndarray:
        """Return the (x, a) that are held at this set-point."""
        rows = np.hstack([self.held.states, self.held.amplitudes])
        return interpolated(np.array(set_point), self.held.set_points, rows)

    def sampled(self, period: float) -> SampledModel:
        """Return the model with its sensors. Its inputs are the amplitudes, and then the load.

        Its `nodes` are the model's, followed by the rows of the `focus`.
        """
        model = replace(self.model, nodes=np.vstack([self.model.nodes, self.focus]))
        return self.load.added_to(model.sensed(self.sensors)).sampled(period)


class HeldExamination(Examination):
    """The examination of a plant, whose basis also holds its steady states at some set-points."""

    def __init__(
        self,
        plants: Mapping[float, FrozenProblem],
        base: float,
        probes: Sequence[Probe],
        goal: Goal,
        degree: int,
        *,
        is_loaded: bool,
    ) -> None:
        """`plants` has the plant at each set-point. It is linearised at the set-point `base`."""
        self._plants = dict(sorted(plants.items()))
        super().__init__(plants[base], degree, probes, goal, is_loaded=is_loaded)

    @property
    def plant(self) -> DensePlant:
        return DensePlant(
            model=self.model,
            sensors=self.goal.sensors,
            load=self.load,
            held=self._held,
            holding=self.goal.holding,
            readings=self.target_readings,
            state_lower=self.goal.state_lower,
            state_upper=self.goal.state_upper,
            focus=self._focus,
            uniform=self._uniform,
            volume=self.goal.unit_norm**2,
            is_linear=self._is_linear,
        )

    def _take_model(self, linearised: Linearisation, goal: Goal) -> None:
        projection = linearised.projection
        reduced = projection.reduced
        system = projection.system
        degree = system.states.degree
        plants = self._plants.values()
        fields = np.array([system.states.padded(each.target_in(degree, 0.0)) for each in plants])
        fields -= system.states.padded(system.problem.target_in(degree, 0.0))
        amplitudes = np.array([each.holding(degree) for each in plants]) - linearised.holding
        inside = system.states.free(fields - amplitudes @ reduced.actuators[1])
        if len(plants) > 1:
            reduced.add(inside)
        super()._take_model(linearised, goal)
        readings = dots(system.comm, fields, projection.readers)
        states = reduced.coefficients(inside)
        self._held = Held(np.array(list(self._plants)), states, amplitudes, readings)
        self._focus = square_root(_focus_gram(linearised, self.model))
        self._uniform = reduced.coefficients(np.ones((1, system.states.size)))[0]
        self._is_linear = system.linear


def _focus_gram(linearisation: Linearisation, model: SmallModel) -> np.ndarray:
    """Return the mean square of y − ȳ where it matters most, as a quadratic form in (x, a)."""
    projection = linearisation.projection
    system = projection.system
    target = system.problem.computed
    if target is None or target.desired is None:
        return model.gram / system.volume
    objective = target.objective(system.problem, system.states.degree)  # type: ignore[attr-defined]
    unit_vectors = np.eye(len(model.gram))
    vectors = projection.deviation(unit_vectors, unit_vectors[:, model.order :])
    return dots(system.comm, vectors, np.array([objective.weighted(each) for each in vectors]))


def with_settled_sensors(
    model: SampledModel, states: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray:
    """Return the whole sampled states whose first entries are the rows of `states`.

    The other entries belong to the sensors and to the earlier amplitudes. They get the values that
    they have if those states and `amplitudes` have lasted for ever.
    """
    n = states.shape[1]
    forcing = model.F[n:, :n] @ states.T + model.H[n:, : amplitudes.shape[1]] @ amplitudes.T
    others = np.linalg.solve(np.eye(len(forcing)) - model.F[n:, n:], forcing)
    return np.hstack([states, others.T])


def interpolated(points: np.ndarray, knots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a row for each of the `points`, interpolated linearly between those of the `knots`."""
    shares = [np.interp(points, knots, unit) for unit in np.eye(len(knots))]
    return np.stack(shares, axis=-1) @ rows
