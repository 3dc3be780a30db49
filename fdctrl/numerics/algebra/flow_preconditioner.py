"""The block triangular preconditioner of a flow's system [A Bᵀ; B 0].

An incomplete factorisation stands for A⁻¹, or else a cycle of multigrid, if a trial shows that to
be quicker. It is quicker where viscosity dominates both inertia and convection over many cells.

The Schur complement S = B A⁻¹ Bᵀ is approximated as Cahouet and Chabard do. For A = σ − νΔ, they
take S⁻¹ ≈ σ L⁻¹ + ν M⁻¹, where L and M are the pressure's Laplacian and mass matrix. Here both
coefficients are measured from the matrix itself. So any equation and any units are served, ν may
vary in space, and σ includes the friction of a long duct's walls.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.flow_blocks import FlowBlocks
from fdctrl.numerics.algebra.multigrid import CYCLES, Cycle, multigrid
from fdctrl.numerics.algebra.options import AppliedOptions
from fdctrl.numerics.algebra.rows import times
from fdctrl.numerics.support.parallel import anywhere, total

_NOTHING_FIXED = np.empty(0, dtype=int)
_INCOMPLETE = Cycle("gmres", "ilu", "bjacobi")  # Without an interpolation, only this smoother acts.
_TRIAL_REDUCTION = 1e-2  # A trial solve with A reduces the residual of a smooth load by this.
_FEW_ITERATIONS = 10  # If the incomplete factors need no more than this, multigrid is not tried.
_MOST_TRIAL_ITERATIONS = 100
# The cost of an iteration with multigrid, over that with the incomplete factors. The cycle of a
# symmetric matrix (True) is additive, and so is cheaper.
_COST_OF_A_CYCLE = {True: 1.3, False: 2.0}
_SMOOTHINGS = 3  # So many inverse iterations turn noise into one of the pressure's smoothest modes.


class FlowOperators(NamedTuple):
    """The matrices that depend only on the space. An interpolation is from the linear elements."""

    velocity_interpolation: PETSc.Mat
    pressure_mass: PETSc.Mat
    pressure_laplacian: PETSc.Mat
    pressure_interpolation: PETSc.Mat | None


class _ApproximateInverse:
    """Applies the preconditioner of `multigrid` to arrays."""

    def __init__(
        self, matrix: PETSc.Mat, fixed: np.ndarray, interpolation: PETSc.Mat | None, cycle: Cycle
    ) -> None:
        self._ksp = multigrid(matrix, fixed, interpolation, cycle, AppliedOptions())
        self._load, self._solution = matrix.createVecs()
        self.destroy = self._ksp.destroy

    def __call__(self, load: np.ndarray) -> np.ndarray:
        self._load.array_w[:] = load
        self._ksp.pc.apply(self._load, self._solution)
        return self._solution.array_r.copy()

    def iterations(self, load: np.ndarray, most: int) -> int:
        """Return the iterations of a trial solve, or `most` if it fails within so many."""
        ksp = self._ksp
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=_TRIAL_REDUCTION, max_it=most)
        self._load.array_w[:] = load
        self._load.normalize()
        ksp.solve(self._load, self._solution)
        return ksp.its if ksp.is_converged else most


class FlowSpace:
    """What the preconditioners of one space share. Each part is made when it is first needed.

    Attributes:
        is_pressure: the mask of this rank's pressure entries, which follow all the others.
        components: the number of other entries at each node.
    """

    def __init__(
        self, is_pressure: np.ndarray, components: int, operators: Callable[[], FlowOperators]
    ) -> None:
        self.is_pressure = is_pressure
        self.components = components
        self._operators = operators

    @cached_property
    def operators(self) -> FlowOperators:
        return self._operators()

    @cached_property
    def inverse_mass(self) -> _ApproximateInverse:
        return _ApproximateInverse(self.operators.pressure_mass, _NOTHING_FIXED, None, _INCOMPLETE)

    @cached_property
    def inverse_laplacian(self) -> _ApproximateInverse:
        *_, laplacian, interpolation = self.operators
        return _ApproximateInverse(laplacian, _NOTHING_FIXED, interpolation, CYCLES[True][0])


class BlockPreconditioner:
    """The matrix P = [Â Bᵀ; 0 −Ŝ], where Â and Ŝ approximate A and S.

    Attributes:
        blocks: the flow's matrix. It may be replaced by a similar one, while Â and Ŝ stay.
    """

    def __init__(
        self, space: FlowSpace, blocks: FlowBlocks, diagonal: np.ndarray, *, symmetric: bool
    ) -> None:
        """`diagonal` is that of A, followed by that of B diag(A)⁻¹ Bᵀ."""
        self._comm = blocks.comm
        self._space = space
        self.blocks = blocks
        self._copies = blocks.copies
        self._pinned = blocks.pinned
        self._has_pinned = anywhere(self._comm, len(blocks.pinned))
        self._inverse = self._quickest_inverse(diagonal[blocks.velocity], symmetric)
        self._calibrate(diagonal[blocks.pressure])

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Return P⁻¹ `load`."""
        velocity, pressure, _ = self._parts(load)
        return np.concatenate([velocity, pressure])

    def product(self, load: np.ndarray) -> np.ndarray:
        """Return K P⁻¹ `load`, for the matrix K of the blocks."""
        velocity, _, force = self._parts(load)
        return self.blocks.completed(velocity, force)

    def inverse_schur(self, load: np.ndarray) -> np.ndarray:
        """Return Ŝ⁻¹ `load`.

        A pinned pressure would give S a tiny eigenvalue. So the pinned node gets the load that
        balances the others, and the solution is then shifted to be zero there.
        """
        if self._has_pinned:
            load = load.copy()
            load[self._pinned] = 0.0
            load[self._pinned] = -total(self._comm, load)
        roots = self._viscosity_roots
        viscous = roots * self._space.inverse_mass(roots * load)
        return self._shifted(viscous + self._inertia * self._space.inverse_laplacian(load))

    def destroy(self) -> None:
        self._inverse.destroy()

    def _parts(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the velocity and the pressure p of P⁻¹ `load`, and the force Bᵀ p."""
        blocks = self.blocks
        pressure = -self.inverse_schur(load[blocks.pressure])
        force = times(blocks.gradient, pressure)
        return self._velocity(load[blocks.velocity] - force), pressure, force

    def _velocity(self, load: np.ndarray) -> np.ndarray:
        """Return Â⁻¹ `load`."""
        columns = load.reshape(-1, self._copies).T
        return np.column_stack([self._inverse(column) for column in columns]).ravel()

    def _quickest_inverse(self, diagonal: np.ndarray, symmetric: bool) -> _ApproximateInverse:
        """Return the incomplete factors or the multigrid of the blocks' `operator`."""
        blocks = self.blocks
        load = blocks.by_copy(diagonal)[0].copy()
        load[blocks.walls] = 0.0
        inverse = _ApproximateInverse(blocks.operator, blocks.walls, None, _INCOMPLETE)
        iterations = inverse.iterations(load, _MOST_TRIAL_ITERATIONS)
        if iterations <= _FEW_ITERATIONS:
            return inverse
        interpolation = blocks.for_one_copy(self._space.operators.velocity_interpolation)
        cycle = CYCLES[symmetric][0]
        operator = blocks.operator.convert("aij", PETSc.Mat())  # GAMG takes no other format.
        other = _ApproximateInverse(operator, blocks.walls, interpolation, cycle)
        for matrix in operator, interpolation:
            matrix.destroy()  # The preconditioner keeps what it needs.
        break_even = int(iterations / _COST_OF_A_CYCLE[symmetric])
        if other.iterations(load, break_even) < break_even:
            inverse, other = other, inverse
        other.destroy()
        return inverse

    def _calibrate(self, diagonal: np.ndarray) -> None:
        """Choose ν and σ so that Ŝ agrees with B Â⁻¹ Bᵀ on a rough and on a smooth pressure.

        ν varies in space as the ratio of M's diagonal to the given `diagonal` of S.
        """
        comm = self._comm
        space = self._space
        _, mass, laplacian, _ = space.operators
        masses = mass.getDiagonal().array
        noise = np.random.default_rng(comm.rank).normal(size=len(masses))
        noise[self._pinned] = 0.0
        roots = np.sqrt(masses / diagonal)
        roots[self._pinned] = 0.0
        rough = noise / np.sqrt(masses)
        viscosity = total(comm, rough * times(mass, rough)) / self._schur_square(roots * rough)
        self._viscosity_roots = np.sqrt(viscosity) * roots
        volumes = times(mass, np.ones_like(masses))
        smooth = noise
        for _ in range(_SMOOTHINGS):
            if self._has_pinned:  # A constant pressure has no effect.
                smooth = smooth - total(comm, volumes * smooth) / total(comm, volumes)
            smooth = space.inverse_laplacian(times(mass, smooth))
        self._inertia = total(comm, smooth * times(laplacian, smooth)) / self._schur_square(smooth)

    def _schur_square(self, pressure: np.ndarray) -> float:
        """Return |p·B Â⁻¹ Bᵀ p|, or NaN if that is zero."""
        force = times(self.blocks.gradient, self._shifted(pressure))
        return abs(total(self._comm, force * self._velocity(force))) or np.nan

    def _shifted(self, pressure: np.ndarray) -> np.ndarray:
        """Return the pressure less its value at the pinned node, if there is one."""
        if not self._has_pinned:
            return pressure
        return pressure - total(self._comm, pressure[self._pinned])
