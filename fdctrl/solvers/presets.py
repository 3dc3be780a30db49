"""PETSc's options for each linear solver, and how the user's combine with them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from petsctools import flatten_parameters

from fdctrl.factorisation import PORD, SCOTCH

# A small pivot threshold makes the LDLᵀ factorisation several times faster but inexact, so it
# is only ever a preconditioner. Strong convection needs the largest.
FAST_PIVOTING, CAREFUL_PIVOTING, SAFE_PIVOTING = 1e-6, 1e-4, 1e-2
# PORD orders large systems best, but ends the whole process if a tiny one is nearly dense.
_FEWEST_UNKNOWNS_FOR_PORD = 20_000
_FACTORISATION = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_cntl_1": FAST_PIVOTING,
    "mat_mumps_icntl_12": 1,  # A search for 2 × 2 pivots would take longer than all the rest.
    "mat_mumps_icntl_14": 50,  # Extra workspace, in percent.
}
_KRYLOV = {"ksp_type": "fgmres", "ksp_atol": 0.0}
_DIRECT = {"mat_type": "aij", "ksp_rtol": 1e-12, "ksp_max_it": 30, **_FACTORISATION}
_MULTIGRID = {
    "mat_type": "matfree",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 60,
    "pc_type": "python",
    "multigrid": {
        "mg_levels": {"ksp_type": "fgmres", "ksp_max_it": 2},
        "mg_coarse": {"ksp_type": "preonly", **_FACTORISATION, "mat_mumps_icntl_14": 300},
    },
}
_RICHARDSON = {
    "ksp_type": "richardson",
    "ksp_norm_type": "unpreconditioned",
    "ksp_rtol": 1e-8,
    "ksp_atol": 0.0,
    "ksp_divtol": 1e100,
}
SUBSPACE = "subspace"
ARROW_HURWICZ, PRECONDITIONED = "arrow-hurwicz", "preconditioned-arrow-hurwicz"
PRESETS: dict[str, dict[str, Any]] = {
    "direct": _KRYLOV | _DIRECT,
    "multigrid": _KRYLOV | flatten_parameters(_MULTIGRID),
    SUBSPACE: {"ksp_rtol": 1e-4, "ksp_max_it": 100},
    ARROW_HURWICZ: _RICHARDSON | {"r": 0.01, "s": 0.1, "ksp_max_it": 50},
    PRECONDITIONED: _RICHARDSON | {"r": 1.0, "s": 1.0, "ksp_max_it": 500},
}


class Request(NamedTuple):
    """What `solver_parameters` asks for."""

    preset: str | None
    options: dict[str, Any]

    @property
    def replaces_preset(self) -> bool:
        return "pc_type" in self.options

    @property
    def arrow_hurwicz(self) -> bool:
        return self.preset in (ARROW_HURWICZ, PRECONDITIONED)


def read_request(parameters: Mapping[str, Any] | str | None) -> Request:
    if isinstance(parameters, str):
        parameters = {"preset": parameters}
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"solver_parameters must be a dict or a preset's name, not {parameters!r}")
    options = dict(flatten_parameters(dict(parameters or {})))
    preset = options.pop("preset", None)
    if preset is not None and preset not in PRESETS:
        raise ValueError(f"solver_parameters {preset!r} is not one of {sorted(PRESETS)}")
    if preset is not None and "pc_type" in options:
        raise ValueError("solver_parameters may set either preset or pc_type, not both")
    return Request(preset, options)


def ordering(unknowns: int) -> int:
    """MUMPS's ICNTL(7)."""
    return PORD if unknowns >= _FEWEST_UNKNOWNS_FOR_PORD else SCOTCH
