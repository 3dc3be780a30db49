"""The amplitudes that hold the steady state nearest to a set-point."""

import math
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.numerics.algebra.basis import orthogonalised
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.algebra.sparse_solver import SparseSolver
from fdctrl.numerics.support.parallel import anywhere, total
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.simulation.set_points.least_squares import limited_least_squares
from fdctrl.simulation.set_points.objectives import Objective
from fdctrl.simulation.steady import SteadySolve

# A combination of actuators counts as having no effect if its response is relatively this small.
_NEGLIGIBLE_RESPONSE = 1e-9


class SetPointSolve(SteadySolve):
    """Finds the amplitudes whose steady state is nearest to a desired state, by Gauss–Newton.

    Each step takes the amplitudes that bring the linearised steady state nearest to the set-point.

    Attributes:
        amplitudes: the amplitudes of the last step.
    """

    most_steps = 60  # The convergence is only linear.
    failure = (
        "no steady state was found near the SetPoint: the continuation came {:.0%} of the way. "
        "Ask for a state that is nearer to one that the actuators can hold, or refine the mesh"
    )

    def __init__(
        self, problem: FrozenProblem, objective: Objective, boundary: Expr, instant: float
    ) -> None:
        """The `problem` must have no holding control."""
        super().__init__(problem, objective.states.degree, objective.guess, boundary, instant)
        self._objective = objective
        self.amplitudes = np.zeros(len(problem.span.shapes))
        self._change_without_bounds = np.zeros(self._states.size)

    def without_bounds(self) -> fd.Function | None:
        """Return the state that would be held without the bounds, or None if they do not matter.

        Call `solution` first. For a nonlinear equation the result is that of its linearisation.
        """
        if not anywhere(self._system.comm, self._change_without_bounds):
            return None
        return self._states.function(self._reached + self._change_without_bounds, "steady state")

    def _step(
        self,
        solver: SparseSolver,
        load: np.ndarray,
        values: np.ndarray,
        origin: np.ndarray,
        fraction: float,
    ) -> np.ndarray:
        """Return Newton's step without a control, plus the response to the best amplitudes.

        Along the continuation, the state to approach moves from the `origin` to the desired one.
        """
        solver.tolerate()  # The responses are not small corrections, so they must be exact.
        step, responses = np.split(solver.solve(np.vstack([load, self._inputs])), [1])
        basis, triangle = self._factorised(responses)
        objective = self._objective
        weighted = objective.weighted(values + step[0] - (1 - fraction) * origin)
        wanted = dots(self._system.comm, basis, fraction * objective.moments - weighted)
        unbounded, self.amplitudes = self._system.comm.bcast(self._nearest(triangle, wanted))
        self._change_without_bounds = (unbounded - self.amplitudes) @ responses
        return step[0] + self.amplitudes @ responses

    def _nearest(self, matrix: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the amplitudes a that minimise ‖matrix a − wanted‖, without and within the bounds.

        The bounds include the limit on their sum. If there are several, the result is the one
        whose control has the least norm.
        """
        # ‖root a‖ is the control's norm, free of the factors of a system's equations.
        root = np.linalg.cholesky(self._system.controls.scaled_gram).T
        whitening = np.linalg.inv(root)
        best = whitening @ np.linalg.lstsq(matrix @ whitening, wanted, _NEGLIGIBLE_RESPONSE)[0]
        problem = self._system.problem
        bounds = problem.bounds or (np.full(len(best), -np.inf), np.full(len(best), np.inf))
        most = problem.limits.total
        keeps_the_total = most is None or best.sum() <= most
        if keeps_the_total and np.array_equal(best, np.clip(best, *bounds)):
            return best, best
        largest_response = np.linalg.norm(matrix @ whitening)
        if not largest_response:
            return best, np.clip(best, *bounds)
        # A tiny cost of the amplitudes makes them unique.
        matrix = np.vstack([matrix, _NEGLIGIBLE_RESPONSE * largest_response * root])
        return best, limited_least_squares(matrix, np.pad(wanted, (0, len(root))), bounds, most)

    def _factorised(self, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the QR factors of the responses, in the objective's inner product.

        The normal equations would lose half the digits. Q has a zero row for each response that
        depends on the earlier ones.
        """
        comm = self._system.comm
        basis = np.zeros_like(responses)
        triangle = np.zeros((len(responses), len(responses)))
        weighted = self._objective.weighted
        for k, response in enumerate(responses):
            rest, triangle[:, k] = orthogonalised(
                response, basis, lambda v: dots(comm, basis, weighted(v))
            )
            size = math.sqrt(max(total(comm, rest * weighted(rest)), 0.0))
            if size > _NEGLIGIBLE_RESPONSE * np.linalg.norm(triangle[:, k]):
                basis[k] = rest / size
                triangle[k, k] = size
        return basis, triangle

    @cached_property
    def _inputs(self) -> np.ndarray:
        """The right-hand side of each actuator: its load, or its wall values."""
        loads, lifts = self._system.inputs(self._system.controls.shapes)
        loads[:, self._states.fixed] = lifts[:, self._states.fixed]
        return loads
