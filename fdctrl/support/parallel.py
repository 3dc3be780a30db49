"""MPI reductions and calls that give all ranks the same result, so all raise an error or none."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

_Result = TypeVar("_Result")


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    return float(comm.allreduce(float(np.sum(np.asarray(values))), MPI.SUM))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    return float(comm.allreduce(np.asarray(values, dtype=float).max(initial=-np.inf), MPI.MAX))


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    return -largest(comm, -np.asarray(values, dtype=float))


def on_root(comm: MPI.Comm, action: Callable[[], _Result]) -> _Result:
    """Run `action` on the first rank alone. Every rank gets its result, or raises its error."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:
            failure = error
    result, copied = comm.bcast((result, failure))
    if copied is not None:
        raise failure or copied
    return cast(_Result, result)
