"""An equation on a mesh: its weak form, its finite elements and its boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Self, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement, FiniteElementBase
from ufl.classes import Expr

from fdctrl.equations import Equation
from fdctrl.equations.equation import StateLayout
from fdctrl.equations.operator import Operator
from fdctrl.fem.geometry import EVERYWHERE, Walls, boundary_mass, on_walls
from fdctrl.fem.markers import Markers, resolve_walls
from fdctrl.fem.numbering import Space, with_shape

Dirichlet: TypeAlias = Markers | Mapping[int | str, Markers] | None


@dataclass(frozen=True, eq=False)
class Model:
    """The weak form and boundary conditions: all that a discretisation needs of the equation."""

    operator: Operator
    layout: StateLayout
    walls: tuple[Walls, ...]  # Each component's Dirichlet boundary. Elsewhere its flux is zero.
    driven: tuple[Walls, ...]  # Each component's markers of Dirichlet boundary control.
    natural: tuple[Walls, ...]  # What is left out of `walls`, where that is the whole boundary.

    @classmethod
    def of(
        cls,
        equation: Equation,
        mesh: fd.MeshGeometry,
        dirichlet: Dirichlet,
        driven: tuple[Walls, ...],
        loaded: tuple[Walls, ...],
    ) -> Self:
        """By default the walls are the whole boundary, except where a flux is given or `loaded`."""
        layout = equation.state_layout(mesh.geometric_dimension)
        operator = Operator.traced(equation.operator, mesh, layout.shape)
        walls: list[Walls] = [EVERYWHERE] * layout.size
        natural = [
            reduce(_joined, operator.boundary_parts(i), loaded[i]) for i in range(layout.size)
        ]
        if not isinstance(dirichlet, Mapping):
            dirichlet = dict.fromkeys(range(layout.size), dirichlet)
        for key, markers in dirichlet.items():
            for i in layout.indices("dirichlet", key) if markers is not None else ():
                walls[i], natural[i] = (
                    _joined(resolve_walls("dirichlet", markers, mesh), driven[i]),
                    (),
                )
                if _overlap(walls[i], loaded[i]):
                    raise ValueError(
                        "a flux control cannot act where `dirichlet` prescribes the state"
                    )
        for i in range(layout.size):
            if natural[i] == EVERYWHERE:
                walls[i], natural[i] = driven[i], ()
        return cls(operator, layout, tuple(walls), driven, tuple(natural))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the state, the source and the control."""
        return self.layout.shape

    @property
    def velocities(self) -> int:
        return self.layout.velocities

    @property
    def linear(self) -> bool:
        return self.operator.linear

    @property
    def has_pressure(self) -> bool:
        return self.velocities > 0

    @property
    def enclosed(self) -> bool:
        """Whether every component has Dirichlet data on the whole boundary."""
        return set(self.walls) == {EVERYWHERE} and not any(self.natural)

    def velocity(self, y: Expr) -> Expr:
        whole = len(y) == self.velocities
        return y if whole else ufl.as_vector([y[i] for i in range(self.velocities)])

    def constraint(self, y: Expr) -> Expr:
        """Return the divergence of the velocity in y, which the pressure constrains to zero."""
        return ufl.div(self.velocity(y))

    def element(self, mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
        return with_shape(FiniteElement("Lagrange", mesh.ufl_cell(), degree), self.shape)

    def pressure_element(self, mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
        """Return the Taylor–Hood pressure element, one degree below the velocity's."""
        if degree < 2:
            raise ValueError("degree must be at least 2 for a flow, whose elements are Taylor–Hood")
        return FiniteElement("Lagrange", mesh.ufl_cell(), degree - 1)

    def wall_entries(self, space: Space) -> np.ndarray:
        """Mask of this rank's entries of a state that have Dirichlet data."""
        nodes = cache(lambda walls, natural: on_walls(space, walls) & ~_only_on(space, natural))
        return np.column_stack(
            list(map(nodes, self.walls, self.natural))
        ).ravel() | self.driven_entries(space)

    def driven_entries(self, space: Space) -> np.ndarray:
        """Mask of the entries that the control sets, without nodes shared with other walls."""

        @cache
        def nodes(walls: Walls, part: Walls, natural: Walls) -> np.ndarray:
            if part and walls == EVERYWHERE:  # The other walls may have no markers.
                return on_walls(space, part) & _only_on(space, _joined(part, natural))
            others = tuple(w for w in walls if part and isinstance(w, int) and w not in tuple(part))
            return on_walls(space, part) & ~on_walls(space, others)

        return np.column_stack(list(map(nodes, self.walls, self.driven, self.natural))).ravel()

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        return replace(self, operator=self.operator.substituted(mapping))


def _joined(first: Walls, second: Walls) -> Walls:
    if first == EVERYWHERE or second == EVERYWHERE:
        return EVERYWHERE
    return tuple(sorted({*first, *second}))


def _overlap(first: Walls, second: Walls) -> bool:
    return bool(first and second) and (EVERYWHERE in (first, second) or bool({*first} & {*second}))


def _only_on(space: Space, part: Walls) -> np.ndarray:
    """Mask of the nodes on this part of the boundary that touch no other part."""
    if not part:
        return on_walls(space, part)
    whole, own = (boundary_mass(space, w).getDiagonal().array_r for w in (EVERYWHERE, part))
    return on_walls(space, part) & (own >= (1 - 1e-9) * whole)[:: space.block_size]
