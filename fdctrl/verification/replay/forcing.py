"""Conversion of a control into the load and the boundary data of each step of the replay."""

from numbers import Real
from typing import Protocol

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.algebra.rows import multiply
from fdctrl.fem.expressions import as_shaped, assignables, polynomial_degree
from fdctrl.fem.markers import as_list
from fdctrl.fem.numbering import local_size
from fdctrl.fem.refinement import Refinement
from fdctrl.problem.checks.data import check_data
from fdctrl.problem.control_problem import ControlProblem, checked_problem
from fdctrl.verification.stepping.matrices import Matrices
from fdctrl.verification.stepping.schedule import Step
from fdctrl.verification.stepping.stepper import Prediction


class Controlled(Protocol):
    """A control that can be replayed. An optional attribute `times` lists its jumps in time."""

    @property
    def problem(self) -> ControlProblem: ...

    def control(self, time: float) -> Expr: ...


def control_degree(solution: Controlled) -> int:
    """Return the control's polynomial degree in space, or 2 if that is greater."""
    problem = solution.problem
    control = as_shaped("the control", solution.control(0.0), problem.initial.ufl_shape)
    check_data("the control", control, problem.mesh, problem.time, np.zeros(1))
    functions = [value for value in assignables(control) if isinstance(value, fd.Function)]
    return max([2, *map(polynomial_degree, functions)])


def checked_plant(plant: object, model: ControlProblem) -> ControlProblem:
    """Return `plant`, if a control that was computed for `model` can act on it."""
    plant = checked_problem(plant, "plant")
    if plant.mesh is not model.mesh:
        raise ValueError(
            "the plant must be on the same mesh as the control: build it on `.problem.mesh`"
        )
    if plant.model.shape != model.model.shape:
        raise ValueError("the plant's state must have the same components as the control's")
    kinds = [(p.actuation.kind, len(p.actuation.shapes)) for p in (plant, model)]
    if kinds[0] != kinds[1]:
        raise ValueError("the plant's region must be of the same kind as the control's")
    if plant.final_time > model.final_time:
        raise ValueError(f"the plant must end by the control's final time, {model.final_time:g}")
    return plant


def jump_times(solution: object) -> np.ndarray:
    return np.asarray(getattr(solution, "times", ()), dtype=float)


class Forcing:
    """The load P v and boundary lift E v of a control, on the fine mesh, averaged over a step.

    The control is set to zero outside ω here, so that it cannot pass by acting elsewhere.
    """

    def __init__(
        self,
        solution: Controlled,
        plant: ControlProblem,
        degree: int,
        refinement: Refinement,
        matrices: Matrices,
        points: int,
    ) -> None:
        """`degree` is the control's degree in space; `points` counts the Gauss points in time."""
        self._rule = np.polynomial.legendre.leggauss(points)
        self._solution, self._plant, self._jumps = solution, plant, jump_times(solution)
        self._cells = plant.control_cells()
        self._support: tuple[np.ndarray, np.ndarray] | None = None  # Cached (cells, node mask).
        self._space = plant.actuation.space(plant.model, plant.mesh, degree)
        self._to_fine = to_fine = solution.problem.actuation.transfer(
            self._space, refinement, matrices.problem.actuation, matrices.input_map.space
        )
        self._input_map, self._control = matrices.input_map.after(to_fine), to_fine.createVecRight()

    def __call__(self, step: Step, deviation: Prediction) -> tuple[np.ndarray, np.ndarray]:
        return self.over(step)

    def over(self, step: Step) -> tuple[np.ndarray, np.ndarray]:
        # Gauss quadrature keeps its order only if it is applied piecewise, between the jumps.
        jumps = self._jumps[(step.start < self._jumps) & (self._jumps < step.end)]
        ends = np.concatenate([[step.start], jumps, [step.end]])
        mean = sum(
            weight * half / step.length * self._sample(float(start + (1 + place) * half))
            for start, half in zip(ends[:-1], np.diff(ends) / 2, strict=True)
            for place, weight in zip(*self._rule, strict=True)
        )
        self._control.array_w[:] = np.ravel(mean)
        return self._input_map(self._control)

    def finish(self) -> None:
        """Fix the control as it was in the last run, so that any step can be taken again."""

    def fine_values(self, time: float) -> np.ndarray:
        """Return the control's nodal values at one time, on the fine mesh."""
        return multiply(self._to_fine, self._sample(time)[np.newaxis])[0]

    def _sample(self, time: float) -> np.ndarray:
        values = self._nodal_values(self._solution.control(time))
        plant, cells = self._plant, self._cells.at(time)
        if self._support is None or self._support[0] is not cells:
            self._support = cells, plant.actuation.support(plant.model, self._space, cells)
        return np.where(self._support[1].ravel(), values, 0.0)

    def _nodal_values(self, control: Expr) -> np.ndarray:
        space = self._space
        if isinstance(control, fd.Function) and control.function_space() == space:
            return control.dat.data_ro.ravel()
        expression = as_shaped("the control", control, space.value_shape)
        numbers = as_list(control)
        if all(isinstance(number, Real) for number in numbers):  # These need no interpolation.
            return np.resize(np.array(numbers, dtype=float), local_size(space))
        return fd.Function(space).interpolate(expression).dat.data_ro.ravel()
