"""Reductions of local arrays that give every rank the same answer, so that all raise or none."""

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    return float(comm.allreduce(float(np.sum(np.asarray(values))), MPI.SUM))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    return float(comm.allreduce(np.asarray(values, dtype=float).max(initial=-np.inf), MPI.MAX))


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    return -largest(comm, -np.asarray(values, dtype=float))
