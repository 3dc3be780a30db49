"""The values of states at points: their largest size, and their violation of the bounds."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.dynamics.system import System
from fdctrl.numerics.fem.assembly import Assembly
from fdctrl.numerics.fem.cell_search import OffLattice
from fdctrl.numerics.fem.expressions import at_time, depends_on
from fdctrl.numerics.fem.numbering import Space, cell_nodes, node_points, scalar_element
from fdctrl.numerics.fem.sampling import lattice, monomials
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.bounds import NO_BOUND
from fdctrl.problem.state_space import StateSpace

_CELLS_AT_ONCE = 3_000  # The values between the nodes of so many cells stay in the cache.


class CellValues:
    """Evaluates states between their nodes, cell by cell.

    Its arrays are in Fortran order, in which a maximum over each cell's few points is quickest.

    Attributes:
        lattice: the points of the reference cell at which each cell is sampled.
        batches: this rank's cells, in at least one slice.
    """

    def __init__(self, states: StateSpace) -> None:
        self._function = fd.Function(states.V)
        self._element = scalar_element(states.V.ufl_element())
        self._width = states.V.block_size
        self._nodes = np.ascontiguousarray(cell_nodes(states.V).T, dtype=np.intp)
        starts = range(0, max(self._nodes.shape[1], 1), _CELLS_AT_ONCE)
        self.batches = [slice(start, start + _CELLS_AT_ONCE) for start in starts]
        self.lattice = lattice(states.mesh.ufl_cell())
        self._lattice_table = self.table(self.lattice)

    def table(self, points: np.ndarray) -> np.ndarray:
        """Return the basis functions at points of the reference cell, by [point, node]."""
        if not len(points):
            return np.empty((0, len(self._nodes)))
        return self._element.tabulate(0, points)[(0,) * points.shape[1]].T

    def at_nodes(self, state: np.ndarray) -> np.ndarray:
        """Return a state's values, without any pressure, indexed by [cell, node, component]."""
        return self._with_halos(state).take(self._nodes, axis=1).T

    def in_batches(self, state: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each of the `batches` of cells, with its values `at_nodes`."""
        values = self._with_halos(state)
        for cells in self.batches:
            yield cells, values.take(self._nodes[:, cells], axis=1).T

    def on_lattice(self, nodal: np.ndarray) -> np.ndarray:
        """Interpolate values `at_nodes` to the `lattice`, indexed by [cell, point, component]."""
        return (self._lattice_table @ nodal.T).T

    def highest_degree(
        self, state: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return a state less its best fit of lower degree, indexed by [cell, node, component].

        The fit is by least squares at the nodes of each of the `cells`.
        """
        points = node_points(self._element)
        degree = self._function.ufl_element().degree()
        lower = monomials(points, degree - 1)
        projector = np.eye(len(points)) - lower @ np.linalg.pinv(lower)
        return np.einsum("mn,cnk->cmk", projector, self.at_nodes(state)[cells], optimize=True)

    def peaks(self, rows: np.ndarray) -> np.ndarray:
        """Return the largest |y| of each row of states, or infinity if the row is not finite.

        The maximum is sought at the nodes, and on a lattice of points between them in each cell.
        """
        result = []
        for row in rows:
            squares = []
            for _, nodal in self.in_batches(row):
                for values in nodal, self.on_lattice(nodal):
                    squares.append(np.einsum("cpk,cpk->cp", values, values).max(initial=0.0))
            comm = self._function.comm
            result.append(largest(comm, np.where(np.isnan(squares), np.inf, squares)))
        return np.sqrt(result)

    def _with_halos(self, state: np.ndarray) -> np.ndarray:
        """Return a state's values at all nodes of this rank's cells, by [component, node]."""
        own = self._function.dat.data_wo
        own[:] = state[: own.size].reshape(own.shape)
        return self._function.dat.data_ro_with_halos.reshape(-1, self._width).T.copy()


class ValuesOffLattice:
    """Evaluates states at some `points` between those of the lattice."""

    def __init__(self, values: CellValues, points: OffLattice) -> None:
        self.points = points
        self._cells = points.chosen.nonzero()[0]
        self._table = values.table((values.lattice + points.offsets)[points.chosen])

    def rows(self, cells: slice) -> slice:
        """Return the numbers of those points that lie in these cells."""
        return slice(*np.searchsorted(self._cells, [cells.start, cells.stop]))

    def __call__(self, nodal: np.ndarray, first_cell: int = 0) -> np.ndarray:
        """Return the values by [point, component], given those `at_nodes` of successive cells."""
        rows = self.rows(slice(first_cell, first_cell + len(nodal)))
        return np.einsum("pn,pnc->pc", self._table[rows], nodal[self._cells[rows] - first_cell])


class _NodalBound:
    """Evaluates a lower (`sign` −1) or an upper (`sign` 1) bound at the nodes of a space."""

    def __init__(self, space: Space, end: Expr | None, sign: int) -> None:
        self._sign = sign
        self._function = fd.Function(space)
        self._interpolation = None
        if end is not None:
            tighter = fd.MIN if sign > 0 else fd.MAX
            self._interpolation = Assembly(fd.interpolate(end, space, access=tighter))

    def __call__(self) -> np.ndarray:
        """Return the values at the problem's present time, which are infinite where it has none."""
        sign = self._sign
        # The interpolation reuses its result, and keeps an old value that is tighter than the new.
        self._function.dat.data_wo[:] = sign * NO_BOUND
        if self._interpolation:
            self._function = self._interpolation()
        values = self._function.dat.data_ro.ravel()
        return np.where(sign * values < NO_BOUND / 2, values, sign * np.inf)


class StateBounds:
    """A problem's `state_bounds` at the nodes of a system, without a flow's pressure."""

    def __init__(self, system: System) -> None:
        self._problem = system.problem
        self._space = system.states.V
        ends = [end for end in self._problem.state_bounds if end is not None]
        self.steady = not any(depends_on(end, self._problem.time) for end in ends)
        self._known: tuple[np.ndarray, np.ndarray] | None = None

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's lower and upper bounds. Where one jumps, its tighter value holds."""
        if self._known is None or not self.steady:
            self._problem.time.assign(time)
            lower, upper = self._nodal
            self._known = lower(), upper()
        return self._known

    @cached_property
    def initial(self) -> np.ndarray:
        """The nodal values of y0. Unlike its projection, they do not overshoot where y0 jumps."""
        problem = self._problem
        return self._values(at_time(problem.initial, problem.time, 0.0))

    @cached_property
    def initial_peak(self) -> float:
        """The largest initial deviation |y0 − ȳ(0)|."""
        values = self._values(self._problem.initial_deviation).reshape(-1, self._space.block_size)
        return largest(self._space.comm, np.linalg.norm(values, axis=1))

    def violation(self, time: float, state: np.ndarray) -> float:
        """Return how far a state is outside the bounds. The result is negative if it is inside."""
        lower, upper = self.at(time)
        outside = np.maximum(lower - state[: len(lower)], state[: len(upper)] - upper)
        return largest(self._space.comm, np.where(np.isnan(outside), np.inf, outside))

    def _values(self, data: Expr) -> np.ndarray:
        return fd.Function(self._space).interpolate(data).dat.data_ro.ravel().copy()

    @cached_property
    def _nodal(self) -> tuple[_NodalBound, _NodalBound]:
        lower, upper = self._problem.state_bounds
        return _NodalBound(self._space, lower, -1), _NodalBound(self._space, upper, 1)
