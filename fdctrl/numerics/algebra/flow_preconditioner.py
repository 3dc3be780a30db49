"""The block triangular preconditioner of a flow's system [A Bᵀ; B 0].

A solve on the linear elements, followed by an incomplete factorisation, stands for A⁻¹.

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

from fdctrl.numerics.algebra.approximate_inverses import (
    INCOMPLETE_FACTORS,
    MULTIGRID,
    ApproximateInverse,
    TwoLevelInverse,
)
from fdctrl.numerics.algebra.flow_blocks import FlowBlocks
from fdctrl.numerics.algebra.rows import times
from fdctrl.numerics.support.parallel import anywhere, total

_NOTHING_FIXED = np.empty(0, dtype=int)
_SMOOTHINGS = 3  # So many inverse iterations turn noise into one of the pressure's smoothest modes.


class FlowOperators(NamedTuple):
    """The matrices that depend only on the space. An interpolation is from the linear elements."""

    velocity_interpolation: PETSc.Mat
    pressure_mass: PETSc.Mat
    pressure_laplacian: PETSc.Mat
    pressure_interpolation: PETSc.Mat | None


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
    def inverse_mass(self) -> ApproximateInverse:
        return ApproximateInverse(self.operators.pressure_mass, INCOMPLETE_FACTORS[True])

    @cached_property
    def inverse_laplacian(self) -> ApproximateInverse | TwoLevelInverse:
        *_, laplacian, interpolation = self.operators
        if interpolation is None:
            return ApproximateInverse(laplacian, MULTIGRID)
        return TwoLevelInverse(laplacian, _NOTHING_FIXED, interpolation, symmetric=True)


class BlockPreconditioner:
    """The matrix P = [Â Bᵀ; 0 −Ŝ], where Â and Ŝ approximate A and S.

    Attributes:
        blocks: the flow's matrix. It may be replaced by a similar one, while Â and Ŝ stay.
    """

    def __init__(
        self, space: FlowSpace, blocks: FlowBlocks, diagonal: np.ndarray, *, symmetric: bool
    ) -> None:
        """`diagonal` is that of B diag(A)⁻¹ Bᵀ."""
        self._comm = blocks.comm
        self._space = space
        self.blocks = blocks
        self._pinned = blocks.pinned
        self._has_pinned = anywhere(self._comm, len(blocks.pinned))
        interpolation = blocks.for_one_copy(space.operators.velocity_interpolation)
        self._inverse = TwoLevelInverse(
            blocks.operator, blocks.walls, interpolation, blocks.copies, symmetric=symmetric
        )
        interpolation.destroy()
        self._calibrate(diagonal)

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
        return self._inverse(load[blocks.velocity] - force), pressure, force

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
        return abs(total(self._comm, force * self._inverse(force))) or np.nan

    def _shifted(self, pressure: np.ndarray) -> np.ndarray:
        """Return the pressure less its value at the pinned node, if there is one."""
        if not self._has_pinned:
            return pressure
        return pressure - total(self._comm, pressure[self._pinned])
