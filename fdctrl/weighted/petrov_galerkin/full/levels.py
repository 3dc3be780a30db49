"""The grid hierarchy of a direct or multigrid solve, with its PETSc options, memory and time."""

from dataclasses import dataclass, replace
from typing import Any, Self

from petsctools import flatten_parameters

from fdctrl.numerics.algebra.sparse_solver import PORD, SCOTCH
from fdctrl.numerics.support.machine import available_memory
from fdctrl.weighted.petrov_galerkin.multigrid.grids import SpatialGrid
from fdctrl.weighted.solver_base.memory import SystemSize
from fdctrl.weighted.solver_base.presets import DIRECT, FACTORISATION, SolverParameters

# These four constants are fitted to the peak memory that docs/speed.md gives.
_BYTES_PER_FACTOR_ENTRY = 7.5
_BYTES_PER_STORED_UNKNOWN = 2000  # The assembled matrix and the vectors of a direct solve.
_BYTES_PER_MULTIGRID_UNKNOWN = 700
_BYTES_PER_CHANGING_UNKNOWN = 1000  # Multigrid needs this much more if the operator changes.
# MUMPS's PORD ordering is best for large systems, but aborts on a tiny, nearly dense one.
_FEWEST_UNKNOWNS_FOR_PORD = 20_000
_MULTIGRID = {
    "ksp_type": "fgmres",
    "ksp_atol": 0.0,
    "mat_type": "matfree",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 60,
    "pc_type": "python",
    "multigrid": {
        "mg_levels": {"ksp_type": "fgmres", "ksp_max_it": 2},
        "mg_coarse": {"ksp_type": "preonly", **FACTORISATION, "mat_mumps_icntl_14": 300},
    },
}


@dataclass(frozen=True)
class Levels:
    """The grids from finest to coarsest, and their systems' sizes. One grid is a direct solve."""

    parameters: SolverParameters
    grids: list[SpatialGrid]
    sizes: list[SystemSize]

    @property
    def multigrid(self) -> bool:
        return len(self.grids) > 1

    @property
    def options(self) -> dict[str, Any]:
        """The preset's PETSc options, which the user's options override."""
        order = PORD if self.sizes[-1].unknowns >= _FEWEST_UNKNOWNS_FOR_PORD else SCOTCH
        if self.multigrid:
            return flatten_parameters(_MULTIGRID) | {"multigrid_mg_coarse_mat_mumps_icntl_7": order}
        options = {} if self.parameters.replaces_preset else {"mat_type": "aij", **DIRECT}
        mumps = (options | self.parameters.options).get("pc_factor_mat_solver_type") == "mumps"
        return options | {"mat_mumps_icntl_7": order} if mumps else options

    @property
    def factor_memory(self) -> float:
        """The bytes that the direct solve on the coarsest grid needs."""
        return _direct_memory(self.sizes[-1])

    @property
    def memory(self) -> float:
        """The bytes that the whole solve needs."""
        if not self.multigrid:
            return self.factor_memory
        return self.factor_memory + _multigrid_memory(self.sizes[0])

    @property
    def name(self) -> str:
        return "multigrid" if self.multigrid else "direct"

    @property
    def seconds(self) -> float:
        """A rough time on one core, fitted to the runs that docs/speed.md gives."""
        fine = self.sizes[0]
        factorising = 10 * (self.factor_memory / 1e9) ** 1.4
        cycling = 0.0
        if self.multigrid:
            cycling = factorising / 2 + 1e-5 * fine.space.components**0.5 * fine.unknowns
        return (factorising + cycling) * (1 if fine.steady else 1.5)

    def cut(self, depth: int) -> Self:
        """Return the finest `depth` levels."""
        return replace(self, grids=self.grids[:depth], sizes=self.sizes[:depth])

    def shallower(self) -> Self | None:
        """Drop the coarsest level. Return None for a direct solve, or if memory would run out."""
        if not self.multigrid:
            return None
        other = self.cut(len(self.grids) - 1)
        return other if other.memory <= available_memory(self.grids[0].mesh.comm) else None


def _direct_memory(size: SystemSize) -> float:
    """Estimate a direct solve's memory from the fill of nested dissection on a cubic domain.

    Each pass of the loop halves every part, in time or in space, whichever needs the smaller
    separator. A separator's factor is dense, and couples it to the part's earlier separators.
    """
    dimension = size.space.dimension
    components = size.space.components
    side = (size.space.unknowns / components) ** (1 / dimension)
    in_space = components * max(side - 2, 1) ** dimension  # Interior nodes only.
    layers = float(size.layers)
    parts = 1
    border = 0.0  # The unknowns of the earlier separators that touch one part.
    entries = 0.0
    while in_space > components or layers > 1:
        across = components * (in_space / components) ** (1 - 1 / dimension)
        separator = across * 2 * size.time_degree * layers
        if layers > 1 and in_space < separator:
            separator = in_space
            layers /= 2
        else:
            in_space /= 2
        entries += parts * separator * (separator / 2 + border)
        parts *= 2
        border = 0.6 * border + separator
    return _BYTES_PER_FACTOR_ENTRY * entries + _BYTES_PER_STORED_UNKNOWN * size.unknowns


def _multigrid_memory(size: SystemSize) -> float:
    """Estimate multigrid's memory, excluding the factors on the coarsest grid."""
    matrices = 0 if size.steady else _BYTES_PER_CHANGING_UNKNOWN * size.space.components
    return (_BYTES_PER_MULTIGRID_UNKNOWN * size.space.components**0.5 + matrices) * size.unknowns
