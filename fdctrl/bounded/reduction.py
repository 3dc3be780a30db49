"""Small linear models of the equation, on a basis that grows to suit the schedules tried."""

import math
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.bounded.points import Points
from fdctrl.bounded.response import PiecewiseModel, Response, Stepwise
from fdctrl.bounded.schedule import Schedule
from fdctrl.bounded.unknowns import unknowns_of
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.algebra.solver_choice import Use
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.reduction.small_model import SmallModel

_SHIFTS = np.array([4.0, 25.0, 150.0])  # In units of one over the time scale.
_WIDEST_RANGE = 4.0  # One set of shifts serves time scales that differ by up to this factor.
_ROUND_OFF = 1e-11
_SOLVE_SHARE = 1e-4  # Of the tolerance, for the error of an iterative solve.
_MOST_SNAPSHOTS = 24
_MOST_VECTORS = 1500


class Reduction:
    """Holds the basis. Its `frozen` model is linearised about the target at t = 0.

    Attributes:
        exact: whether that model describes the equation, once the basis is large enough.
    """

    def __init__(
        self, problem: FrozenProblem, degree: int, time_scale: float, tolerance: float
    ) -> None:
        """`tolerance` is about the part of the initial distance that a plan must resolve."""
        self._solve_error = _SOLVE_SHARE * tolerance
        self.problem = problem
        self.system = DeviationSystem(problem, degree)
        self.unknowns = unknowns_of(self.system)
        self.exact = self.system.steady and self.unknowns.exact
        self._time_scale = time_scale
        self._reduced = self._new_model(time_scale)
        self.start = self.system.initial(self.system.problem.initial_deviation)
        self._add(self.start[np.newaxis], 1)
        self._reduced.add_krylov(
            np.vstack([self._loads(self.unknowns.seeds()), self._weighted(self.start[np.newaxis])]),
            2,
        )
        self._update()

    def __len__(self) -> int:
        return len(self._reduced)

    @property
    def is_full(self) -> bool:
        return len(self) >= _MOST_VECTORS

    def release(self) -> None:
        """Free what only the growth of the basis needs."""
        self._reduced.release()

    def suit(self, time_scale: float) -> None:
        """Make the basis grow for schedules that last about so long."""
        if abs(math.log(time_scale / self._time_scale)) > math.log(_WIDEST_RANGE):
            old = self._reduced
            self._time_scale = time_scale
            old.release()
            self._reduced = self._new_model(time_scale, old.operator)
            self._reduced.basis.take_over(old.basis)

    def grow(self, response: Response, values: np.ndarray) -> None:
        """Add a rational Krylov space of the residual of the `frozen` model under a schedule."""
        reduced = self._reduced
        model = self._at_target
        block = self.unknowns.block
        states = response.states(values)[:: response.parts]
        inputs = self.unknowns.comm.allreduce(values @ model.B.T)
        rates = inputs - states @ model.A.T
        loads = self._loads(values)
        # The residual of a few inputs has low rank, so a few mixtures of the times hold all of it.
        mixtures = np.random.default_rng(0).standard_normal((2 * block, len(values)))
        states, rates, loads = (mixtures @ rows for rows in (states, rates, loads))
        size = len(self)
        depth = int(np.clip(len(self) / (2 * block * len(_SHIFTS)), self.unknowns.depth, 4))
        for n, shift in enumerate(reduced.shifts):
            # With these loads, the part of the solution that is not in the basis is the residual's.
            inertia = np.pad(shift * states - rates, [(0, 0), (0, len(self) - size)])
            new = self._add(
                reduced.solve(loads + self._weighted(reduced.basis.expand(inertia)), n), block
            )
            for _ in range(depth - 1):
                new = self._add(reduced.smoothed(new, n), block) if len(new) else new
        self._update()

    def linearised(
        self, schedule: Schedule, run: np.ndarray, parts: int, error: float
    ) -> PiecewiseModel:
        """Return the linearisation about a run of the full equation under `schedule`.

        `run` has the states, without lifts, at the samples of a response with these `parts`. The
        basis first takes in the parts of the run that it lacks, down to the size `error`.
        """
        reduced = self._reduced
        system = self.system
        times = schedule.times
        weight = system.size(run[-1]) and math.sqrt(self._square(run[-1:])) / system.size(run[-1])
        self._add(run[-1:], 1, weight * error / 10)
        self._add(run, _MOST_SNAPSHOTS, weight * error)
        self._update()
        middles = (run[parts // 2 : -1 : parts] + run[(parts + 1) // 2 :: parts]) / 2
        middles += self.unknowns.feed((schedule.values[1:] + schedule.values[:-1]) / 2)[1]
        states = reduced.coefficients(run)
        has_wall_inputs = any(self.problem.place.driven)
        pieces = []
        for time, state in zip((times[1:] + times[:-1]) / 2, middles, strict=True):
            jacobian = system.stiffness(time, state)
            A = reduced.basis.restrict(multiply(jacobian, self._vectors)).T
            piece = replace(self._at_target, A=A, start=states[0])
            if has_wall_inputs:  # Wall values act through the operator.
                piece = replace(piece, B=self.unknowns.tested(self._vectors, jacobian))
            pieces.append(piece)
        model = replace(self.frozen, pieces=Stepwise(pieces, times / times[-1]))
        return Response(model, times, parts).through(schedule.values, states)

    def _new_model(self, time_scale: float, operator: PETSc.Mat | None = None) -> ReducedModel:
        use: Use = "sequence" if self.problem.span.shapes else "blocks"
        model = ReducedModel(self.system, _SHIFTS / time_scale, operator, use=use)
        model.solve_error = self._solve_error
        return model

    def _update(self) -> None:
        reduced = self._reduced
        states = self.system.states
        self._vectors = reduced.basis.expand(np.eye(len(self)))
        inputs = self.unknowns.tested(self._vectors, reduced.operator)
        (start,) = reduced.coefficients(self.start[np.newaxis])
        self._at_target = SmallModel.without_outputs(reduced.stiffness, inputs, reduced.norm, start)
        self.frozen = PiecewiseModel.steady(self._at_target, self.unknowns.comm)
        basis = self._vectors[:, : np.sum(~states.is_pressure)].T
        self.points = Points(basis, self.unknowns.lifts, self.system.comm, states.V.block_size)

    def _add(self, vectors: np.ndarray, most: int, least: float = 0.0) -> np.ndarray:
        """Add the main directions that the basis lacks, however small a part of `vectors`."""
        vectors = vectors * ~self.system.states.is_pressure
        least = max(least, _ROUND_OFF * math.sqrt(self._square(vectors)))
        return self._reduced.add(self._reduced.basis.remainder(vectors), most, least)

    def _square(self, vectors: np.ndarray) -> float:
        return float(self.system.comm.allreduce(np.sum(vectors * self._weighted(vectors))))

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        return multiply(self.system.inner_capacity, vectors)

    def _loads(self, values: np.ndarray) -> np.ndarray:
        loads, lifts = self.unknowns.feed(values)
        return loads - multiply(self._reduced.operator, lifts)
