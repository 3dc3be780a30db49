"""An equation on a mesh: its weak form, its boundary conditions and what the control acts on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Literal, Self, TypeAlias

import firedrake as fd
import ufl
from finat.ufl import FiniteElement, FiniteElementBase
from ufl.classes import Expr

from fdctrl.arguments import whole_number
from fdctrl.equations import Equation, Flow
from fdctrl.expressions import with_shape
from fdctrl.markers import Markers, as_list, resolve
from fdctrl.operators import Operator

EVERYWHERE: Literal["on_boundary"] = "on_boundary"
Walls: TypeAlias = Literal["on_boundary"] | tuple[int, ...]
Dirichlet: TypeAlias = Markers | Mapping[int | str, Markers] | None


@dataclass(frozen=True, eq=False)
class Model:
    """All that a discretisation knows of the equation.

    Attributes:
        velocities: how many components, from the first, a pressure keeps divergence-free.
        walls: for each component, where it has Dirichlet data. Elsewhere its flux is zero.
        controlled: for each component, whether the control acts on it.
        control_boundary: the markers on which the control is Dirichlet data, if it is.
    """

    operator: Operator
    velocities: int
    walls: tuple[Walls, ...]
    controlled: tuple[bool, ...]
    control_boundary: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        equation: Equation,
        mesh: fd.MeshGeometry,
        dirichlet: Dirichlet = None,
        controlled: Markers | None = None,
        control_boundary: tuple[int, ...] = (),
    ) -> Self:
        """From the arguments of `ControlProblem`."""
        shape, names = _components(equation, mesh)
        everything = range(shape[0] if shape else 1)
        walls: list[Walls] = [EVERYWHERE for _ in everything]
        if not isinstance(dirichlet, Mapping):
            walls = [_walls(dirichlet, mesh, control_boundary)] * len(walls)
        else:
            for key, markers in dirichlet.items():
                for i in _indices("dirichlet", key, everything, names):
                    walls[i] = _walls(markers, mesh, control_boundary)
        acts = set(everything)
        if controlled is not None:
            acts = _indices("controlled", controlled, everything, names)
        return cls(
            Operator.traced(equation.operator, mesh, shape),
            len(names.get("velocity", ())),
            tuple(walls),
            tuple(i in acts for i in everything),
            control_boundary,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the state, the source and the control."""
        return self.operator.y.ufl_shape

    @property
    def linear(self) -> bool:
        return self.operator.linear

    @property
    def has_pressure(self) -> bool:
        return self.velocities > 0

    @property
    def enclosed(self) -> bool:
        """Whether every component has Dirichlet data on the whole boundary."""
        return set(self.walls) == {EVERYWHERE}

    def velocity(self, y: Expr) -> Expr:
        whole = len(y) == self.velocities
        return y if whole else ufl.as_vector([y[i] for i in range(self.velocities)])

    def constraint(self, y: Expr) -> Expr:
        """What the pressure keeps at zero."""
        return ufl.div(self.velocity(y))

    def acting(self, v: Expr) -> Expr:
        """v, with zero in the components that are not controlled."""
        if all(self.controlled):
            return v
        return ufl.as_vector([v[i] if acts else 0 for i, acts in enumerate(self.controlled)])

    def element(self, mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
        return with_shape(FiniteElement("Lagrange", mesh.ufl_cell(), degree), self.shape)

    def pressure_element(self, mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
        """Taylor–Hood: one degree below the velocity."""
        if degree < 2:
            raise ValueError("degree must be at least 2 for a flow, whose elements are Taylor–Hood")
        return FiniteElement("Lagrange", mesh.ufl_cell(), degree - 1)

    def substituted(self, mapping: dict[Expr, Expr]) -> Self:
        return replace(self, operator=self.operator.substituted(mapping))


def _components(
    equation: Equation, mesh: fd.MeshGeometry
) -> tuple[tuple[int, ...], dict[str, range]]:
    """The state's shape, and the components that have names."""
    if not isinstance(equation, Flow):
        count = equation.components
        return (() if count is None else (whole_number("components", count, least=1),)), {}
    d = mesh.geometric_dimension
    if d == 1:
        raise ValueError("an incompressible flow needs a mesh in two or three dimensions")
    scalars = {name: range(i, i + 1) for i, name in enumerate(equation.scalars, start=d)}
    return (d + len(scalars),), {"velocity": range(d), **scalars}


def _indices(argument: str, keys: Markers, everything: range, names: dict[str, range]) -> set[int]:
    indices: set[int] = set()
    for key in as_list(keys):
        is_index = isinstance(key, Integral) and not isinstance(key, bool) and key in everything
        if not (is_index or (isinstance(key, str) and key in names)):
            raise ValueError(
                f"{argument} names {key!r}, but the components are {[*everything, *names]}"
            )
        indices.update([int(key)] if is_index else names[key])
    if not indices:
        raise ValueError(f"{argument} must name at least one component")
    return indices


def _walls(markers: Markers | None, mesh: fd.MeshGeometry, control: tuple[int, ...]) -> Walls:
    if markers is None or (isinstance(markers, str) and markers == EVERYWHERE):
        return EVERYWHERE
    return tuple(sorted({*resolve("dirichlet", markers, mesh, "boundary"), *control}))
