"""Crank–Nicolson for the state y itself, on assembled matrices."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr, Zero

from fdctrl.expressions import depends_on
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import data_measure, operator_measure
from fdctrl.verification.forcing import Forcing
from fdctrl.verification.schedule import Step, schedule

# When the coefficients change, the old factors precondition until they need more than this.
_STALE_ITERATIONS = 5


@dataclass(frozen=True, eq=False)
class Run:
    """One trajectory: ‖y − ȳ‖ at each of `times`, and y − ȳ at the last."""

    times: np.ndarray
    distances: np.ndarray
    final: PETSc.Vec
    largest_state: float  # The greatest ‖y‖, which sets the size of round-off.


class Stepper:
    """Steps  M y' + K(t) y = f(t) + forcing,  with the target's boundary values.

    It assigns to `problem.time`, so give it a problem with a time of its own.
    """

    def __init__(self, problem: ControlProblem, degree: int) -> None:
        self.problem = problem
        mesh = problem.mesh
        self.space = fd.FunctionSpace(mesh, problem.equation.element(mesh, degree))
        self._degree = degree
        y, self._test = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        dx = operator_measure(mesh, degree)
        self._mass = fd.assemble(ufl.inner(y, self._test) * dx).petscmat
        operator = problem.equation.operator(y, self._test)
        self._stiffness = _Assembled(operator * dx, operator, problem.time)
        self._target = _Assembled(
            fd.interpolate(problem.target, self.space), problem.target, problem.time
        )
        self._source = None
        if not isinstance(problem.source, Zero):
            source = ufl.inner(problem.source, self._test)
            self._source = _Assembled(
                source * operator_measure(mesh, degree + 1), source, problem.time
            )
        nodes = fd.DirichletBC(self.space, 0, "on_boundary").nodes
        self._boundary = nodes[nodes < self.space.node_set.size]
        self._work = self._mass.createVecRight()

    def norm(self, vector: PETSc.Vec) -> float:
        self._mass.mult(vector, self._work)
        square = vector.dot(self._work)
        return math.sqrt(square) if square >= 0 else math.inf

    def project(self, state: Expr) -> PETSc.Vec:
        """The L² projection of a state at t = 0, with the target's boundary values."""
        boundary_values = self._target_at(0.0)[self._boundary]
        load = fd.Cofunction(self.space.dual())
        if not isinstance(state, Zero):
            dx = data_measure(self.problem.mesh, self._degree, state)
            fd.assemble(ufl.inner(state, self._test) * dx, tensor=load)
        load.dat.data[self._boundary] = boundary_values
        result = self._mass.createVecRight()
        with load.dat.vec_ro as vector:
            _factorised(self._constrained(self._mass.copy())).solve(vector, result)
        return result

    def run(self, steps: int, starts: Sequence[tuple[PETSc.Vec, Forcing | None]]) -> list[Run]:
        """Advance from each start under its forcing. They go together, to share the matrices."""
        states = [start.copy() for start, _ in starts]
        deviations = [state.duplicate() for state in states]
        load, increment = self._work.duplicate(), self._work.duplicate()
        target = self._target_at(0.0)

        def distances() -> list[float]:
            for state, deviation in zip(states, deviations, strict=True):
                deviation.array_w[:] = state.array_r - target
            return [self.norm(deviation) for deviation in deviations]

        times, curves = [0.0], [distances()]
        sizes = np.array([self.norm(state) for state in states])
        for step, stiffness, source, ksp in self._stages(steps):
            target = self._target_at(step.end)
            for state, (_, forcing) in zip(states, starts, strict=True):
                # (M + θ Δt K) (y⁺ − y) = Δt (f + v − K y)
                stiffness.mult(state, load)
                values = source - load.array_r + (forcing(step) if forcing else 0.0)
                values *= step.length
                values[self._boundary] = (target - state.array_r)[self._boundary]
                load.array_w[:] = values
                ksp.solve(load, increment)
                state.axpy(1.0, increment)
            times.append(step.end)
            curves.append(distances())
            if step.interval % 16 == 0:
                sizes = np.maximum(sizes, [self.norm(state) for state in states])
        return [
            Run(np.array(times), curve, final, size)
            for curve, final, size in zip(np.transpose(curves), deviations, sizes, strict=True)
        ]

    def _stages(
        self, steps: int
    ) -> Iterator[tuple[Step, PETSc.Mat, np.ndarray | float, PETSc.KSP]]:
        """Each step, with its K, its f and a solver for M + θ Δt K."""
        matrix, ksp = self._mass.copy(), None
        for step in schedule(self.problem.final_time, steps):
            stiffness = self._stiffness.at(step.time).petscmat
            if ksp is None or not self._stiffness.steady:
                self._mass.copy(matrix)
                matrix.axpy(step.theta * step.length, stiffness)
                self._constrained(matrix)
            if ksp is None:
                ksp = _factorised(matrix, iterate=not self._stiffness.steady)
            ksp.pc.setReusePreconditioner(ksp.getIterationNumber() <= _STALE_ITERATIONS)
            source = self._source.at(step.time).dat.data_ro if self._source else 0.0
            yield step, stiffness, source, ksp

    def _target_at(self, time: float) -> np.ndarray:
        return self._target.at(time).dat.data_ro

    def _constrained(self, matrix: PETSc.Mat) -> PETSc.Mat:
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRows(self._boundary + matrix.getOwnershipRange()[0])
        return matrix


class _Assembled:
    """A form that is assembled again only if its `data` depend on the time."""

    def __init__(self, form: ufl.BaseForm, data: Expr, time: fd.Constant) -> None:
        self.steady = not depends_on(data, time)
        self._form, self._time = form, time
        self._tensor = fd.assemble(form)

    def at(self, time: float) -> fd.Function | fd.Cofunction | fd.Matrix:
        self._time.assign(time)
        if not self.steady:
            fd.assemble(self._form, tensor=self._tensor)
        return self._tensor


def _factorised(matrix: PETSc.Mat, *, iterate: bool = False) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("gmres" if iterate else "preonly")
    ksp.setTolerances(rtol=1e-13, atol=0.0, max_it=30)
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("petsc" if matrix.comm.size == 1 else "mumps")
    return ksp
