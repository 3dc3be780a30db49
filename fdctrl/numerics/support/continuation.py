"""Continuation: reaching a hard problem through easier ones, each solved from the one before."""

from collections.abc import Callable


def continuation(attempt: Callable[[float, float], bool], smallest_stride: float) -> float:
    """Raise a parameter from 0 to 1, in one stride if possible, and return the value reached.

    `attempt(value, reached)` solves the problem at `value`, starting from the solution at
    `reached`, and returns True on success. Each failure halves the stride. The continuation gives
    up when the stride falls below `smallest_stride`.
    """
    reached = 0.0
    stride = 1.0
    while reached < 1 and stride >= smallest_stride:
        value = min(reached + stride, 1.0)
        if attempt(value, reached):
            reached = value
        else:
            stride = (value - reached) / 2
    return reached
