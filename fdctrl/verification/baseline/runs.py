"""The runs of the state and of the adjoint state that belong to a baseline's control."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdctrl.dynamics.stepping.schedule import Step, schedule
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.verification.baseline.taped import step_blocks


class AdjointStep(NamedTuple):
    """One time step, with the derivatives of the cost that the run backwards finds on it."""

    step: Step
    before: np.ndarray  # The state u at the step's start.
    after: np.ndarray  # The state u at its end.
    by_before: np.ndarray
    by_after: np.ndarray
    by_control: np.ndarray  # This leaves out the derivative of ½ ‖v‖².
    adjoint: np.ndarray  # Δt times the adjoint state on the step.


class OptimalRuns:
    """The baseline's own time steps for u = y − ȳ, under a control that is constant on each.

    Attributes:
        states: u at t = 0, and after each step. The first two steps are taken in halves.
    """

    def __init__(self, system: DeviationSystem, controls: np.ndarray) -> None:
        """`controls` has the control's nodal values, with a row for each time step."""
        self.system = system
        self._plan = schedule(system.problem.final_time, len(controls))
        self._blocks = list(step_blocks(system, self._plan))
        self.states = [system.initial()]
        for step, block in zip(self._plan, self._blocks, strict=True):
            self.states.append(block.advance(self.states[-1], controls[step.interval]))

    @property
    def times(self) -> np.ndarray:
        """The time of each of the `states`."""
        return np.array([0.0, *(step.end for step in self._plan)])

    def backwards(self, final: np.ndarray) -> Iterator[AdjointStep]:
        """Yield the steps from the last, if the cost's L² gradient by u(T) is the state `final`."""
        (by_after,) = multiply(self.system.norm, final[np.newaxis])
        for n, step in reversed(list(enumerate(self._plan))):
            by_before, by_control, adjoint = self._blocks[n].backward(by_after)
            before, after = self.states[n : n + 2]
            yield AdjointStep(step, before, after, by_before, by_after, by_control, adjoint)
            by_after = by_before

    def adjoint_state(self, derivative: np.ndarray) -> np.ndarray:
        """Return the field p for which m(·, p) is this derivative of the cost by the state."""
        return self.system.projection.represent(derivative * ~self.system.states.is_pressure)
