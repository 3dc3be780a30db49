"""`BoundedNodes`: says whether the state that some actuators hold keeps the `state_bounds`."""

from typing import NamedTuple, Self

import numpy as np

from fdctrl.dynamics.pointwise import StateBounds
from fdctrl.dynamics.system import System

_SPREAD_NODES = 500  # So many nodes are checked, besides those at the responses' extremes.
_VALUES_AT_ONCE = 4_000_000  # This limits the memory for the states of many subsets.


class BoundedNodes(NamedTuple):
    """Some nodes at which the state is bounded. Every rank has all of them.

    Attributes:
        responses: the steady response to each candidate at those nodes, as rows.
        lower, upper: the bounds on the sum of the responses.
    """

    responses: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, system: System, idle: np.ndarray, responses: np.ndarray, slack: float) -> Self:
        """Return the nodes for the bounds at T, widened by the `slack`.

        `idle` is the steady state while all amplitudes are zero. The nodes are evenly spread, and
        also include those at which each response is least and greatest.
        """
        comm = system.comm
        lower, upper = StateBounds(system).at(system.problem.final_time)
        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        nodes = bounded[:: 1 + comm.allreduce(len(bounded)) // _SPREAD_NODES]
        if len(bounded):
            values = responses[:, bounded]
            nodes = np.union1d(nodes, bounded[np.r_[values.argmin(axis=1), values.argmax(axis=1)]])
        own = responses[:, nodes], lower[nodes] - idle[nodes], upper[nodes] - idle[nodes]
        at_nodes, least, greatest = (np.hstack(comm.allgather(each)) for each in own)
        return cls(at_nodes, least - slack, greatest + slack)

    def allow(self, subsets: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return whether the bounds are kept, for each row of candidates and their amplitudes."""
        batches = 1 + subsets.size * len(self.lower) // _VALUES_AT_ONCE
        allowed = np.empty(len(subsets), dtype=bool)
        for rows in np.array_split(np.arange(len(subsets)), batches):
            states = np.einsum("sa,san->sn", amplitudes[rows], self.responses[subsets[rows]])
            allowed[rows] = ((self.lower <= states) & (states <= self.upper)).all(axis=1)
        return allowed
