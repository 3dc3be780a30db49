"""The rival: a Krylov method on the dual (HUM) problem, over Crank–Nicolson.

It is written for speed alone: one process, a steady symmetric operator, one factorisation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import firedrake as fd
import numpy as np

import fdctrl
from verification.tools.forward import CrankNicolson


@dataclass(frozen=True, eq=False)
class DualControl:
    """The control v = η φ in ω, constant on each step, as `verify` takes it."""

    problem: fdctrl.ControlProblem
    stepper: CrankNicolson
    controls: np.ndarray

    @property
    def times(self) -> np.ndarray:
        return self.stepper.dt * np.arange(self.stepper.steps + 1)

    @property
    def control_norm(self) -> float:
        squares = self.controls * (self.controls @ self.stepper.region)
        return float(np.sqrt(self.stepper.dt * squares.sum()))

    def control(self, time: float) -> fd.Function:
        return self.stepper.function(self.controls[self.times[1:-1].searchsorted(time, "right")])


def dual_control(
    problem: fdctrl.ControlProblem, *, degree: int, steps: int, iterations: int, tapered: bool
) -> DualControl:
    """The plain problem has η = 1, and its solution is the least control in L².

    That one is rough near T, and so tied to its own mesh and steps. The tapered problem has
    η = cos²(π t/2T), which is a weight like fdctrl's own.
    """
    stepper = CrankNicolson(problem, degree, steps)
    middles = (np.arange(steps)[:, np.newaxis] + 0.5) / steps
    envelope = np.cos(np.pi / 2 * middles) ** 2 if tapered else np.ones_like(middles)
    *_, final = islice(_conjugate_residuals(stepper, envelope), iterations)
    return DualControl(problem, stepper, envelope * stepper.adjoint(final))


def _conjugate_residuals(stepper: CrankNicolson, envelope: np.ndarray) -> Iterator[np.ndarray]:
    """The iterates for φ(T), each of which minimises ‖y(T)‖ over its Krylov space.

    Each direction is kept orthogonal to all the earlier ones, or round-off would slow it.
    """
    mass = stepper.mass
    miss = stepper.uncontrolled()
    final = np.zeros_like(miss)
    direction = miss
    directions = responses = np.empty((0, len(miss)))
    while True:
        response = stepper.response(envelope * stepper.adjoint(direction))
        for _ in range(2):
            overlaps = responses @ (mass @ response)
            direction = direction - overlaps @ directions
            response = response - overlaps @ responses
        size = np.sqrt(response @ (mass @ response))
        direction = direction / size
        response = response / size
        directions = np.vstack([directions, direction])
        responses = np.vstack([responses, response])
        length = response @ (mass @ miss)
        final = final - length * direction
        miss = miss - length * response
        yield final
        direction = response
