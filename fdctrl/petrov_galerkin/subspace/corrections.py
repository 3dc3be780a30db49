"""Candidates for new basis vectors, from spatial solves with the residuals as right-hand sides."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.algebra.factorisation import Factors
from fdctrl.algebra.rows import dots, multiply
from fdctrl.petrov_galerkin.terms import SystemTerms
from fdctrl.support.parallel import largest, total

_SHIFTS = 3
_SEEDING_ROUNDS = 3
_LARGEST_COMPLETE_BASIS = 300  # One factorisation of this size is quicker than growing a basis.
_LARGEST_DIVERGENCE = 1e-12  # Relative to the size of the terms that cancel in ∇·u.
_PATTERN = PETSc.Mat.Structure


class Corrections:
    """Approximates the system on a layer of length Δt by the spatial matrix A + σM, σ = 2/Δt.

    Only the span of the corrections matters, so a few shifts σ serve all the layers. A flow's
    solves include its constraint, so its basis is divergence-free and needs no pressure.
    """

    def __init__(self, terms: SystemTerms, configure: Callable[[PETSc.KSP], None] | None) -> None:
        self._terms, self._states, rule = terms, terms.states, terms.rule
        self._comm = self._states.mesh.comm
        self._constraint = None
        if self._states.has_pressure:
            self._constraint = terms.restricted(self._states.constraint)
            self._constraint.scale(self._states.constraint_scale(terms.domain.final_time))
        rates = 2 / np.diff(terms.domain.times)
        greatest_shift = max(rates.max() / 4, rates.min())
        self._shifts = np.unique(np.geomspace(rates.min(), greatest_shift, _SHIFTS))
        self.factors = [self._states.factors(self._shifted(s), configure) for s in self._shifts]

        # Assign each time basis function to the layer that contains its node, or starts there.
        layers = np.arange(len(rates)).repeat(rule.state.stride)
        layers = np.concatenate([layers, layers, layers[-1:]])
        self._nearest = abs(np.log(rates[layers, np.newaxis] / self._shifts)).argmin(axis=1)
        self._of_state = np.arange(rule.size) >= rule.state.size  # p̂ tests the state equation.
        tau = terms.domain.final_time - np.concatenate([rule.state.nodes, rule.adjoint.nodes])
        self._lengths = 2 / rates[layers] / rule.state.stride
        self._scales = 1 / (np.sqrt(self._lengths) * terms.domain.units.weight_ratio(tau))
        self._tau = tau
        self._traces = _Traces(terms) if self._states.is_driven else None

    def seeds(self, load: np.ndarray) -> np.ndarray:
        """Return the first basis vectors: the initial state and its responses, smoothed."""
        terms, slowest = self._terms, self.factors[0]
        if 0 < self._states.freedoms <= _LARGEST_COMPLETE_BASIS:
            units = self._states.unit_vectors()
            if self._constraint is None:
                return units
            loads = self._free(multiply(terms.mass, units))
            return self._normalised(self.factors[-1].solve(loads))
        vectors = [factors.solve(self._free(load)) for factors in self.factors]
        for _ in range(_SEEDING_ROUNDS):
            last = self._normalised(vectors[-1])
            vectors.append(slowest.solve(self._free(multiply(terms.mass, last))))
            in_region = multiply(terms.adjoint_costs[-1].space, last)
            vectors.append(slowest.solve(self._free(in_region), transposed=True))
        return self._normalised(np.vstack(vectors))

    def __call__(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the estimated errors in p̂ and û, and in a boundary control's trace (or None).

        They are scaled so that their squared norms add up to an error in the cost.
        """
        vectors, on_boundary = np.empty_like(residual), residual[~self._of_state]
        for n, factors in enumerate(self.factors):
            for of_state in (False, True):
                rows = np.flatnonzero((self._nearest == n) & (self._of_state == of_state))
                vectors[rows] = factors.solve(self._free(residual[rows]), transposed=not of_state)
                if self._traces and not of_state:
                    # A flow's residual lacks the pressure, which the solve has just supplied.
                    transpose = self._shifted(self._shifts[n]).transpose()
                    on_boundary[rows] -= multiply(transpose, vectors[rows])
        vectors *= self._scales[:, np.newaxis]
        vectors[:, self._states.is_pressure] = 0.0
        if not self._traces:
            return vectors, None
        own, units = ~self._of_state, self._terms.domain.units
        scales = 1 / np.sqrt(self._lengths[own] * units.boundary_factor * self._tau[own] ** 3)
        return vectors, scales[:, np.newaxis] * self._traces(on_boundary)

    def smoothed(self, vectors: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        """Return (A + σM)⁻¹ M vectors, normalised. The least shift σ favours the slowest modes."""
        loads = self._free(multiply(self._terms.mass, vectors))
        return self._normalised(self.factors[0].solve(loads, transposed=adjoint))

    def random_states(self, count: int) -> np.ndarray:
        """Return vectors of white noise, which are the same in every run."""
        noise = np.random.default_rng(self._comm.rank).standard_normal((count, self._states.size))
        return self._normalised(self._free(noise))

    def lifted(self, traces: np.ndarray) -> np.ndarray:
        """Extend the boundary values `traces` smoothly into the domain."""
        assert self._traces is not None
        values = self._traces.without_flux(traces * self._states.on_control)
        return self.factors[0].solve(values) * ~self._states.is_pressure

    def divergence_free(self, vectors: np.ndarray) -> np.ndarray:
        """Return `vectors` without the round-off in ∇·u, which orthogonalisation magnifies."""
        if self._constraint is None or not len(vectors):
            return vectors
        divergence = multiply(self._constraint, vectors)
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], vectors.shape[1])
        terms = multiply(self._constraint, vectors[-1:] * signs)
        found, scale = (largest(self._comm, abs(values)) for values in (divergence, terms))
        if found <= _LARGEST_DIVERGENCE * scale:
            return vectors
        excess = self.factors[-1].solve(self._free(divergence))
        return vectors - excess * ~self._states.is_pressure

    def final_miss(self, residual: np.ndarray) -> float:
        """Estimate the error in y(T) that the state equation's residual causes.

        Backward Euler steps of length 1/σ carry the residual to T. The weights must be uniform.
        """
        terms, domain, shift = self._terms, self._terms.domain, self._shifts[0]
        tau = self._tau[self._of_state]
        weights = np.exp(-float(domain.base_chi) / tau) / domain.units.weight_ratio(tau)
        steps_left = np.maximum(np.rint(tau * shift), 1)
        state, impulses = np.zeros((1, residual.shape[1])), residual[terms.rule.state.size :]
        for left in range(int(steps_left.max()), 0, -1):
            now = steps_left == left
            load = multiply(terms.mass, state) + weights[now] @ impulses[now]
            state = shift * self.factors[0].solve(self._free(load))
        return float(np.sqrt(total(self._comm, state * multiply(terms.mass, state))))

    def _shifted(self, shift: float) -> PETSc.Mat:
        matrix = self._terms.stiffness.copy()
        matrix.axpy(shift, self._terms.mass, _PATTERN.UNKNOWN_NONZERO_PATTERN)
        if self._constraint is not None:
            matrix.axpy(1.0, self._constraint, _PATTERN.UNKNOWN_NONZERO_PATTERN)
        return matrix

    def _free(self, loads: np.ndarray) -> np.ndarray:
        """Return a copy of `loads` that is zero in the constrained entries."""
        loads = loads.copy()
        loads[:, self._states.fixed] = 0.0
        return loads

    def _normalised(self, vectors: np.ndarray) -> np.ndarray:
        vectors = vectors * ~self._states.is_pressure
        squares = np.diag(dots(self._comm, vectors, multiply(self._terms.mass, vectors)))
        return vectors / np.sqrt(np.where(squares > 0, squares, 1.0))[:, np.newaxis]


class _Traces:
    """Maps loads on the control's boundary to the boundary values that represent them in L².

    If a flow has no outlet, the values must have no net flux, and are projected to have none.
    """

    def __init__(self, terms: SystemTerms) -> None:
        self._states = states = terms.states
        mass, elsewhere = terms.state_costs[-1].space.copy(), np.flatnonzero(~states.on_control)
        self._factors = Factors(mass, elsewhere, mumps=False, symmetric=True)
        self._flux = self._normal = None
        if states.pressure_is_free and states.control_has_flux:
            self._flux = (states.flux * states.on_control)[np.newaxis]
            self._normal = self._factors.solve(self._flux)
            self._normal /= dots(states.mesh.comm, self._normal, self._flux)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        return self.without_flux(self._factors.solve(loads * self._states.on_control))

    def without_flux(self, values: np.ndarray) -> np.ndarray:
        if self._flux is None:
            return values
        return values - dots(self._states.mesh.comm, values, self._flux) @ self._normal
