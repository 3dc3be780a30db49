"""The replay's own rational Krylov basis of one space, which grows with the loads that it meets."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.dynamics.system import System
from fdctrl.numerics.algebra.basis import Basis
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.machine import available_memory
from fdctrl.numerics.support.parallel import on_root
from fdctrl.reduction.exponentials import ExactSteps
from fdctrl.reduction.reduced import ReducedModel

_SHIFTS = 3
_FIRST_DEPTH = 4
_LEAST_DEPTH = 3  # A basis with many loads may start at this depth, although it is seldom enough.
_MOST_DEPTH = 16
_MOST_VECTORS = 600
# Each entry is kept in the basis and in its own Krylov space, and these may take a quarter of the
# memory that is available.
_BYTES_FOR_AN_ENTRY = 4 * 2 * 8
_SHALLOWER = 0.75  # A run is compared with one on at most this share of the depth.
# Random loads bring in any mode that grows, however weakly the real loads excite it.
_RANDOM_LOADS = 2
_DEPTH_FOR_GROWTH = 4
# The slow modes have converged if so many of their rates change by at most this share.
_SLOW_MODES = 6
_SAME_RATE = 1e-3
_ROUND_OFF = 1e-7  # A response is known if no more than this share of it is new.


class Depths:
    """The depth at which the bases of similar equations start: the first that has been enough."""

    def __init__(self) -> None:
        self.enough: int | None = None

    @property
    def first(self) -> int:
        return self.enough or _FIRST_DEPTH


class KrylovBasis:
    """Block Krylov spaces of  (K + σE)⁻¹ E  for a few shifts σ, all of one depth.

    Attributes:
        reduced: the vectors, and the equation's projection onto them.
        peaks: the largest magnitude in each vector.
    """

    def __init__(self, system: System, period: float, depths: Depths) -> None:
        """The shifts suit the time scales from the final time down to a part of the `period`."""
        T = system.problem.final_time
        # A solve fails if a mode grows at just the rate of its shift, so none is a round number.
        shifts = math.e * np.geomspace(1 / T, max(1 / period, 50 / T), _SHIFTS)
        self.reduced = ReducedModel(system, shifts, use="krylov")
        self.peaks = np.empty(0)
        self._system = system
        entries = available_memory(system.comm) / _BYTES_FOR_AN_ENTRY
        self._most_vectors = min(_MOST_VECTORS, entries / system.states.space.dim())
        self._covered = Basis(system.inner_capacity)  # The responses to the loads so far.
        self._chains: list[Iterator[np.ndarray]] = []
        self._shared = depths
        self._depth = 0
        self._steps: dict[bytes, ExactSteps] = {}
        self._depths = np.empty(0, dtype=int)  # The depth at which each vector was added.

    def responses(self, loads: np.ndarray) -> np.ndarray:
        """Return (K + σE)⁻¹ `loads` for the least shift: about the states that they would hold."""
        return self.reduced.solve(loads) * ~self._system.states.is_pressure

    def cover(self, loads: np.ndarray, negligible: np.ndarray) -> bool:
        """Add each load's Krylov space, unless the new part of its response is `negligible`.

        Return False, and add nothing, if there are too many loads for a basis.
        """
        affordable_depth = int(self._most_vectors / _SHIFTS / (len(loads) + _RANDOM_LOADS))
        if affordable_depth < _LEAST_DEPTH:
            return False
        responses = self.responses(loads)
        sizes = self._system.norms(responses)
        is_new = np.zeros(len(loads), dtype=bool)
        for n, response in enumerate(responses):
            new_part = self._covered.remainder(response[np.newaxis])
            is_new[n] = self._system.size(new_part[0]) > max(negligible[n], _ROUND_OFF * sizes[n])
            if is_new[n]:
                self._covered.append(self.reduced.normalised(new_part))
        new_loads = loads[is_new]
        if not self._chains:
            self._depth = min(self._shared.first, affordable_depth)
            new_loads = np.vstack([new_loads, self.reduced.random_states(_RANDOM_LOADS)])
        if len(new_loads):
            self._start_chains(new_loads)
        return True

    def deepen(self) -> bool:
        """Add one more block to each Krylov space, or return False if the basis is too large."""
        if self._depth >= _MOST_DEPTH or len(self.reduced) >= self._most_vectors:
            return False
        self._depth += 1
        self._extend(self._chains, self._depth)
        return True

    def accept(self) -> None:
        """Note that a run has been accurate at the present depth."""
        self._shared.enough = self._shared.enough or self._depth

    @property
    def is_on_trial(self) -> bool:
        """Whether no run has yet shown how deep such a basis must be."""
        return self._shared.enough is None

    def steps_of(self, operator: np.ndarray) -> ExactSteps:
        """Return the exact steps of a dense operator on this basis, which all its runs share."""
        key = operator.tobytes()
        if key not in self._steps:
            self._steps[key] = ExactSteps(operator)
        return self._steps[key]

    @property
    def whole(self) -> np.ndarray:
        """The mask of all the vectors."""
        return np.ones(len(self.reduced), dtype=bool)

    @property
    def is_shallow(self) -> np.ndarray:
        """The mask of the vectors that make up the smaller basis, with which runs are compared."""
        return self._depths <= _SHALLOWER * self._depth

    @property
    def has_slow_modes(self) -> bool:
        """Whether the slowest modes of a symmetric operator have converged in this basis.

        The random loads excite every mode, so no slower one can then be missing.
        """
        matrix = self.reduced.stiffness
        shallow = np.linalg.eigvalsh(matrix[np.ix_(self.is_shallow, self.is_shallow)])[:_SLOW_MODES]
        rates = np.linalg.eigvalsh(matrix)[: len(shallow)]
        changes = (shallow - rates) / (abs(rates) + self.reduced.shifts[0])
        return bool(self._system.comm.bcast(changes.max(initial=0.0) <= _SAME_RATE))

    @cached_property
    def is_dissipative(self) -> bool:
        """Whether no state grows faster than at the rate 1/T, not even for a short while.

        That rate is the least eigenvalue of the symmetric part of K, with its sign reversed.
        """
        reduced = self.reduced
        symmetric = reduced.operator.copy()
        symmetric.axpy(1.0, reduced.transpose, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        symmetric.scale(0.5)
        model = ReducedModel(self._system, reduced.shifts, symmetric, use="krylov")
        model.add_krylov(model.random_states(_RANDOM_LOADS), _DEPTH_FOR_GROWTH)
        model.release()
        matrix = model.stiffness
        least = on_root(self._system.comm, lambda: np.linalg.eigvalsh(matrix).min(initial=0.0))
        return bool(least * self._system.problem.final_time > -1)

    def _start_chains(self, loads: np.ndarray) -> None:
        chains = [self.reduced.krylov_blocks(loads, shift) for shift in range(_SHIFTS)]
        for depth in range(1, self._depth + 1):
            self._extend(chains, depth)
        self._chains += chains

    def _extend(self, chains: list[Iterator[np.ndarray]], depth: int) -> None:
        self._steps.clear()
        if blocks := [block for chain in chains for block in islice(chain, 1)]:
            self.reduced.add(np.vstack(blocks))
        added = self.reduced.basis.peaks(first=len(self.peaks))
        self.peaks = np.append(self.peaks, added)
        self._depths = np.append(self._depths, np.full(len(added), depth))
        progress.report(f"reducing the equation, with {len(self.reduced)} vectors so far")
