"""Gauss's rule on each time layer, and the matrices in time that it gives."""

import numpy as np

from fdctrl.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.spacetime.time_basis import TimeBasis
from fdctrl.spacetime.weighted import WeightedCylinder


class TimeRule:
    """The rule of the extruded mesh's measure, with the default formulation's bases in time.

    Attributes:
        times, tau, weights: t, T − t and the quadrature weight, by [layer, point].
        state, adjoint: the bases of û and of p̂.
        size: their functions together, of which those of û come first.
    """

    def __init__(self, domain: WeightedCylinder) -> None:
        self.fractions, weights = domain.gauss_rule(domain.time_degree + 2)
        self.weights = weights.reshape(domain.layers, -1)
        self.times = domain.times_at(self.fractions).reshape(domain.layers, -1)
        self.tau = domain.final_time - self.times
        self.state = TimeBasis(domain.times, discontinuous_in_time(domain.time_degree - 1))
        self.adjoint = TimeBasis(domain.times, continuous_in_time(domain.time_degree))
        self.size = self.state.size + self.adjoint.size

    @property
    def state_lengths(self) -> np.ndarray:
        """The integral of the square of each function of `state`. They are orthogonal."""
        return np.diagonal(self.integral(self.state, self.state, 1.0), axis1=1, axis2=2).ravel()

    def integral(
        self, test: TimeBasis, trial: TimeBasis, factor: np.ndarray | float, derivative: int = 0
    ) -> np.ndarray:
        """∫ factor test trial, by [layer, function of test, function of trial].

        `derivative` is the number of times that the test functions are differentiated.
        """
        lengths = self.weights.sum(axis=1, keepdims=True)
        weights = factor * self.weights / lengths**derivative
        tests = test.table(self.fractions, derivative).T
        return (tests * weights[:, np.newaxis]) @ trial.table(self.fractions)
