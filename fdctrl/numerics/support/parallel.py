"""Collective calls that give all ranks the same result, or make all of them raise an error."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import ArrayLike

_Result = TypeVar("_Result")


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Return whether any of the `flags` is true on any rank."""
    return bool(_reduced(comm, bool(np.any(flags)), MPI.LOR))


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """Return the sum of the `values` of all ranks."""
    return float(_reduced(comm, float(np.asarray(values).sum()), MPI.SUM))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """Return the largest of the `values` of all ranks, or −∞ if there are none."""
    own = float(np.asarray(values, dtype=float).max(initial=-np.inf))
    return float(_reduced(comm, own, MPI.MAX))


def largest_entries(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return the largest magnitude in each of some rows, of which each rank holds a part."""
    result = np.maximum(rows.max(axis=1, initial=0.0), -rows.min(axis=1, initial=0.0))
    comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """Return the smallest of the `values` of all ranks, or ∞ if there are none."""
    return -largest(comm, -np.asarray(values, dtype=float))


def _reduced(comm: MPI.Comm, value: float, operation: MPI.Op) -> float:
    # Even on one rank `allreduce` would pickle the value, and each time step has several calls.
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
        raise copied if failure is None else failure  # The original still has its traceback.
    return cast(_Result, result)


def on_each_rank(comm: MPI.Comm, action: Callable[[], _Result]) -> _Result:
    """Run `action`, which uses files, on every rank. An OSError on one rank is raised on all."""
    result = None
    failure = None
    try:
        result = action()
    except OSError as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error]
    if failures:
        raise failures[0] if failure is None else failure
    return cast(_Result, result)
