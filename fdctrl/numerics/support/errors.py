"""The errors of a computation that fails. Bad input raises TypeError or ValueError instead."""

from dataclasses import dataclass
from typing import Any, Literal

from firedrake import ConvergenceError

# The docstring of `ToleranceError` explains each name.
Cause = Literal[
    "resolution",
    "actuation",
    "bounds",
    "state_bounds",
    "sensing",
    "controller",
    "plants",
    "nonlinearity",
    "target",
    "tolerance",
    "memory",
    "solver",
]


@dataclass(frozen=True)
class Failure:
    """The reason why a search cannot go on. It becomes a `ToleranceError` if nothing has passed.

    Attributes:
        cause: the kind of failure, for programs.
        message: whole sentences that give the cause and a remedy, for people.
        history: the relative changes of a nonlinear iteration that diverged, if one did.
    """

    cause: Cause
    message: str
    history: tuple[float, ...] = ()


class LinearSolveError(ConvergenceError):
    """A linear system is singular, or cannot be solved accurately."""


class IterationError(ConvergenceError):
    """An iteration does not converge: for a nonlinear problem, a steady state or the baseline.

    Attributes:
        history: the relative change at each iteration, if that was recorded. After the
            Arrow–Hurwicz iteration it is a history like `ControlSolution.arrow_hurwicz`.
    """

    def __init__(self, message: str, history: Any = ()) -> None:
        super().__init__(message)
        self.history = history


class TimeStepError(ConvergenceError):
    """A run cannot go on, because its state blows up or a time step cannot be solved.

    Attributes:
        time: the time at which the run ended.
    """

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = time


class ToleranceError(ConvergenceError):
    """No control was found that passes its replay.

    The message gives the cause and a remedy. For programs, `cause` is one of these names:

    - `"resolution"`: the mesh, or the time grid, does not resolve the data or the control.
    - `"actuation"`: the region or the actuators hardly reach some part of the state by T.
    - `"bounds"`: the control's bounds, its `rate_limit` or its `total_limit` are too tight.
    - `"state_bounds"`: the control cannot keep the state within its bounds.
    - `"sensing"`: a controller's probes miss a mode, are too noisy or too slow, or are read too
      seldom.
    - `"controller"`: the `order` or the integral action that was asked for stands in the way.
    - `"plants"`: one of a controller's listed plants defeats every design.
    - `"nonlinearity"`: the initial state of a nonlinear equation is too far from the target.
    - `"target"`: the state starts on the target, or the target does not solve the equation.
    - `"tolerance"`: no replay could confirm the tolerance, because of round-off or free growth.
    - `"memory"`: a further attempt would not fit in memory.
    - `"solver"`: a linear solve or a time step failed.

    Attributes:
        cause: one of the names above.
        solution: the best attempt, with its `report`, or None if there is none. A mesh cannot be
            pickled, so it is also None in a copy that comes from another process.
        reached: the best attempt's final distance, measured as the tolerance is, or None.
        history: the relative changes of a nonlinear iteration that diverged, if one did.
    """

    def __init__(
        self,
        message: str,
        solution: Any = None,
        reached: float | None = None,
        history: Any = (),
        *,
        cause: Cause | None = None,
    ) -> None:
        super().__init__(message)
        self.cause = cause
        self.solution = solution
        self.reached = reached
        self.history = history

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args, vars(self) | {"solution": None}
