"""Linear solvers for the paper's systems: a factorisation, and the Arrow–Hurwicz iteration.

The preconditioned iteration is an augmented Lagrangian method, on the equilibrated matrices. With
γ = 1e6, and by default r = s = 1, it repeats

    X̃ = (A + γ BᵀB)⁻¹ (b − BᵀΛ),   X ← X + r (X̃ − X),   Λ ← Λ + r s γ B X̃.
"""

import math
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fdctrl.numerics.algebra.python_preconditioners import unwrapping_refusals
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

# These options replace those of the default formulation's direct solver.
_AMENDMENTS = {
    "ksp_rtol": 1e-9,  # The fourth-order forms cannot reach the default tolerance.
    "mat_mumps_cntl_1": CAREFUL_PIVOTING,
    "mat_mumps_icntl_7": SCOTCH,  # With discontinuous fields PORD takes up to four times as long.
    "mat_mumps_icntl_14": 100,  # This is the extra workspace, in percent.
}
_RICHARDSON = {
    "ksp_type": "richardson",
    "ksp_norm_type": "unpreconditioned",
    "ksp_rtol": 1e-8,
    "ksp_atol": 0.0,
    "ksp_divtol": 1e100,
}
PRECONDITIONED = "preconditioned-arrow-hurwicz"
# The default options of the two Arrow–Hurwicz presets are listed by the presets' names.
ARROW_HURWICZ: dict[str, dict[str, Any]] = {
    "arrow-hurwicz": _RICHARDSON | {"r": 0.01, "s": 0.1, "ksp_max_it": 50},
    PRECONDITIONED: _RICHARDSON | {"r": 1.0, "s": 1.0, "ksp_max_it": 500},
}
# This is γ in the augmented matrix A + γ BᵀB.
_AUGMENTATION = 1e6
# A solve with the augmented matrix may be inexact, since later outer steps correct its error.
_INNER_SOLVE = {"ksp_max_it": 5, "ksp_converged_maxits": None, "mat_mumps_cntl_1": SAFE_PIVOTING}


class DirectSolve(RetriedSolve):
    """A solve by factorisation.

    When the matrix changes, the old factors serve as a preconditioner until a solve with them
    fails.
    """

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
                self._options = OptionsManager(
                    self.parameters, self._prefix, default_prefix="fdctrl_"
                )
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
    """The Arrow–Hurwicz iteration for the system  A x + Bᵀλ = ℓ,  B x = 0.

    The plain version is the paper's. It starts from zero, uses the matrices without equilibration,
    and repeats

        x ← x − r (A x − ℓ + Bᵀλ),    λ ← λ + r s B x.

    The preconditioned version works on the equilibrated matrices. With Â = A + γ BᵀB, it repeats

        x̃ = Â⁻¹ (ℓ − Bᵀλ),    x ← x + r (x̃ − x),    λ ← λ + r s γ B x̃.

    Both run as PETSc's Richardson iteration, with this class as a block triangular preconditioner.
    """

    def __init__(
        self, system: PaperSystem, parameters: SolverParameters, prefix: str | None
    ) -> None:
        assert parameters.preset is not None
        options = ARROW_HURWICZ[parameters.preset] | parameters.options
        self._r = positive_number("r", options.pop("r"))
        self._s = positive_number("s", options.pop("s"))
        whole_number("ksp_max_it", options["ksp_max_it"], least=1)
        self._system = system
        self.preconditioned = parameters.preset == PRECONDITIONED
        self._options = OptionsManager(options, prefix, default_prefix="fdctrl_")
        self._inverse = DirectSolve(SolverParameters(None, _INNER_SOLVE), None, system.load.comm)
        self._source: PETSc.Mat | None = None
        self.ksp = PETSc.KSP().create(system.load.comm)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self)
        self.ksp.setMonitor(self._record)
        self._options.set_from_options(self.ksp)
        # The iterate is `_scale` times the system's equilibrated unknown.
        self._scale = system.sizes.copy()
        if self.preconditioned:
            self._scale.set(1.0)

    @property
    def history(self) -> ArrowHurwiczHistory:
        """The relative changes and the residual at each step of the last solve."""
        columns = np.reshape(self._steps, (-1, 3)).T.tolist()
        return ArrowHurwiczHistory(*map(tuple, columns))

    def solve(self, matrix: PETSc.Mat, load: PETSc.Vec, into: PETSc.Vec) -> None:
        if matrix is not self._source:
            self._set_up(matrix)
        self._steps: list[tuple[float, ...]] = []
        self._previous = self._system.assembler.vectors.zero()
        with self._options.inserted_options(), unwrapping_refusals():
            self.ksp.solve(load / self._scale, into)
        into.pointwiseDivide(into, self._scale)
        if self.ksp.is_converged:
            return
        is_out_of_steps = self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        if is_out_of_steps and not self.preconditioned:
            return  # As in the paper, the last iterate is the result. `PaperSolver` warns of this.
        residual = self._steps[-1][-1] if self._steps else math.nan
        remedy = "Lower r or s"
        if is_out_of_steps:
            remedy = "Raise ksp_max_it, or bring r and s nearer 1"
        raise IterationError(
            f"Arrow–Hurwicz did not converge: after {len(self._steps)} steps the relative "
            f"residual is {residual:.1e}. {remedy}",
            self.history,
        )

    def _set_up(self, matrix: PETSc.Mat) -> None:
        """Prepare the matrices of the iteration, given the system's equilibrated `matrix`."""
        self._source = matrix
        self._matrix = matrix.copy()
        if self.preconditioned:
            # Form [[A, Bᵀ], [B, −I/γ]]. Eliminating λ from this matrix leaves A + γ BᵀB.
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
        """Write the update for this residual into `step`. PETSc calls this at every iteration."""
        multipliers = self._system.is_multiplier
        r = self._r
        if self.preconditioned:
            try:
                self._inverse.solve(self._augmented, residual, step)
            except fd.ConvergenceError:
                # PETSc would hide the exception. A NaN ends the iteration, and `solve` then raises.
                step.set(math.nan)
        else:
            step.array_w[:] = np.where(multipliers, 0.0, residual.array_r)
            # In the multipliers' rows this vector is B x, for the updated x.
            constraint = r * (self._matrix @ step) - residual
            step.array[multipliers] = constraint.array_r[multipliers]
        step.array[:] *= np.where(multipliers, r * self._s, r)

    def _record(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        """Append this step's relative changes of x and λ, and its residual, to the history."""
        system = self._system
        if iteration == 0:
            self._load_norm = residual
            return
        report_residual(ksp, iteration, residual / self._load_norm)
        unknown = ksp.buildSolution() / self._scale
        changes = []
        for part in (~system.is_multiplier, system.is_multiplier):
            change = system.norm(unknown - self._previous, part)
            changes.append(0.0 if change == 0 else change / system.norm(unknown, part))
        self._steps.append((*changes, residual / self._load_norm))
        self._previous = unknown
