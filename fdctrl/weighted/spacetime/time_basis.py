"""Finite elements in time alone, on the layers of a cylinder."""

import numpy as np
from finat.ufl import FiniteElement
from numpy.polynomial.polynomial import polyder
from scipy.sparse import csr_array

from fdctrl.numerics.fem.numbering import node_points, scalar_element


class TimeBasis:
    """The basis functions of `element` on the layers between `times`, numbered in time order.

    Attributes:
        numbers: the global numbers of each layer's basis functions, in the element's own order.
        nodes: the time at which each basis function equals 1.
        fractions: the positions of the nodes within a layer, from 0 to 1, in time order.
        stride: the offset between the numbers of the basis functions of consecutive layers.
    """

    def __init__(self, times: np.ndarray, element: FiniteElement) -> None:
        self._times = times
        places = node_points(scalar_element(element))[:, 0]
        self.stride = stride = len(places) - (element.family() == "Lagrange")
        self.numbers = stride * np.arange(len(times) - 1)[:, None] + places.argsort().argsort()
        self.fractions = np.sort(places)
        self.size = int(self.numbers.max()) + 1
        self.nodes = np.empty(self.size)
        self.nodes[self.numbers] = times[:-1, None] + np.outer(np.diff(times), places)
        self._powers = np.linalg.inv(np.vander(self.fractions, increasing=True))

    def span(self, layer: int) -> slice:
        """The numbers of the functions that are not zero on this layer."""
        return slice(self.stride * layer, self.stride * layer + len(self.fractions))

    def layer_of(self, time: float) -> int:
        """Return the layer that contains `time`. A node between two layers belongs to the later."""
        return int(np.searchsorted(self._times[1:-1], time, side="right"))

    def table(self, fractions: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Tabulate the basis on a layer of unit length, as [fraction, function in time order]."""
        powers = polyder(self._powers, derivative) if derivative else self._powers
        return fractions[:, np.newaxis] ** np.arange(len(powers)) @ powers

    def evaluate(self, coefficients: np.ndarray, time: float, derivative: int = 0) -> np.ndarray:
        """The value at one time of the field that has a row of `coefficients` per function."""
        layer = self.layer_of(time)
        start, end = self._times[layer : layer + 2]
        (values,) = self.table(np.array([(time - start) / (end - start)]), derivative)
        return np.tensordot(values / (end - start) ** derivative, coefficients[self.span(layer)], 1)

    def at(self, fractions: np.ndarray, derivative: int = 0) -> csr_array:
        """Return the evaluation matrix: a row per (layer, fraction), a column per function."""
        table = self.table(fractions, derivative)
        values = table / np.diff(self._times)[:, None, None] ** derivative
        rows = np.arange(values.size // values.shape[2]).repeat(values.shape[2])
        columns = np.broadcast_to(np.sort(self.numbers)[:, None], values.shape)
        return csr_array((values.ravel(), (rows, columns.ravel())))
