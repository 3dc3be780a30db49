"""The minimum-norm control, by pyadjoint: what the weighted control is compared with."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from pyadjoint import no_annotations

from fdctrl.arguments import positive_number, time_within, whole_number
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import operator_measure
from fdctrl.verification.minimisation import minimise
from fdctrl.verification.stepwise import StepwiseControls
from fdctrl.verification.taped import taped_cost

_DEFAULT_STEPS = 200
_DEGREE = 2


@dataclass(frozen=True, eq=False)
class MinimumNormControl:
    """The baseline's result, which `verify` takes.

    Attributes:
        problem: the problem, with its data as they were at the solve.
        control_norm: the L² norm of v over ω × (0, T).
        iterations: the number of Krylov iterations, each a forward and an adjoint run.
        times: the ends of the steps, on each of which the control is constant.
    """

    problem: ControlProblem = field(repr=False)
    control_norm: float
    iterations: int
    times: np.ndarray = field(repr=False)
    _controls: list[fd.Function] = field(repr=False)

    @no_annotations
    def control(self, time: float) -> fd.Function:
        """v at this time: discontinuous in space, and zero outside ω."""
        time = time_within(time, self.problem.final_time)
        step = np.searchsorted(self.times[1:-1], time, side="right")
        return self._controls[step].copy(deepcopy=True)


@no_annotations
def minimum_norm_control(
    problem: ControlProblem, *, penalty: float, steps: int | None = None
) -> MinimumNormControl:
    """Minimise ½ ∬_ω |v|² + ‖y(T) − ȳ(T)‖²/(2ε) over a taped Crank–Nicolson run.

    No control that ends as close to the target has a smaller norm, at least among those near
    this one if the equation is nonlinear.

    Args:
        problem: what is asked.
        penalty: ε. Smaller values end closer to the target, and take more iterations.
        steps: the number of time steps, 200 by default.
    """
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"problem must be a ControlProblem, not {type(problem).__name__}")
    penalty = positive_number("penalty", penalty)
    steps = whole_number("steps", _DEFAULT_STEPS if steps is None else steps, least=1)
    problem = problem.snapshot()
    controls = StepwiseControls(problem, problem.final_time, steps, _DEGREE)
    miss = taped_miss(problem, controls, penalty)
    values, iterations = minimise(controls, miss)
    return MinimumNormControl(
        problem, controls.norm(values), iterations, controls.times, controls.functions(values)
    )


def taped_miss(
    problem: ControlProblem, controls: StepwiseControls, penalty: float
) -> pyadjoint.ReducedFunctional:
    """‖y(T) − ȳ(T)‖²/(2ε), as a function of the controls."""
    dx, epsilon = operator_measure(problem.mesh, _DEGREE), Parameter(penalty)
    return taped_cost(
        problem,
        controls.functions(controls.zero()),
        problem.final_time,
        final_cost=lambda u: ufl.inner(u, u) / (2 * epsilon) * dx,
    )
