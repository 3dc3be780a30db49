"""The load vectors of many data at once, with the rules that Firedrake's kernels would use.

Formulas are integrated with NumPy, so that none needs a kernel of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.classes import Expr

from fdctrl.numerics.fem.cut_cells import CutCells, comparisons
from fdctrl.numerics.fem.expressions import assignables, contains
from fdctrl.numerics.fem.formulas import Formula, as_formula
from fdctrl.numerics.fem.geometry import EVERYWHERE, Walls, wall_rule
from fdctrl.numerics.fem.loads import data_load
from fdctrl.numerics.fem.numbering import (
    Space,
    global_numbers,
    local_size,
    node_count,
    owned_cells,
)
from fdctrl.numerics.fem.point_rules import (
    MeshPoints,
    NodalValues,
    ReferenceFacet,
    ReferenceRule,
    cell_rule,
    facet_rule,
    lattice_rule,
)
from fdctrl.numerics.fem.quadrature import data_degree, jump_degree
from fdctrl.numerics.fem.sampling import comes_near_zero
from fdctrl.numerics.fem.steep_cells import steep_cells
from fdctrl.numerics.support.parallel import anywhere

_DEGREE_BESIDE_A_JUMP = 19  # This rule integrates the smooth pieces of a facet that a jump cuts.


@no_annotations
def data_loads(data: Sequence[Expr], space: Space, degree: int) -> np.ndarray:
    """Return this rank's entries of the `data_load` of each of `data`, as rows."""
    mesh = space.mesh()
    loads = _Loads(data, space)
    cells = np.arange(owned_cells(mesh))
    rule = cell_rule(mesh.ufl_cell(), data_degree(mesh, degree))
    jumps = _JumpRules(loads.nodal, degree)
    gentle = []
    for k, formula in loads.formulas.items():
        if formula.may_jump:
            loads.add([k], jumps.points(formula.expression))
        elif (is_steep := steep_cells(mesh, formula.expression)).any():
            loads.add([k], jumps.dense_points(cells[is_steep]))
            loads.add([k], MeshPoints.in_batches(loads.nodal, cells[~is_steep], rule))
        else:
            gentle.append(k)
    loads.add(gentle, MeshPoints.in_batches(loads.nodal, cells, rule))
    return loads.rows(lambda each: data_load(each, space, degree))


@no_annotations
def wall_loads(data: Sequence[Expr], space: Space, walls: Walls, degree: int) -> np.ndarray:
    """Return this rank's entries of  ∫ data·w ds  over `walls`, by a rule of this `degree`.

    The facets on which a formula jumps get a rule that follows the jump.
    """
    mesh = space.mesh()
    loads = _Loads(data, space)
    facets = mesh.exterior_facets
    chosen = np.arange(facets.set.size)
    if walls != EVERYWHERE:
        chosen = np.intersect1d(chosen, facets.subset(walls).indices)
    cells = facets.facet_cell[chosen].ravel()
    sides = facets.local_facet_dat.data_ro[chosen].ravel()
    jumps = {k: _jumps_on_walls(mesh, formula) for k, formula in loads.formulas.items()}
    jumping = [k for k, levels in jumps.items() if levels]
    smooth = sorted(jumps.keys() - jumping)
    for side in range(mesh.ufl_cell().num_facets):
        wall = _WallRules(loads.nodal, cells[sides == side], side, degree)
        loads.add(smooth, wall.plain_points())
        for k in jumping:
            loads.add([k], wall.points_that_follow(jumps[k]))
    ds = wall_rule(mesh, walls, degree)
    return loads.rows(lambda each: fd.assemble(ufl.inner(each, fd.TestFunction(space)) * ds))


class _Loads:
    """The loads of some data on a space, while they are being summed.

    Attributes:
        formulas: those of the data that NumPy can evaluate, by their index.
    """

    def __init__(self, data: Sequence[Expr], space: Space) -> None:
        self._data = data
        self._space = space
        formulas = enumerate(map(as_formula, data))
        self.formulas = {k: formula for k, formula in formulas if formula is not None}
        fields = assignables(*(f for each in self.formulas.values() for f in each.functions))
        self.nodal = NodalValues(space.mesh(), fields)
        self._sums = np.zeros((len(data), node_count(space, halo=True), space.block_size))

    def add(self, indices: list[int], batches: Iterator[MeshPoints]) -> None:
        """Add the integrals over these points, for the formulas with these indices."""
        for points in batches if indices else ():
            for k in indices:
                points.add_load(self.formulas[k].expression, self._space, self._sums[k])

    def rows(self, assemble: Callable[[Expr], fd.Cofunction]) -> np.ndarray:
        """Return the loads. Those of the data that are no formulas come from `assemble`."""
        space = self._space
        sums = self._sums.reshape(len(self._data), -1)
        rows, halos = np.hsplit(sums, [local_size(space)])
        if anywhere(space.comm, halos):
            # A cell also adds to the nodes that it shares with other ranks, and that they own.
            numbers = global_numbers(space)[0].ravel()[local_size(space) :]
            vector = PETSc.Vec().createMPI((local_size(space), None), comm=space.comm)
            for row, halo in zip(rows, halos, strict=True):
                vector.array_w[:] = row
                vector.setValues(numbers, halo, PETSc.InsertMode.ADD_VALUES)
                vector.assemble()
                row[:] = vector.array_r
            vector.destroy()
        for k, data in enumerate(self._data):
            if k not in self.formulas:
                rows[k] = assemble(data).dat.data_ro.ravel()
        return np.ascontiguousarray(rows)


class _JumpRules:
    """The points at which formulas that may jump inside a cell, or are steep, are integrated."""

    def __init__(self, nodal: NodalValues, degree: int) -> None:
        self._nodal = nodal
        self._degree = degree
        self._mesh = nodal.mesh

    def points(self, formula: Expr) -> Iterator[MeshPoints]:
        """Yield points that follow the jump in the cells that it cuts, and dense ones elsewhere.

        A cell is left out if the formula is zero on its lattice, and no jump is near.
        """
        mesh = self._mesh
        is_needed = self._lattice.values(formula).any(axis=(0, 2))
        if levels := comparisons(formula):
            samples = np.concatenate([self._lattice.values(level) for level in levels])
            is_needed |= comes_near_zero(samples).any(axis=0)
            with np.errstate(invalid="ignore"):
                cut = CutCells(mesh, samples.swapaxes(0, 1), data_degree(mesh, self._degree))
            is_needed &= ~cut.mask
            for cells, points, weights in cut.reference_batches():
                if len(cells):
                    rule = ReferenceRule(points, weights, is_shared=False)
                    yield MeshPoints(self._nodal, cells, rule)
        yield from self.dense_points(np.flatnonzero(is_needed))

    def dense_points(self, cells: np.ndarray) -> Iterator[MeshPoints]:
        """Return the points of the very fine fixed rule in these cells."""
        mesh = self._mesh
        rule = cell_rule(mesh.ufl_cell(), jump_degree(mesh, self._degree), "canonical")
        return MeshPoints.in_batches(self._nodal, cells, rule)

    @cached_property
    def _lattice(self) -> MeshPoints:
        cells = np.arange(owned_cells(self._mesh))
        return MeshPoints(self._nodal, cells, lattice_rule(self._mesh.ufl_cell()))


class _WallRules:
    """The points on one `side` of some cells, at which formulas on a wall are integrated."""

    def __init__(self, nodal: NodalValues, cells: np.ndarray, side: int, degree: int) -> None:
        self._nodal = nodal
        self._cells = cells
        self._facet = ReferenceFacet(nodal.mesh.ufl_cell(), side)
        self._rule = facet_rule(nodal.mesh.ufl_cell(), side, degree)

    def plain_points(self, chosen: np.ndarray | slice = slice(None)) -> Iterator[MeshPoints]:
        return MeshPoints.in_batches(self._nodal, self._cells[chosen], self._rule)

    def points_that_follow(self, levels: list[Expr]) -> Iterator[MeshPoints]:
        """Yield points that follow the zeros of the `levels`, and plain ones in the uncut cells."""
        mesh = self._nodal.mesh
        facet = self._facet
        lattice = MeshPoints(self._nodal, self._cells, lattice_rule(mesh.ufl_cell()))
        samples = np.concatenate([lattice.values(level) for level in levels])
        with np.errstate(invalid="ignore"):
            cut = CutCells(mesh, samples.swapaxes(0, 1), _DEGREE_BESIDE_A_JUMP, facet.corners)
        for rows, points, weights in cut.reference_batches():
            if len(rows):
                weights = facet.stretch * weights
                rule = ReferenceRule(points, weights, is_shared=False, normal=facet.normal)
                yield MeshPoints(self._nodal, self._cells[rows], rule)
        yield from self.plain_points(~cut.mask)


def _jumps_on_walls(mesh: fd.MeshGeometry, formula: Formula) -> list[Expr]:
    """Return the level functions of those jumps in a formula that can cross a facet."""
    if mesh.topological_dimension == 1:
        return []
    levels = comparisons(formula.expression)
    return [level for level in levels if not contains(level, ufl.FacetNormal)]
