"""MPI reductions and calls that give all ranks the same result, so all raise an error or none."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import ArrayLike

_Result = TypeVar("_Result")


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    return bool(_reduced(comm, bool(np.any(flags)), MPI.LOR))


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    return float(_reduced(comm, float(np.asarray(values).sum()), MPI.SUM))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    own = float(np.asarray(values, dtype=float).max(initial=-np.inf))
    return float(_reduced(comm, own, MPI.MAX))


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    return -largest(comm, -np.asarray(values, dtype=float))


def _reduced(comm: MPI.Comm, value: float, operation: MPI.Op) -> float:
    """Even on one rank, `allreduce` would pickle the value, several times in each time step."""
    return value if comm.size == 1 else comm.allreduce(value, operation)


def on_root(comm: MPI.Comm, action: Callable[[], _Result]) -> _Result:
    """Run `action` on the first rank alone. Every rank gets its result, or raises its error."""
    if comm.size == 1:
        return action()
    result = None
    failure = None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:
            failure = error
    # The plain `bcast` would copy each array into a pickle, and fail above 2 GiB.
    result, copied = pkl5.Intracomm(comm).bcast((result, failure))
    if copied is not None:
        raise failure or copied
    return cast(_Result, result)


def on_each_rank(comm: MPI.Comm, action: Callable[[], _Result]) -> _Result:
    """Run `action`, which uses files, on every rank. An OSError on one rank is raised on all."""
    result = None
    failure = None
    try:
        result = action()
    except OSError as error:
        failure = error
    if failures := [error for error in comm.allgather(failure) if error]:
        raise failure or failures[0]
    return cast(_Result, result)
