"""Finite elements in time alone, on the layers of a cylinder."""

import numpy as np
from finat.ufl import FiniteElement
from numpy.polynomial.polynomial import polyder
from scipy.sparse import csr_array

from fdctrl.numerics.fem.numbering import node_points, scalar_element


class TimeBasis:
    """The basis functions of `element` on the layers between `times`, numbered in time order.

    Attributes:
        size: the number of basis functions.
        numbers: the global numbers of each layer's basis functions, in the element's own order.
        nodes: the time at which each basis function equals 1.
        fractions: the positions of the nodes within a layer, from 0 to 1, in time order.
        stride: the offset between the numbers of the basis functions of consecutive layers.
    """

    def __init__(self, times: np.ndarray, element: FiniteElement) -> None:
        self._times = times
        places = node_points(scalar_element(element))[:, 0]
        # With a continuous element, consecutive layers share one basis function.
        is_continuous = element.family() == "Lagrange"
        self.stride = len(places) - 1 if is_continuous else len(places)
        position_in_layer = places.argsort().argsort()
        self.numbers = self.stride * np.arange(len(times) - 1)[:, None] + position_in_layer
        self.fractions = np.sort(places)
        self.size = int(self.numbers.max()) + 1
        self.nodes = np.empty(self.size)
        self.nodes[self.numbers] = times[:-1, None] + np.outer(np.diff(times), places)
        # Each column holds the coefficients of 1, s, s², … of a basis function on 0 ≤ s ≤ 1.
        self._polynomials = np.linalg.inv(np.vander(self.fractions, increasing=True))

    def span(self, layer: int) -> slice:
        """Return the numbers of the basis functions that are not zero on this layer."""
        return slice(self.stride * layer, self.stride * layer + len(self.fractions))

    def layer_of(self, time: float) -> int:
        """Return the layer that contains `time`. A node between two layers belongs to the later."""
        return int(np.searchsorted(self._times[1:-1], time, side="right"))

    def table(self, fractions: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Tabulate the basis on a layer of unit length, as [fraction, function in time order]."""
        polynomials = polyder(self._polynomials, derivative) if derivative else self._polynomials
        return fractions[:, np.newaxis] ** np.arange(len(polynomials)) @ polynomials

    def evaluate(self, coefficients: np.ndarray, time: float, derivative: int = 0) -> np.ndarray:
        """Return a field's value at one time. `coefficients` has a row for each basis function."""
        span, values = self.nonzero_at(time, derivative)
        return np.tensordot(values, coefficients[span], 1)

    def nonzero_at(self, time: float, derivative: int = 0) -> tuple[slice, np.ndarray]:
        """Return the `span` of the layer that contains `time`, and its functions' values then."""
        layer = self.layer_of(time)
        start, end = self._times[layer : layer + 2]
        (values,) = self.table(np.array([(time - start) / (end - start)]), derivative)
        return self.span(layer), values / (end - start) ** derivative

    def at(self, fractions: np.ndarray, derivative: int = 0) -> csr_array:
        """Return the matrix of the basis functions' values at these fractions of every layer.

        The matrix has a row for each pair (layer, fraction), and a column for each basis function.
        """
        table = self.table(fractions, derivative)
        values = table / np.diff(self._times)[:, None, None] ** derivative
        rows = np.arange(values.size // values.shape[2]).repeat(values.shape[2])
        columns = np.broadcast_to(np.sort(self.numbers)[:, None], values.shape)
        return csr_array((values.ravel(), (rows, columns.ravel())))
