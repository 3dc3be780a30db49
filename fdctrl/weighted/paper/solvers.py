"""Linear solvers for the paper's systems: a factorisation, and the Arrow–Hurwicz iteration."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdctrl.numerics.algebra.sparse_solver import SCOTCH
from fdctrl.numerics.support.arguments import positive_number, whole_number
from fdctrl.numerics.support.errors import IterationError
from fdctrl.weighted.paper.matrices import PaperSystem
from fdctrl.weighted.solution.control_solution import ArrowHurwiczHistory
from fdctrl.weighted.solver_base.diagnostics import ILL_CONDITIONED
from fdctrl.weighted.solver_base.linear import RetriedSolve, report_residual
from fdctrl.weighted.solver_base.presets import (
    CAREFUL_PIVOTING,
    DIRECT,
    SAFE_PIVOTING,
    SolverParameters,
)

_AMENDMENTS = {
    "ksp_rtol": 1e-9,  # The fourth-order forms cannot reach the default tolerance.
    "mat_mumps_cntl_1": CAREFUL_PIVOTING,
    "mat_mumps_icntl_7": SCOTCH,  # With discontinuous fields PORD takes up to four times as long.
    "mat_mumps_icntl_14": 100,
}
_RICHARDSON = {
    "ksp_type": "richardson",
    "ksp_norm_type": "unpreconditioned",
    "ksp_rtol": 1e-8,
    "ksp_atol": 0.0,
    "ksp_divtol": 1e100,
}
PRECONDITIONED = "preconditioned-arrow-hurwicz"
ARROW_HURWICZ: dict[str, dict[str, Any]] = {
    "arrow-hurwicz": _RICHARDSON | {"r": 0.01, "s": 0.1, "ksp_max_it": 50},
    PRECONDITIONED: _RICHARDSON | {"r": 1.0, "s": 1.0, "ksp_max_it": 500},
}
_AUGMENTATION = 1e6  # γ
# Later outer steps correct the error of an inexact inner solve.
_INNER = {"ksp_max_it": 5, "ksp_converged_maxits": None, "mat_mumps_cntl_1": SAFE_PIVOTING}


class DirectSolve(RetriedSolve):
    """A direct solve that reuses old factors to precondition a new matrix until they fail."""

    advice = (
        "If you chose the fields' elements or degrees, they may be unstable together. "
        + ILL_CONDITIONED
    )

    def __init__(self, given: SolverParameters, prefix: str | None, comm: object) -> None:
        super().__init__()
        self._given = given
        self._prefix = prefix
        self._factorised: PETSc.Mat | None = None
        self.ksp = PETSc.KSP().create(comm)

    @property
    def parameters(self) -> dict[str, Any]:
        preset = {} if self._given.replaces_preset else DIRECT | _AMENDMENTS
        return preset | self._given.options | self.remedies

    def rebuild(self) -> None:
        self._factorised = None

    def solve(self, matrix: PETSc.Mat, load: PETSc.Vec, into: PETSc.Vec) -> None:
        def attempt() -> bool:
            if self._factorised is None:
                parameters = self.parameters
                prefix = self._prefix
                self._options = OptionsManager(parameters, prefix, default_prefix="fdctrl_")
                self.ksp.reset()
                self.ksp.setOperators(matrix)
                self._options.set_from_options(self.ksp)
                self._factorised = matrix
            self.has_old_factors = self._factorised is not matrix
            self.ksp.setOperators(matrix, self._factorised)
            with self._options.inserted_options():
                self.ksp.solve(load, into)
            return self.ksp.is_converged

        self.retried(attempt)


class ArrowHurwicz:
    """The iteration  x ← x − r (A x − ℓ + Bᵀλ),  λ ← λ + r s B x,  from zero and unequilibrated.

    The preconditioned version works on the equilibrated matrices. With Â = A + γ BᵀB,

        x̃ = Â⁻¹ (ℓ − Bᵀλ),    x ← x + r (x̃ − x),    λ ← λ + r s γ B x̃.

    Both run as PETSc's Richardson iteration, with this class as a block triangular preconditioner.
    """

    def __init__(
        self, system: PaperSystem, parameters: SolverParameters, prefix: str | None
    ) -> None:
        assert parameters.preset is not None
        options = ARROW_HURWICZ[parameters.preset] | parameters.options
        self._r, self._s = (positive_number(name, options.pop(name)) for name in "rs")
        whole_number("ksp_max_it", options["ksp_max_it"], least=1)
        self._system = system
        self.preconditioned = parameters.preset == PRECONDITIONED
        self._options = OptionsManager(options, prefix, default_prefix="fdctrl_")
        self._inverse = DirectSolve(SolverParameters(None, _INNER), None, system.load.comm)
        self._source: PETSc.Mat | None = None
        self.ksp = PETSc.KSP().create(system.load.comm)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self)
        self.ksp.setMonitor(self._record)
        self._options.set_from_options(self.ksp)
        # The factors that convert the system's equilibrated unknown to the iterate.
        self._scale = system.sizes.copy()
        if self.preconditioned:
            self._scale.set(1.0)

    @property
    def history(self) -> ArrowHurwiczHistory:
        return ArrowHurwiczHistory(*map(tuple, np.reshape(self._steps, (-1, 3)).T.tolist()))

    def solve(self, matrix: PETSc.Mat, load: PETSc.Vec, into: PETSc.Vec) -> None:
        if matrix is not self._source:
            self._set_up(matrix)
        self._steps: list[tuple[float, ...]] = []
        self._previous = self._system.assembler.vectors.zero()
        with self._options.inserted_options():
            self.ksp.solve(load / self._scale, into)
        into.pointwiseDivide(into, self._scale)
        ended = self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        if not self.ksp.is_converged and (self.preconditioned or not ended):
            raise IterationError(
                f"Arrow–Hurwicz did not converge: after {len(self._steps)} steps the relative "
                f"residual is {self._steps[-1][-1] if self._steps else math.nan:.1e}. "
                + ("Raise ksp_max_it, or bring r and s nearer 1" if ended else "Lower r or s"),
                self.history,
            )

    def _set_up(self, matrix: PETSc.Mat) -> None:
        self._source = matrix
        self._matrix = matrix.copy()
        if self.preconditioned:  # Eliminating λ from the augmented matrix leaves A + γ BᵀB.
            shift = self._scale.copy()
            shift.array[:] = self._system.is_multiplier / -_AUGMENTATION
            self._augmented = matrix.copy()
            self._augmented.setDiagonal(shift, addv=PETSc.InsertMode.ADD)
        else:
            inverse = self._scale.copy()
            inverse.reciprocal()
            self._matrix.diagonalScale(inverse, inverse)
        self.ksp.setOperators(self._matrix)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, step: PETSc.Vec) -> None:
        """Write the Arrow–Hurwicz update for this residual into `step`."""
        multipliers = self._system.is_multiplier
        r = self._r
        if self.preconditioned:
            try:
                self._inverse.solve(self._augmented, residual, step)
            except fd.ConvergenceError:  # PETSc would hide it, so `solve` reports the failure.
                step.set(math.nan)
        else:
            step.array_w[:] = np.where(multipliers, 0.0, residual.array_r)
            violation = r * (self._matrix @ step) - residual  # B x, for the new x.
            step.array[multipliers] = violation.array_r[multipliers]
        step.array[:] *= np.where(multipliers, r * self._s, r)

    def _record(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        system = self._system
        if iteration == 0:
            self._load_norm = residual
            return
        report_residual(ksp, iteration, residual / self._load_norm)
        unknown = ksp.buildSolution() / self._scale
        changes = [
            (change := system.norm(unknown - self._previous, part))
            and change / system.norm(unknown, part)
            for part in (~system.is_multiplier, system.is_multiplier)
        ]
        self._steps.append((*changes, residual / self._load_norm))
        self._previous = unknown
