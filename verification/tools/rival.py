"""The method that fdctrl is timed against: a Krylov method on the dual (HUM) problem.

It is written for speed alone. It needs one process and a steady symmetric operator, and takes
Crank–Nicolson steps with a single factorisation.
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
    """Return the control v = η φ after this many iterations, where φ is the adjoint.

    The plain problem has η = 1, and its solution is the least control in L². That control is rough
    near T, and so works well only on its own mesh and steps. The tapered problem has η = cos²(π
    t/2T), which is a weight like fdctrl's own.
    """
    stepper = CrankNicolson(problem, degree, steps)
    middles = (np.arange(steps)[:, np.newaxis] + 0.5) / steps
    envelope = np.cos(np.pi / 2 * middles) ** 2 if tapered else np.ones_like(middles)
    *_, final = islice(_conjugate_residuals(stepper, envelope), iterations)
    return DualControl(problem, stepper, envelope * stepper.adjoint(final))


def _conjugate_residuals(stepper: CrankNicolson, envelope: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the iterates for φ(T), each of which minimises ‖y(T)‖ over its Krylov space.

    The response of each direction is orthogonalised, twice, against all the earlier responses.
    Round-off would otherwise slow the convergence.
    """
    mass = stepper.mass
    residual = stepper.uncontrolled()
    final = np.zeros_like(residual)
    direction = residual
    directions = responses = np.empty((0, len(residual)))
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
        length = response @ (mass @ residual)
        final = final - length * direction
        residual = residual - length * response
        yield final
        direction = response
