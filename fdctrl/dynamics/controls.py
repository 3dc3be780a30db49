"""The protocol by which the replay and `simulate` apply any control to a `System`.

A `Control` belongs to the problem and the mesh that it was computed for. A `Wiring` carries its
values into the system that is stepped, which may have a finer mesh and a higher degree.
`Control.connect` joins the two, and gives each run a fresh `Loop`, which supplies the control's
load and lift on every step.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any, NamedTuple, Self

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.classes import Expr

from fdctrl.dynamics.amplitudes import given_amplitudes
from fdctrl.dynamics.stepping.march import Drive, Observation
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.expressions import (
    as_shaped,
    assignables,
    polynomial_degree,
    series_in,
)
from fdctrl.numerics.fem.markers import as_list
from fdctrl.numerics.fem.nodal import nodal_vector
from fdctrl.numerics.fem.numbering import local_size
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.fem.switches import jump_times, short_pulses
from fdctrl.problem.data_checks import check_data, check_series
from fdctrl.problem.frozen import FrozenProblem

# Maps times and weights to the weighted sum of a control's coefficients at those times. A control
# may offer such a function if that is quicker than to evaluate the control at each time.
Mean = Callable[[list[float], np.ndarray], np.ndarray]


class Expansion(NamedTuple):
    """A control whose coefficients are  offset + Σₖ wₖ(t) term(k),  with few terms at each time."""

    offset: np.ndarray
    term: Callable[[int], np.ndarray]
    weights: Callable[[float], dict[int, float]]  # Returns the wₖ(t) that are not zero, by k.


def refined_system(problem: FrozenProblem, refinement: Refinement, degree: int) -> System:
    """Return the system to step on the fine mesh. Its degree is at least 2.

    A target that fdctrl computes is computed again on this system's space.
    """
    degree = max(degree, 2)
    problem = problem.substituted(refinement.counterparts(problem.expressions), refinement.fine)
    return System(problem.for_stepping(degree), degree)


class Wiring:
    """Carries a control's coefficients from the mesh of `plant` into a system on a richer space.

    The control is set to zero outside ω here, so that it cannot pass by acting elsewhere.
    """

    def __init__(
        self, plant: FrozenProblem, degree: int, refinement: Refinement, system: System
    ) -> None:
        """`degree` is the control's degree in space."""
        self.refinement = refinement
        self.system = system
        self.controls = plant.controls(degree)
        self._cells = plant.control_cells()
        self.region_is_fixed = self._cells.search.steady
        self.to_fine, self._feed = system.controls.transfer(
            self.controls, refinement, system.inputs
        )
        # The holding control is subtracted, because the system's source includes it already.
        self._holding = plant.holding(degree)

    def confined(self, time: float, coefficients: np.ndarray) -> np.ndarray:
        """Return the coefficients, with zeros outside the control region at this time."""
        return self.controls.confined(coefficients, self._cells.at(time))

    def extremes(self, time: float, coefficients: np.ndarray) -> np.ndarray:
        """Return the control's least and greatest values within its region at this time."""
        return self.controls.extremes(coefficients, self._cells.at(time))

    def __call__(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the load and the lift of a control that is already `confined`."""
        return self.change(coefficients - self._holding)

    def change(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what adding these coefficients to a control adds to its load and its lift."""
        loads, lifts = self._feed(coefficients[np.newaxis])
        return loads[0], lifts[0]


class Control(ABC):
    """An open-loop control, a feedback law, or a controller with memory.

    Attributes:
        problem: the problem that the control was made for.
        degree: the degree in space. The control's values lie in `problem.controls(degree)`.
        rate: for a feedback law, the greatest rate at which the control changes; otherwise 0.
        endless: whether the control goes on acting after the final time of `problem`.
    """

    problem: FrozenProblem
    degree: int
    rate = 0.0
    endless = False

    @abstractmethod
    def connect(self, wiring: Wiring, points: int) -> Callable[[], "Loop"]:
        """Return a function that makes a fresh `Loop` of this control for each run.

        A control that is known in advance is averaged over each step by Gauss quadrature, with this
        number of `points`.
        """

    def corners(self) -> np.ndarray:
        """Return the times at which the control may have an extreme that a run's steps miss."""
        return np.empty(0)

    def for_plant(self, plant: FrozenProblem) -> "Control":
        """Return the control to apply to `plant`. Raises ValueError if it cannot act there."""
        check_plant(plant, self.problem, endless=self.endless)
        return self

    def steps_for_simulation(self, asked: int | None, default: int) -> int:
        """Return the number of steps for `simulate`, given the user's choice."""
        return asked or default

    def nodes(self, final_time: float, steps: int) -> np.ndarray:
        """Return the ends of at least this many time steps, chosen to suit the control."""
        return np.linspace(0, final_time, steps + 1)


class Loop(Drive):
    """A control within one run."""

    @abstractmethod
    def recorded(self) -> "Forcing":
        """Return the control as it acted in this run, so that any step can be taken again."""


class OpenLoop(Control):
    """A control whose `coefficients` are a function of the time.

    Attributes:
        stated_times: the `jumps` that were passed in. The control is smooth between these times.
        jumps: all the times at which the control is known to have a jump or a kink. A subclass may
            add to the stated times.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        coefficients: Callable[[float], np.ndarray],
        jumps: ArrayLike = (),
        mean: Mean | None = None,
        expansion: Expansion | None = None,
    ) -> None:
        """An `expansion` gives the same control, in a form that is quicker to apply."""
        self.problem = problem
        self.degree = degree
        self.coefficients = coefficients
        self._mean = mean
        self._expansion = expansion
        self.jumps = self.stated_times = np.asarray(jumps, dtype=float)

    @classmethod
    def holding(cls, problem: FrozenProblem) -> Self:
        """Return the control of an "uncontrolled" run: the one that holds the target, if any."""
        coefficients = problem.holding(2)
        return cls(problem, 2, lambda _: coefficients)

    def function(self, time: float) -> fd.Function:
        """Return the control at this time, as a field on the mesh."""
        return self.problem.controls(self.degree).function(self.coefficients(time))

    def corners(self) -> np.ndarray:
        middles = (self.jumps[1:] + self.jumps[:-1]) / 2
        return np.concatenate([[0.0, self.problem.final_time], self.jumps, middles])

    def connect(self, wiring: Wiring, points: int) -> Callable[[], Loop]:
        if self._expansion is None or not wiring.region_is_fixed:
            return lambda: Forcing(wiring, self.coefficients, self.jumps, points, self._mean)
        # A forcing has no memory, so all the runs can share one, with the loads of its terms.
        forcing = _ExpandedForcing(wiring, self.coefficients, self.jumps, points, self._expansion)
        return lambda: forcing

    def for_plant(self, plant: FrozenProblem) -> Control:
        """Return the control to apply to `plant`. Raises ValueError if it cannot act there.

        If the plant has the same kind and number of actuators, they get the same amplitudes.
        If only the shapes differ, the control is applied as a field on the mesh.
        """
        check_place(plant, self.problem)
        if plant.mesh is self.problem.mesh and _kind(plant) != _kind(self.problem):
            return GivenControl(plant, self.function, self.jumps, plant.time)
        return super().for_plant(plant)


class GivenControl(OpenLoop):
    """A user's function of the time, which returns data on the mesh or amplitudes.

    The data may themselves depend on the user's `time`, or hold a `TimeSeries`.
    """

    def __init__(
        self, problem: FrozenProblem, control: Callable[[float], Any], jumps: ArrayLike, time: Expr
    ) -> None:
        self._control = control
        self._stated = replace(problem, time=time)
        degree = 2
        inner_times = []
        start = control(0.0)
        is_field = given_amplitudes(start, problem.controls(2), self._stated, 0.0) is None
        if is_field:
            start = as_shaped("the control", start, problem.model.shape)
            check_series("the control", start, problem.final_time)
            check_data("the control", start, problem.mesh, time, np.zeros(1))
            fields = [*assignables(start), *series_in(start)]
            degree = max([2, *(polynomial_degree(f) for f in fields if isinstance(f, fd.Function))])
            T = problem.final_time
            inner_times = [short_pulses([start], time, T).ravel(), jump_times([start], time, T)]
            inner_times += [series.snapshots.times for series in series_in(start)]
        super().__init__(problem, degree, self._coefficients, jumps)
        # A step's mean is taken piece by piece, so it misses no jump or short pulse in the data.
        self.jumps = np.unique(np.concatenate([self.jumps, *inner_times]))

    def _coefficients(self, time: float) -> np.ndarray:
        controls = self.problem.controls(self.degree)
        value = self._control(time)
        if (amplitudes := given_amplitudes(value, controls, self._stated, time)) is not None:
            return amplitudes
        space = controls.space
        numbers = as_list(value)
        data = as_shaped("the control", value, space.value_shape)
        if all(isinstance(number, Real) for number in numbers):  # These need no interpolation.
            values = np.resize(np.array(numbers, dtype=float), local_size(space))
        else:
            values = nodal_vector(self._stated.at_user_time(data, time), space)
        return controls.coefficients(values[np.newaxis])[0]


class Forcing(Loop):
    """Applies a control that is a function of the time alone, by its mean over each step."""

    def __init__(
        self,
        wiring: Wiring,
        coefficients: Callable[[float], np.ndarray],
        jumps: ArrayLike = (),
        points: int = 1,
        mean: Mean | None = None,
    ) -> None:
        self.wiring = wiring
        # In a moving region, the control must be confined at each time before it is averaged.
        self._mean = mean if wiring.region_is_fixed else None
        self._coefficients = coefficients
        self._jumps = np.asarray(jumps)
        self._rule = np.polynomial.legendre.leggauss(points)

    def __call__(self, step: Step, run: Observation) -> tuple[np.ndarray, np.ndarray]:
        return self.wiring(self.mean(step))

    def mean(self, step: Step) -> np.ndarray:
        """Return the coefficients of the control's mean over a step."""
        times, weights = self.quadrature(step)
        if self._mean:
            return self.wiring.confined(step.time, self._mean(times, weights))
        return self.weighted(times, weights)

    def weighted(self, times: Iterable[float], weights: Iterable[float]) -> np.ndarray:
        """Return the sum of the results of `at` for these times, with these weights."""
        parts = (weight * self.at(time) for time, weight in zip(times, weights, strict=True))
        return np.asarray(sum(parts))

    def quadrature(self, step: Step) -> tuple[list[float], np.ndarray]:
        """Return the times and the weights by which the control is averaged over a step."""
        # Gauss quadrature keeps its order only if it is applied piecewise, between the jumps.
        jumps = self._jumps[(step.start < self._jumps) & (self._jumps < step.end)]
        ends = np.concatenate([[step.start], jumps, [step.end]])
        gauss_points, gauss_weights = self._rule
        halves = np.diff(ends) / 2
        times = (ends[:-1, np.newaxis] + np.outer(halves, 1 + gauss_points)).ravel().tolist()
        return times, np.outer(halves / step.length, gauss_weights).ravel()

    def at(self, time: float) -> np.ndarray:
        """Return the coefficients of the control as it acts at this time."""
        return self.wiring.confined(time, self._coefficients(time))

    def on_fine_mesh(self, time: float) -> np.ndarray:
        """Return the result of `at`, as coefficients of the stepped system's control space."""
        return self.wiring.to_fine(self.at(time)[np.newaxis])[0]

    def recorded(self) -> "Forcing":
        return self


class _ExpandedForcing(Forcing):
    """Applies an `Expansion` in a fixed region. Each term's load and lift are found only once."""

    def __init__(
        self,
        wiring: Wiring,
        coefficients: Callable[[float], np.ndarray],
        jumps: ArrayLike,
        points: int,
        expansion: Expansion,
    ) -> None:
        super().__init__(wiring, coefficients, jumps, points)
        self._weights = expansion.weights
        self._offset = np.array(wiring(wiring.confined(0.0, expansion.offset)))

        @cache
        def term(k: int) -> tuple[np.ndarray, np.ndarray]:
            inputs = np.ravel(wiring.change(wiring.confined(0.0, expansion.term(k))))
            entries = np.flatnonzero(inputs)  # Most entries lie outside the control region.
            return entries, inputs[entries]

        self._term = term

    def __call__(self, step: Step, run: Observation) -> tuple[np.ndarray, np.ndarray]:
        means: dict[int, float] = defaultdict(float)
        for time, share in zip(*self.quadrature(step), strict=True):
            for k, weight in self._weights(time).items():
                means[k] += share * weight
        inputs = self._offset.flatten()
        for k, mean in means.items():
            entries, values = self._term(k)
            inputs[entries] += mean * values
        load, lift = np.split(inputs, 2)
        return load, lift


def check_plant(plant: FrozenProblem, model: FrozenProblem, *, endless: bool = False) -> None:
    """Raise ValueError unless a control that was computed for `model` can act on `plant`.

    A control that is `endless` consists of amplitudes, which need no particular mesh.
    """
    if plant.mesh is not model.mesh and not endless:
        raise ValueError(
            "the plant is on another mesh, but must be on the same mesh as the control: build it "
            "on `.problem.mesh`"
        )
    if plant.model.shape != model.model.shape:
        raise ValueError("the plant's state must have the same components as the control's")
    check_place(plant, model)
    if _kind(plant) != _kind(model):
        raise ValueError("the plant's region must be of the same kind as the control's")
    if plant.final_time > model.final_time and not endless:
        raise ValueError(f"the plant must end by the control's final time, {model.final_time:g}")


def check_place(plant: FrozenProblem, model: FrozenProblem) -> None:
    """Raise ValueError if the values of `model`'s control would mean something else to `plant`."""
    if plant.place.kind != model.place.kind:
        raise ValueError(
            f"the plant's region must be of the same kind as the control's, but the control is "
            f"{model.place.meaning} and the plant takes {plant.place.meaning}. Change the plant's "
            "region, or compute a control for the plant"
        )


def _kind(problem: FrozenProblem) -> tuple[str, int]:
    """Return the kind of place in which the control acts, and the number of actuators."""
    return problem.place.kind, len(problem.span.shapes)
