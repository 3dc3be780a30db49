"""The grid hierarchy of a direct or multigrid solve, with its PETSc options, memory and time."""

from dataclasses import dataclass, replace
from typing import Any, Self

from petsctools import flatten_parameters

from fdctrl.numerics.algebra.sparse_solver import PORD, SCOTCH
from fdctrl.numerics.support.machine import available_memory
from fdctrl.weighted.petrov_galerkin.multigrid.grids import Grid
from fdctrl.weighted.solver_base.memory import SystemSize
from fdctrl.weighted.solver_base.presets import DIRECT, FACTORISATION, SolverParameters

# Fitted to the peaks that docs/speed.md gives.
_BYTES_PER_FACTOR_ENTRY = 7.5
_BYTES_PER_STORED_UNKNOWN = 2000
_BYTES_PER_MULTIGRID_UNKNOWN = 700
_BYTES_PER_CHANGING_UNKNOWN = 1000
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
    """The grids from finest to coarsest. With only one grid, the solve is direct."""

    parameters: SolverParameters
    grids: list[Grid]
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
        return _direct_memory(self.sizes[-1])

    @property
    def memory(self) -> float:
        return self.factor_memory + self.multigrid * _multigrid_memory(self.sizes[0])

    @property
    def name(self) -> str:
        return "multigrid" if self.multigrid else "direct"

    @property
    def seconds(self) -> float:
        """A rough time on one core, fitted to the runs that docs/speed.md gives."""
        fine = self.sizes[0]
        factorising = 10 * (self.factor_memory / 1e9) ** 1.4
        cycling = self.multigrid * (factorising / 2 + 1e-5 * fine.components**0.5 * fine.unknowns)
        return (factorising + cycling) * (1 if fine.steady else 1.5)

    def cut(self, depth: int) -> Self:
        return replace(self, grids=self.grids[:depth], sizes=self.sizes[:depth])

    def shallower(self) -> Self | None:
        """Return the levels without the coarsest, or None if direct already or short of memory."""
        if not self.multigrid:
            return None
        other = self.cut(len(self.grids) - 1)
        return other if other.memory <= available_memory(self.grids[0].mesh.comm) else None


def _direct_memory(size: SystemSize) -> float:
    """Estimate a direct solve's memory from nested dissection's fill on a roughly cubic domain."""
    side = (size.in_space / size.components) ** (1 / size.dimension)
    in_space = size.components * max(side - 2, 1) ** size.dimension  # Interior nodes only.
    layers = float(size.layers)
    parts = 1
    rim = 0.0
    entries = 0.0
    while in_space > size.components or layers > 1:
        across = size.components * (in_space / size.components) ** (1 - 1 / size.dimension)
        cut = across * 2 * size.time_degree * layers
        if layers > 1 and in_space < cut:
            cut = in_space
            layers = layers / 2
        else:
            in_space /= 2
        entries += parts * cut * (cut / 2 + rim)
        parts = 2 * parts
        rim = 0.6 * rim + cut
    return _BYTES_PER_FACTOR_ENTRY * entries + _BYTES_PER_STORED_UNKNOWN * size.unknowns


def _multigrid_memory(size: SystemSize) -> float:
    """Estimate multigrid's memory, excluding the factors on the coarsest grid."""
    matrices = 0 if size.steady else _BYTES_PER_CHANGING_UNKNOWN * size.components
    return (_BYTES_PER_MULTIGRID_UNKNOWN * size.components**0.5 + matrices) * size.unknowns
