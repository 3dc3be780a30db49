"""The protocol by which the replay and `simulate` apply any control to a `System`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Self

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.classes import Expr

from fdctrl.dynamics.stepping.march import Drive, Observation
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.dynamics.system import System
from fdctrl.fem.expressions import as_shaped, assignables, polynomial_degree
from fdctrl.fem.markers import as_list
from fdctrl.fem.numbering import local_size
from fdctrl.fem.refinement import Refinement
from fdctrl.problem.checks.data import check_data
from fdctrl.problem.frozen import FrozenProblem


def refined_system(problem: FrozenProblem, refinement: Refinement, degree: int) -> System:
    """Return the system to step on the fine mesh. A steady target is computed anew there."""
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
        self.refinement, self.system = refinement, system
        self._controls, self._cells = plant.controls(degree), plant.control_cells()
        maps = system.controls.transfer(self._controls, refinement, system.inputs)
        self.to_fine, self._feed = maps

    def confined(self, time: float, coefficients: np.ndarray) -> np.ndarray:
        return self._controls.confined(coefficients, self._cells.at(time))

    def __call__(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the load and the lift of a control that is already `confined`."""
        loads, lifts = self._feed(coefficients[np.newaxis])
        return loads[0], lifts[0]


class Control(ABC):
    """An open-loop control, a feedback law, or a controller with memory.

    Attributes:
        problem: the problem that it was made for, whose `controls(degree)` hold its values.
        fewest_steps: about the fewest time steps that can follow it, or 0 if that is not known.
    """

    problem: FrozenProblem
    degree: int
    fewest_steps: int

    @abstractmethod
    def connect(self, wiring: Wiring, points: int) -> Callable[[], "Loop"]:
        """Return what starts this control afresh for each run.

        A control that is known in advance is averaged over a step by so many Gauss `points`.
        """

    def for_plant(self, plant: FrozenProblem) -> "Control":
        """Return the control to apply to `plant`. Raises ValueError if it cannot act there."""
        check_plant(plant, self.problem)
        return self

    def steps_for_simulation(self, asked: int | None, default: int) -> int:
        """Return the number of steps for `simulate`, given the user's choice."""
        return asked or default


class Loop(Drive):
    """A control within one run."""

    @abstractmethod
    def recorded(self) -> "Forcing":
        """Return the control as it acted in this run, so that any step can be taken again."""


class OpenLoop(Control):
    """A control whose `coefficients` are a function of the time, which may jump at `jumps`."""

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        coefficients: Callable[[float], np.ndarray],
        jumps: ArrayLike = (),
    ) -> None:
        self.problem, self.degree, self.coefficients = problem, degree, coefficients
        self.jumps = np.asarray(jumps, dtype=float)
        self.fewest_steps = max(len(self.jumps) - 1, 0)

    @classmethod
    def of_data(
        cls, problem: FrozenProblem, control: Callable[[float], Expr], jumps: ArrayLike
    ) -> Self:
        """Return the control that a user's function gives as data on the mesh."""
        start = as_shaped("the control", control(0.0), problem.model.shape)
        check_data("the control", start, problem.mesh, problem.time, np.zeros(1))
        functions = [value for value in assignables(start) if isinstance(value, fd.Function)]
        controls = problem.controls(max([2, *map(polynomial_degree, functions)]))

        def coefficients(time: float) -> np.ndarray:
            values = _nodal_values(control(time), controls.space)
            return controls.coefficients(values[np.newaxis])[0]

        return cls(problem, controls.degree, coefficients, jumps)

    @classmethod
    def idle(cls, problem: FrozenProblem) -> Self:
        controls = problem.controls(2)
        (zero,) = controls.coefficients(np.zeros((1, local_size(controls.space))))
        return cls(problem, 2, lambda _: zero)

    def function(self, time: float) -> fd.Function:
        return self.problem.controls(self.degree).function(self.coefficients(time))

    def connect(self, wiring: Wiring, points: int) -> Callable[[], Loop]:
        return lambda: Forcing(wiring, self.coefficients, self.jumps, points)

    def for_plant(self, plant: FrozenProblem) -> Control:
        """Amplitudes carry over to as many other actuators. Otherwise the field itself acts."""
        if plant.mesh is self.problem.mesh and _kind(plant) != _kind(self.problem):
            return self.of_data(plant, self.function, self.jumps)
        return super().for_plant(plant)


class Forcing(Loop):
    """Applies the mean over each step of a control that is a function of the time alone."""

    def __init__(
        self,
        wiring: Wiring,
        coefficients: Callable[[float], np.ndarray],
        jumps: ArrayLike = (),
        points: int = 1,
    ) -> None:
        self.wiring, self._coefficients, self._jumps = wiring, coefficients, np.asarray(jumps)
        self._rule = np.polynomial.legendre.leggauss(points)

    def __call__(self, step: Step, run: Observation) -> tuple[np.ndarray, np.ndarray]:
        # Gauss quadrature keeps its order only if it is applied piecewise, between the jumps.
        jumps = self._jumps[(step.start < self._jumps) & (self._jumps < step.end)]
        ends = np.concatenate([[step.start], jumps, [step.end]])
        mean = sum(
            weight * half / step.length * self.at(float(start + (1 + place) * half))
            for start, half in zip(ends[:-1], np.diff(ends) / 2, strict=True)
            for place, weight in zip(*self._rule, strict=True)
        )
        return self.wiring(np.asarray(mean))

    def at(self, time: float) -> np.ndarray:
        """Return the coefficients of the control as it acts at this time."""
        return self.wiring.confined(time, self._coefficients(time))

    def on_fine_mesh(self, time: float) -> np.ndarray:
        return self.wiring.to_fine(self.at(time)[np.newaxis])[0]

    def recorded(self) -> "Forcing":
        return self


def check_plant(plant: FrozenProblem, model: FrozenProblem) -> None:
    """Raise ValueError unless a control that was computed for `model` can act on `plant`."""
    if plant.mesh is not model.mesh:
        raise ValueError(
            "the plant must be on the same mesh as the control: build it on `.problem.mesh`"
        )
    if plant.model.shape != model.model.shape:
        raise ValueError("the plant's state must have the same components as the control's")
    if _kind(plant) != _kind(model):
        raise ValueError("the plant's region must be of the same kind as the control's")
    if plant.final_time > model.final_time:
        raise ValueError(f"the plant must end by the control's final time, {model.final_time:g}")


def _kind(problem: FrozenProblem) -> tuple[str, int]:
    return problem.place.kind, len(problem.span.shapes)


def _nodal_values(control: Expr, space: fd.FunctionSpace) -> np.ndarray:
    if isinstance(control, fd.Function) and control.function_space() == space:
        return control.dat.data_ro.ravel()
    expression, numbers = as_shaped("the control", control, space.value_shape), as_list(control)
    if all(isinstance(number, Real) for number in numbers):  # These need no interpolation.
        return np.resize(np.array(numbers, dtype=float), local_size(space))
    return fd.Function(space).interpolate(expression).dat.data_ro.ravel()
