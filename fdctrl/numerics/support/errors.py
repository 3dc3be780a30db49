"""The errors of a computation that fails. Bad input raises TypeError or ValueError instead."""

from typing import Any

from firedrake import ConvergenceError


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

    Attributes:
        solution: the best attempt, with its `report`, or None if there is none. A mesh cannot be
            pickled, so it is also None in a copy that comes from another process.
        reached: the best attempt's final distance, measured as the tolerance is, or None.
        history: the relative changes of a nonlinear iteration that diverged, if one did.
    """

    def __init__(
        self, message: str, solution: Any = None, reached: float | None = None, history: Any = ()
    ) -> None:
        super().__init__(message)
        self.solution = solution
        self.reached = reached
        self.history = history

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args, vars(self) | {"solution": None}
