"""A region or a part of the boundary over which the state is averaged or compared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import nodal_values
from fdctrl.numerics.fem.geometry import on_walls
from fdctrl.numerics.fem.markers import resolve_walls
from fdctrl.numerics.fem.numbering import Space
from fdctrl.numerics.fem.quadrature import data_measure, integrated
from fdctrl.numerics.fem.sampling import Sampler
from fdctrl.numerics.fem.terminals import OnWalls, Parameter
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.actuation.boundary import Boundary
from fdctrl.problem.model import Model
from fdctrl.problem.regions import Region, as_indicator


def as_extent(where: Region | Boundary, mesh: fd.MeshGeometry) -> Expr:
    """Return the factor that confines an integrand to `where`."""
    if isinstance(where, Boundary):
        return OnWalls.of(resolve_walls("where", where.markers, mesh))
    return as_indicator(where, mesh)


class Extent:
    """Averages over the part of the domain or boundary that a `factor` from `as_extent` selects.

    Unlike a control region, that part need not consist of whole cells.
    """

    def __init__(
        self, name: str, factor: Expr, model: Model, mesh: fd.MeshGeometry, degree: int
    ) -> None:
        self._indicator = factor
        self._factor = model.weight * factor
        self._dx = data_measure(mesh, degree, factor)
        self._size = fd.assemble(integrated(self._factor, self._dx))
        if not self._size > 0:
            raise ValueError(
                f"{name} is empty: it lies outside the mesh, or is far smaller than a cell"
            )

    def mean(self, integrand: Expr) -> Any:
        """Assemble the mean of `integrand` over the extent."""
        return self.averager(integrand)()

    def averager(self, integrand: Expr) -> Callable[[], Any]:
        """Return a function that assembles the mean of `integrand`, with its present data."""
        form = integrated(Parameter(1 / self._size) * self._factor * integrand, self._dx)
        return partial(fd.assemble, form, mat_type="aij")

    def greatest(self, size: Expr, space: Space) -> float:
        """Return the greatest value on the extent of a `size` that is nowhere negative.

        Cells are sampled on a lattice of points, and walls at the nodes of `space`.
        """
        mesh = space.mesh()
        if isinstance(self._indicator, OnWalls):
            values = nodal_values(space, size)[on_walls(space, self._indicator.walls)]
        else:
            values = Sampler(mesh, self._indicator * size)()
        return max(largest(mesh.comm, values), 0.0)
