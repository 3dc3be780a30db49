"""Crank–Nicolson for the state y itself, with the target's boundary values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr, Zero

from fdctrl.quadrature import operator_measure
from fdctrl.verification.matrices import Assembled, Matrices, factorised
from fdctrl.verification.schedule import Step, schedule

# An initial state, and what gives the load P v of its control on each step, if it has one.
Start: TypeAlias = tuple[fd.Function, Callable[[Step], np.ndarray] | None]

# When the coefficients change, old factors precondition until they need more iterations than this.
_STALE_ITERATIONS = 5


@dataclass(frozen=True, eq=False)
class Run:
    times: np.ndarray
    distances: np.ndarray  # ‖y − ȳ‖ at those times.
    final: PETSc.Vec  # y − ȳ at the last.
    largest_state: float  # About the greatest ‖y‖, which sets the size of round-off.


class Stepper:
    """Runs the problem that `matrices` discretise."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = matrices
        problem, space = matrices.problem, matrices.space
        self._target = Assembled(
            fd.interpolate(problem.target, space), problem.target, problem.time
        )
        self._source = None
        if not isinstance(problem.source, Zero):
            source = ufl.inner(problem.source, fd.TestFunction(space))
            dx = operator_measure(problem.mesh, matrices.degree + 1)
            self._source = Assembled(source * dx, source, problem.time)

    def initial(self, state: Expr) -> fd.Function:
        return self._matrices.project(state, self._target_at(0.0)[self._matrices.boundary])

    def run(self, steps: int, starts: Sequence[Start]) -> list[Run]:
        """Advance from each start. They go together, to share the work on the matrices."""
        matrices, boundary = self._matrices, self._matrices.boundary
        load, increment = matrices.mass.createVecs()
        states, deviations = ([load.duplicate() for _ in starts] for _ in range(2))
        for state, (start, _) in zip(states, starts, strict=True):
            state.array_w[:] = start.dat.data_ro

        def distances(target: np.ndarray) -> list[float]:
            for state, deviation in zip(states, deviations, strict=True):
                deviation.array_w[:] = state.array_r - target
            return [matrices.norm(deviation) for deviation in deviations]

        times, curves = [0.0], [distances(self._target_at(0.0))]
        sizes = np.zeros(len(starts))
        for step, stiffness, ksp in self._stages(steps):
            if step.interval % 16 == 0:
                sizes = np.maximum(sizes, [matrices.norm(state) for state in states])
            source = self._source.at(step.time).dat.data_ro if self._source else 0.0
            target = self._target_at(step.end)
            for state, (_, forcing) in zip(states, starts, strict=True):
                # (M + θ Δt K) (y⁺ − y) = Δt (f + P v − K y)
                stiffness.mult(state, load)
                values = step.length * (source + (forcing(step) if forcing else 0) - load.array_r)
                values[boundary] = target[boundary] - state.array_r[boundary]
                load.array_w[:] = values
                ksp.solve(load, increment)
                if ksp.getConvergedReason() < 0:  # A coefficient has jumped away from the factors.
                    ksp.pc.setReusePreconditioner(False)
                    ksp.solve(load, increment)
                state.axpy(1.0, increment)
            times.append(step.end)
            curves.append(distances(target))
        results = zip(np.transpose(curves), deviations, sizes, strict=True)
        return [Run(np.array(times), *result) for result in results]

    def _stages(self, steps: int) -> Iterator[tuple[Step, PETSc.Mat, PETSc.KSP]]:
        """Each step, with its K and a solver for M + θ Δt K."""
        matrices = self._matrices
        plan = schedule(matrices.problem.final_time, steps)
        implicit = matrices.implicit(plan[0], matrices.stiffness.at(plan[0].time).petscmat)
        ksp = factorised(implicit)
        for step in plan:
            stiffness = matrices.stiffness.at(step.time).petscmat
            if not matrices.stiffness.steady:
                matrices.implicit(step, stiffness, into=implicit)
                ksp.pc.setReusePreconditioner(ksp.getIterationNumber() <= _STALE_ITERATIONS)
                ksp.setType("gmres")
            yield step, stiffness, ksp

    def _target_at(self, time: float) -> np.ndarray:
        return self._target.at(time).dat.data_ro
