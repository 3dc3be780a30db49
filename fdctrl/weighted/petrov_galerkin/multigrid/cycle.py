"""PETSc's multigrid cycle, on matrices that are never stored."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.distributed import Overlap, own_rows
from fdctrl.numerics.algebra.kronecker import Shell
from fdctrl.problem.state_space import StateSpace
from fdctrl.weighted.petrov_galerkin.forms import PetrovGalerkin
from fdctrl.weighted.petrov_galerkin.kronecker_matrix import KroneckerMatrix
from fdctrl.weighted.petrov_galerkin.multigrid.grids import SpatialGrid, prolongation
from fdctrl.weighted.petrov_galerkin.multigrid.smoother import PatchSmoother


class Multigrid:
    """A preconditioner that applies one cycle of PETSc's `PCMG`, with the prefix `multigrid_`.

    This is the context of a PETSc preconditioner of the type "python", so PETSc calls its methods.
    `coarser` holds the grids below the system's own, from fine to coarse.
    """

    def __init__(self, system: PetrovGalerkin, coarser: Sequence[SpatialGrid]) -> None:
        self._system = system
        self._coarser = coarser
        self._cycle: PETSc.PC | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self.reset(pc)
        self._cycle = cycle = PETSc.PC().create(pc.comm)
        cycle.incrementTabLevel(1, parent=pc)
        cycle.setOptionsPrefix(f"{pc.getOptionsPrefix() or ''}multigrid_")
        cycle.setType("mg")
        cycle.setMGLevels(len(self._coarser) + 1)
        self._matrix = fine = self._system.kronecker_matrix()
        for level, grid in zip(range(len(self._coarser), 0, -1), self._coarser, strict=True):
            _set_smoother(cycle.getMGSmoother(level), fine)
            states = StateSpace(fine.states.model, *grid)
            transfer = prolongation(states, fine.states)
            fine = fine.coarsened(states, transfer)
            pins = _pins(fine) if level == 1 else None
            cycle.setMGInterpolation(level, _at_all_times(transfer, fine.kronecker.shape[1], pins))
        fixed = pins | fine.states.on_boundary[:, np.newaxis]
        cycle.getMGCoarseSolve().setOperators(fine.kronecker.assembled(fixed))
        operator, _ = cycle.getMGSmoother(len(self._coarser)).getOperators()
        cycle.setOperators(operator)
        cycle.setFromOptions()
        cycle.setUp()
        self._residual, self._correction = operator.createVecs()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply one cycle to `residual`.

        The outer system pins a flow's pressure at one node, but the cycle's matrix does not. So
        the residual is first made orthogonal to that matrix's null vectors, by changing its pinned
        entries. Afterwards null vectors are subtracted, to make the correction zero at the pins.
        """
        assert self._cycle is not None
        layout = self._system.layout
        matrix = self._matrix
        storage = self._residual.array_w.reshape(layout.order.shape)
        values = layout.separate(residual.array_r, storage)
        if matrix.constraint:
            pressures = matrix.states.is_pressure
            free = matrix.free_pressures
            pins = layout.fixed[pressures]
            total = matrix.kronecker.comm.allreduce
            values[pressures] -= pins * total((free * values[pressures]).sum(axis=0))
        self._cycle.apply(self._residual, self._correction)
        values = self._correction.array.reshape(layout.order.shape)
        if matrix.constraint:
            values[pressures] -= free * total((pins * values[pressures]).sum(axis=0))
        layout.join(values, residual.array_r, into=correction.array_w)

    def reset(self, _: PETSc.PC) -> None:
        if self._cycle is not None:
            self._cycle.destroy()
            self._cycle = None

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._cycle is not None:
            self._cycle.view(viewer)


def _set_smoother(ksp: PETSc.KSP, matrix: KroneckerMatrix) -> None:
    """Give a level's `ksp` the action of `matrix`, with the patch smoother as preconditioner."""

    def shell(action: Callable[[np.ndarray], np.ndarray]) -> Shell:
        return Shell(lambda vector: action(vector.reshape(matrix.kronecker.shape)))

    size = math.prod(matrix.kronecker.shape)
    ksp.setOperators(shell(matrix.kronecker).matrix(size, size, ksp.comm))
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(shell(PatchSmoother(matrix)))


def _pins(matrix: KroneckerMatrix) -> np.ndarray:
    """Return a mask of the pressures to pin: the peak of each time's null vector."""
    free = matrix.free_pressures
    comm = matrix.kronecker.comm
    pins = np.zeros(matrix.kronecker.shape, dtype=bool)
    peaks = comm.allgather(free.max(axis=0, initial=0.0))
    if matrix.states.pressure_is_free and len(free):
        rows = np.flatnonzero(matrix.states.is_pressure)[free.argmax(axis=0)]
        pins[rows, np.arange(len(rows))] = np.argmax(peaks, axis=0) == comm.rank
    return pins


def _at_all_times(transfer: PETSc.Mat, times: int, pins: np.ndarray | None) -> PETSc.Mat:
    """Return the prolongation `transfer` ⊗ I, where I acts on `times` time basis functions.

    Its transpose is the restriction, which also zeroes the `pins` of the coarse level.
    """
    fine, coarse = transfer.getLocalSize()
    rows = own_rows(transfer)
    overlap = Overlap(transfer.comm.tompi4py(), coarse, [rows])
    rows = overlap.renumbered(rows)

    def prolong(vector: np.ndarray) -> np.ndarray:
        return rows @ overlap.spread(vector.reshape(coarse, times))

    def restrict(vector: np.ndarray) -> np.ndarray:
        values = overlap.collect(rows.T @ vector.reshape(fine, times))
        return values if pins is None else values * ~pins

    return Shell(prolong, restrict).matrix(fine * times, coarse * times, transfer.comm)
