"""Serialisation of UFL expressions as a table: a row per node, with operands as row numbers."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from fdctrl.numerics.fem.checkpoint import packed, unpacked
from fdctrl.numerics.fem.numbering import in_lagrange_space, is_real
from fdctrl.numerics.fem.terminals import OnWalls, Parameter, Snapshots, TimeSeries

_CLASSES = {kind.__name__: kind for kind in classes.all_ufl_classes}


class TableWriter:
    """Builds the table `rows`. A row refers to a `Function` by its index in `functions`.

    `symbols` are the terminals that are stored only by name, such as the time and the state.
    """

    def __init__(self, symbols: Mapping[str, Expr]) -> None:
        self.rows: list[list[Any]] = [["symbol", name] for name in symbols]
        self.functions: list[fd.Function] = []
        self._places = {symbol: n for n, symbol in enumerate(symbols.values())}

    def add(self, expression: Expr) -> int:
        """Add the nodes of `expression` to the table, and return the row number of its root."""
        expression = expand_derivatives(expression)
        for node in unique_post_traversal(expression):
            if node not in self._places:
                self.rows.append(self._row(node))
                self._places[node] = len(self.rows) - 1
        return self._places[expression]

    def _row(self, node: Expr) -> list[Any]:
        """Return the row of one node: the name of its kind, followed by what defines the node."""
        kind = node._ufl_class_.__name__
        if isinstance(node, classes.Operator):
            return [kind, *(self._places[operand] for operand in node.ufl_operands)]
        if isinstance(node, OnWalls):
            return ["walls", node.walls]
        if isinstance(node, TimeSeries):
            self.functions.append(packed(node.snapshots.space, node.snapshots.values))
            times = node.snapshots.times.tolist()
            numbers = [] if node.snapshots.numbers is None else [node.snapshots.numbers.tolist()]
            return ["series", len(self.functions) - 1, times, node.ufl_shape, *numbers]
        if isinstance(node, fd.Function) and not is_real(node):
            self.functions.append(in_lagrange_space(node))
            return ["function", len(self.functions) - 1]
        if isinstance(node, fd.Constant | fd.Function):
            return ["constant", node.dat.data_ro.reshape(node.ufl_shape).tolist()]
        if isinstance(node, classes.ScalarValue):
            return ["number", node.value()]
        if isinstance(node, classes.MultiIndex):
            # A fixed index is stored as a number, and a free index as a list of one number.
            fixed = classes.FixedIndex
            return [kind, *(int(i) if isinstance(i, fixed) else [i.count()] for i in node)]
        if isinstance(node, classes.Zero):
            return [kind, node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions]
        if isinstance(node, classes.Identity | classes.PermutationSymbol):
            return [kind, node.ufl_shape[0]]
        if isinstance(node, classes.GeometricQuantity | classes.Label):
            return [kind]
        raise TypeError(f"the problem's data hold a {kind}, which cannot be saved")


def read_table(
    rows: list[list[Any]],
    symbols: Mapping[str, Expr],
    mesh: fd.MeshGeometry,
    function: Callable[[int], fd.Function],
) -> list[Expr]:
    """Return the expression of each row. For safety, a row can name only UFL's own classes.

    `function(n)` loads the `Function` that had the index n in `TableWriter.functions`.
    """
    nodes: list[Expr] = []
    indices: dict[int, ufl.Index] = {}

    def index(number: int) -> ufl.Index:
        return indices.setdefault(number, ufl.Index())

    def zero(shape: list[int], free: list[int], sizes: list[int]) -> Expr:
        pairs = sorted((index(i).count(), size) for i, size in zip(free, sizes, strict=True))
        return classes.Zero(tuple(shape), *zip(*pairs, strict=True))

    def series(
        number: int, times: list[float], shape: list[int], numbers: list[float] | None = None
    ) -> Expr:
        space, values = unpacked(function(number), tuple(shape))
        if numbers is not None:
            return TimeSeries.of(Snapshots.uniform(space, np.array(times), np.array(numbers)))
        return TimeSeries.of(Snapshots(space, np.array(times), values))

    terminals: dict[str, Callable[..., Expr]] = {
        "symbol": symbols.__getitem__,
        "function": function,
        "series": series,
        "walls": lambda walls: OnWalls.of(walls if isinstance(walls, str) else tuple(walls)),
        "constant": Parameter,
        "number": ufl.as_ufl,
        "MultiIndex": lambda *entries: classes.MultiIndex(
            tuple(classes.FixedIndex(i) if isinstance(i, int) else index(*i) for i in entries)
        ),
        "Zero": zero,
        "Identity": classes.Identity,
        "PermutationSymbol": classes.PermutationSymbol,
        "Label": classes.Label,
    }
    for kind, *details in rows:
        if kind in terminals:
            nodes.append(terminals[kind](*details))
        elif issubclass(_CLASSES[kind], classes.GeometricQuantity):
            nodes.append(_CLASSES[kind](mesh))
        elif issubclass(_CLASSES[kind], classes.Operator):
            nodes.append(_CLASSES[kind](*(nodes[n] for n in details)))
        else:
            raise KeyError(kind)
    return nodes
