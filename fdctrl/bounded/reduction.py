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
from fdctrl.problem.balance import balanced
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.gaps import Gauge
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.reduction.small_model import SmallModel

_SHIFTS = np.array([4.0, 25.0, 150.0])  # The Krylov shifts, in units of one over the time scale.
_WIDEST_RANGE = 4.0  # One set of shifts serves time scales that differ by up to this factor.
_FIRST_DEPTH = 2  # The first basis takes so many solves for each shift.
_GREATEST_DEPTH = 4  # Each enlargement takes at most so many solves for each shift.
_LEAST_NEW_PART = 1e-11  # A smaller share of a vector that lies outside the basis is round-off.
_SOLVE_SHARE = 1e-4  # An iterative solve may have an error of this share of the tolerance.
_MOST_SNAPSHOTS = 24  # One run of the full equation adds at most so many vectors.
_FINAL_STATE_SHARE = 0.1  # A run's final state is resolved to this share of the others' error.
_MOST_VECTORS = 1500


class Reduction:
    """Holds the basis, and makes the models on it.

    Attributes:
        frozen: the model that is linearised about the target at t = 0.
        exact: whether the `frozen` model describes the equation, once the basis is large enough.
        start: the initial deviation on the mesh.
        points: the map from a model's state to the deviation at the nodes of the mesh.
        gauge: what compares states with the problem's profile, or None if it has none.
    """

    def __init__(
        self, problem: FrozenProblem, degree: int, time_scale: float, tolerance: float
    ) -> None:
        """Make a first basis, for schedules that last about `time_scale`.

        `tolerance` is roughly the share of the initial distance that a plan must resolve.
        """
        self._solve_error = _SOLVE_SHARE * tolerance
        self.problem = problem
        self.system = DeviationSystem(balanced(problem), degree)
        self.unknowns = unknowns_of(self.system)
        self.exact = self.system.steady and self.unknowns.exact and not problem.has_passing_load
        computed = self.system.problem.computed
        self.gauge = None
        if computed and problem.has_profile:
            self.gauge = computed.gauge(self.system.problem, self.system.states)
        self._time_scale = time_scale
        self._reduced = self._new_model(time_scale)
        self.start = self.system.initial()
        self._add(self.start[np.newaxis], 1)
        loads = [self._loads(self.unknowns.seeds()), self._weighted(self.start[np.newaxis])]
        self._reduced.add_krylov(np.vstack(loads), _FIRST_DEPTH)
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
        """Choose the shifts of later enlargements for schedules that last about `time_scale`."""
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
        depth = int(
            np.clip(len(self) / (2 * block * len(_SHIFTS)), self.unknowns.depth, _GREATEST_DEPTH)
        )
        for n, shift in enumerate(reduced.shifts):
            # The solution for these loads is the model's state, which is in the basis, plus the
            # solution for the residual. So only the second adds anything.
            inertia = np.pad(shift * states - rates, [(0, 0), (0, len(self) - size)])
            solutions = reduced.solve(loads + self._weighted(reduced.basis.expand(inertia)), n)
            new = self._add(solutions, block)
            for _ in range(depth - 1):
                if len(new):
                    new = self._add(reduced.smoothed(new, n), block)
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
        # The error is in L², but the basis measures in the norm of the capacity matrix.
        final_size = system.size(run[-1])
        weight = math.sqrt(self._square(run[-1:])) / final_size if final_size else 0.0
        self._add(run[-1:], 1, _FINAL_STATE_SHARE * weight * error)
        self._add(run, _MOST_SNAPSHOTS, weight * error)
        self._update()
        # Each piece has the Jacobian at the state in its middle, with the wall values included.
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
        """Make `frozen` and `points` for the present basis."""
        reduced = self._reduced
        states = self.system.states
        self._vectors = reduced.basis.expand(np.eye(len(self)))
        inputs = self.unknowns.tested(self._vectors, reduced.operator)
        (start,) = reduced.coefficients(self.start[np.newaxis])
        self._at_target = SmallModel.without_outputs(reduced.stiffness, inputs, reduced.norm, start)
        self.frozen = PiecewiseModel.steady(self._at_target, self.unknowns.comm)
        basis = self._vectors[:, : np.sum(~states.is_pressure)].T
        gauged = self._gauged(self.gauge) if self.gauge else None
        lifts = self.unknowns.lifts
        self.points = Points(basis, lifts, self.system.comm, states.V.block_size, gauged)

    def _gauged(self, gauge: Gauge) -> Points:
        """Return the map from a model's state to the deviation at the points of a gauge."""
        values = np.array([gauge.values(vector) for vector in self._vectors])
        lifts = None
        if self.unknowns.lifts is not None:
            _, walls = self.unknowns.feed(self.unknowns.seeds())
            lifts = np.array([gauge.values(lift).ravel() for lift in walls]).T
        basis = values.reshape(len(values), values[0].size).T
        return Points(basis, lifts, self.system.comm, values.shape[2])

    def _add(self, vectors: np.ndarray, most: int, least: float = 0.0) -> np.ndarray:
        """Add at most `most` directions of `vectors` that the basis lacks, and return them.

        A direction is added if its size is above `least`, however small a part of `vectors` it is.
        """
        vectors = vectors * ~self.system.states.is_pressure
        least = max(least, _LEAST_NEW_PART * math.sqrt(self._square(vectors)))
        return self._reduced.add(self._reduced.basis.remainder(vectors), most, least)

    def _square(self, vectors: np.ndarray) -> float:
        """Return the sum of the vectors' squared norms, weighted by the capacity matrix."""
        return float(self.system.comm.allreduce(np.sum(vectors * self._weighted(vectors))))

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        return multiply(self.system.inner_capacity, vectors)

    def _loads(self, values: np.ndarray) -> np.ndarray:
        """Return the loads on the mesh for these values of a schedule, as rows."""
        loads, lifts = self.unknowns.feed(values)
        return loads - multiply(self._reduced.operator, lifts)
