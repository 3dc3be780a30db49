"""Candidates for new basis vectors, from spatial solves with the residuals as right-hand sides."""

from typing import NamedTuple

import numpy as np

from fdctrl.numerics.algebra.options import Options
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.reduction.reduced import ReducedModel
from fdctrl.weighted.petrov_galerkin.terms import SystemTerms
from fdctrl.weighted.spacetime.weights import Units

_SHIFTS = 3  # The number of shifts σ, each of which needs a sparse solver.
_SEEDING_ROUNDS = 3  # The first basis vectors are smoothed this many times.


def reduced_model(terms: SystemTerms, options: Options | None) -> ReducedModel:
    """Return a model with an empty basis, whose shifts span the rates 2/Δt of the layers."""
    rates = 2 / np.diff(terms.domain.times)
    shifts = np.unique(np.geomspace(rates.min(), max(rates.max() / 4, rates.min()), _SHIFTS))
    traces = terms.system.traces
    boundary_mass = None if traces is None else _boundary_length(terms) * traces.mass
    return ReducedModel(terms.system, shifts, terms.stiffness, boundary_mass, options)


def _boundary_length(terms: SystemTerms) -> float:
    """Return the factor that gives the boundary's mass matrix the units of the matrix E."""
    return Units.natural(terms.problem).length * terms.problem.mean_capacity


class Correction(NamedTuple):
    """The errors that one residual suggests, with a row for each row of that residual.

    A row of the adjoint equation gives an error in p̂, and a row of the state equation gives one in
    û. The rows of `vectors` and `traces` are scaled so that the sum of their squared norms in space
    approximates the squared norm over space and time.
    """

    vectors: np.ndarray
    traces: np.ndarray | None  # The errors in the boundary values of a Dirichlet control.
    pressures: np.ndarray  # The values of a flow's pressure that balance the residual.


class Corrections:
    """Approximates the system on a layer of length Δt by the spatial matrix A + σE, σ = 2/Δt.

    Only the span of the corrections matters, so the few shifts σ of `model` serve all the layers.
    """

    def __init__(self, terms: SystemTerms, model: ReducedModel) -> None:
        self._terms = terms
        self._states = terms.states
        self.model = model
        rule = terms.rule
        self._traces = terms.system.traces
        self._boundary_length = _boundary_length(terms)
        rates = 2 / np.diff(terms.domain.times)

        # Assign each time basis function to the layer that contains its node, or starts there.
        layers = np.arange(len(rates)).repeat(rule.state.stride)
        layers = np.concatenate([layers, layers, layers[-1:]])
        # Each array below has an entry for each time basis function, and so for each row.
        self._nearest_shift = abs(np.log(rates[layers, np.newaxis] / model.shifts)).argmin(axis=1)
        self._is_state_equation = np.arange(rule.size) >= rule.state.size  # p̂ tests that equation.
        nodes = np.concatenate([rule.state.nodes, rule.adjoint.nodes])
        self._tau = terms.domain.final_time - nodes
        self._durations = 2 / rates[layers] / rule.state.stride
        self._scales = 1 / (np.sqrt(self._durations) * terms.domain.units.weight_ratio(self._tau))

    def seeds(self, load: np.ndarray) -> np.ndarray:
        """Return the first basis vectors: the initial state, and smoothed responses to its load."""
        model = self.model
        vectors = [model.solve(load, n) for n in range(len(model.shifts))]
        for _ in range(_SEEDING_ROUNDS):
            last = model.normalised(vectors[-1])
            in_region = multiply(self._terms.adjoint_costs[-1].space, last)
            vectors += [model.smoothed(last), model.solve(in_region, adjoint=True)]
        if not self._states.has_pressure:  # A flow's projection would need another factorisation.
            # Modes that are too stiff for the first layer keep their initial size until the stop.
            # Smoothed vectors approximate them slowly, so the unsmoothed state is included too.
            vectors.append(model.system.projection.represent(load[0])[np.newaxis])
        return model.normalised(np.vstack(vectors))

    def __call__(self, residual: np.ndarray) -> Correction:
        """Return the correction for a residual on the mesh, from one sparse solve for each row."""
        vectors = np.empty_like(residual)
        on_boundary = residual[~self._is_state_equation]
        for n, shift in enumerate(self.model.shifts):
            for is_state_equation in (False, True):
                of_equation = self._is_state_equation == is_state_equation
                rows = np.flatnonzero(of_equation & (self._nearest_shift == n))
                vectors[rows] = self.model.solve(residual[rows], n, adjoint=not is_state_equation)
                if self._traces and not is_state_equation:
                    # A flow's residual lacks the pressure, which the solve has just supplied.
                    transpose = self.model.shifted(shift).transpose()
                    on_boundary[rows] -= multiply(transpose, vectors[rows])
        pressures = vectors[:, self._states.is_pressure]
        vectors *= self._scales[:, np.newaxis]
        vectors[:, self._states.is_pressure] = 0.0
        if not self._traces:
            return Correction(vectors, None, pressures)
        of_adjoint = ~self._is_state_equation
        controls = self._terms.system.controls
        optimality = self._terms.domain.optimality
        costs = optimality.cost_factor(self._tau[of_adjoint]) * self._durations[of_adjoint]
        traces = self._traces.representing(on_boundary)
        is_state = ~self._states.is_pressure
        traces[:, is_state] = controls.fields(controls.coefficients(traces[:, is_state]))
        traces = traces / np.sqrt(self._boundary_length * costs)[:, np.newaxis]
        return Correction(vectors, traces, pressures)

    def less_pressure(self, residual: np.ndarray, pressures: np.ndarray) -> np.ndarray:
        """Return a flow's residual without the gradient of the `pressures` that balance it.

        That gradient stays large as the solve converges. So it would swamp the rest of the residual
        in a product with any vector that is not divergence-free to round-off.
        """
        if not self._states.has_pressure:
            return residual
        fields = np.zeros_like(residual)
        fields[:, self._states.is_pressure] = -pressures
        balanced = multiply(self.model.shifted(0.0), fields)
        balanced += residual
        return balanced

    def lifted(self, traces: np.ndarray) -> np.ndarray:
        """Extend the boundary values `traces` smoothly into the domain."""
        assert self._traces is not None
        values = self._traces.admissible(traces)
        return self.model.solver().solve(values) * ~self._states.is_pressure

    def final_error(self, residual: np.ndarray) -> float:
        """Estimate the error in y(T) that the state equation's residual causes.

        Backward Euler steps of length 1/σ carry the residual to T. The weights must be uniform.
        """
        terms = self._terms
        domain = terms.domain
        shift = self.model.shifts[0]
        tau = self._tau[self._is_state_equation]
        weights = np.exp(-float(domain.base_chi) / tau) / domain.units.weight_ratio(tau)
        steps_left = np.maximum(np.rint(tau * shift), 1)
        state = np.zeros((1, residual.shape[1]))
        impulses = residual[terms.rule.state.size :]
        for left in range(int(steps_left.max()), 0, -1):
            now = steps_left == left
            load = multiply(terms.mass, state) + weights[now] @ impulses[now]
            state = shift * self.model.solve(load)
        return terms.system.size(state[0])
