"""The kinds of space that the paper's fields lie in, and the elements that are chosen for them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self, TypeVar

from fdctrl.numerics.support.arguments import whole_number
from fdctrl.weighted.solver_base.interface import ElementArguments

MULTIPLIERS = ("lambda", "mu")
# Each element has a least and a greatest degree. None means that there is no greatest.
_DEGREES: dict[str, tuple[int, int | None]] = {
    "CG": (1, None),
    "DG": (0, None),
    "Hermite": (3, 3),
    "Bell": (5, 5),
    "Argyris": (5, None),
    "Bramble-Zlamal C2": (9, None),
}
# The degree of p, in space and in time, if the user gives none.
_DEFAULT_DEGREE = 2
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class SpaceKind:
    """The requirements on a field's function space, and its default elements.

    Attributes:
        elements: the spatial elements allowed for each cell type. The first is the default.
        drop: how far the default degree in space is below that of p.
        zero: whether the field has zero boundary values, zero mean, or neither.
        curl: whether the fields are the curls of the elements, and so one degree lower.
        time_element: the default element in time. The default time degree is that of p.
    """

    elements: Mapping[str, tuple[str, ...]]
    drop: int = 0
    zero: Literal["boundary", "mean"] | None = "boundary"
    curl: bool = False
    time_element: str = "CG"

    def lowered(self, drop: int, time_element: str | None = None) -> Self:
        """Return this kind of space with another `drop`, and perhaps another element in time."""
        return replace(self, drop=drop, time_element=time_element or self.time_element)


def _on_any_cell(*elements: str) -> dict[str, tuple[str, ...]]:
    return dict.fromkeys(("interval", "triangle", "quadrilateral", "tetrahedron"), elements)


# The next four are the spaces for p. A solenoidal field is the curl of a smoother stream function.
C0 = SpaceKind(_on_any_cell("CG"))
C1 = SpaceKind({"interval": ("Hermite",), "triangle": ("Argyris", "Bell")})
SOLENOIDAL_C0 = SpaceKind({"triangle": ("Argyris", "Bell")}, curl=True)
SOLENOIDAL_C1 = SpaceKind({"triangle": ("Bramble-Zlamal C2",)}, curl=True)

# The next two are the spaces for z and for λ, if the constraint is integrated by parts.
STATE = SpaceKind(_on_any_cell("CG", "DG"), zero=None)
MULTIPLIER = SpaceKind(_on_any_cell("CG"))

# This is the space for both z and λ, if the constraint keeps the second derivatives of p.
L2 = SpaceKind(_on_any_cell("DG", "CG"), drop=2, zero=None, time_element="DG")

# This is the space for σ and μ.
PRESSURE = SpaceKind(_on_any_cell("CG"), drop=1, zero="mean")


class FieldElement(NamedTuple):
    """The elements, in space and in time, that were chosen for one field.

    `degree` is the field's own degree. For a field of curls, the degree of `element` is one higher.
    """

    space: SpaceKind
    element: str
    degree: int
    time_element: str
    time_degree: int


def choose(
    spaces: Mapping[str, SpaceKind], cell: str, arguments: ElementArguments
) -> dict[str, FieldElement]:
    """Return each field's elements. Degrees that the user omits follow from the degrees of p."""
    elements, degrees, time_elements, time_degrees = (
        _by_field(argument, value, spaces) for argument, value in arguments._asdict().items()
    )

    def choice(name: str, default_degree: int, default_time_degree: int) -> FieldElement:
        space = spaces[name]
        allowed = space.elements[cell]
        element = _one_of(f"the element of {name}", elements.get(name, allowed[0]), allowed)
        least, most = _degree_range(element, space)
        degree = degrees.get(name, default_degree)
        if name == "p":  # Raise the degree to the element's least, so one default suits them all.
            degree = max(whole_number("degree", degree, least=1), least)
        degree = whole_number(f"the degree of {name}", degree, least=least)
        if most is not None and degree > most:
            raise ValueError(f"with {element} elements the degree of {name} is at most {most}")

        in_time = time_elements.get(name, space.time_element)
        _one_of(f"the time_element of {name}", in_time, ("CG",) if name == "p" else ("CG", "DG"))
        least_in_time, _ = _DEGREES[in_time]
        time_degree = time_degrees.get(name, default_time_degree)
        time_degree = whole_number(f"the time_degree of {name}", time_degree, least=least_in_time)
        return FieldElement(space, element, degree, in_time, time_degree)

    p = choice("p", _DEFAULT_DEGREE, _DEFAULT_DEGREE)
    return {
        name: p if name == "p" else choice(name, p.degree - space.drop, p.time_degree)
        for name, space in spaces.items()
    }


def _degree_range(element: str, space: SpaceKind) -> tuple[int, int | None]:
    """Return the least and the greatest degree of a field that is built from this element."""
    least, most = _DEGREES[element]
    if not space.curl:
        return least, most
    return least - 1, None if most is None else most - 1


def _by_field(
    argument: str, value: _Value | Mapping[str, _Value] | None, spaces: Mapping[str, SpaceKind]
) -> dict:
    """Return the user's `value` as a dict keyed by field name. A single value applies to p."""
    if not isinstance(value, Mapping):
        return {} if value is None else {"p": value}
    if unknown := [name for name in value if name not in spaces]:
        raise ValueError(f"{argument} names {unknown[0]!r}, but the fields are {list(spaces)}")
    return dict(value)


def _one_of(name: str, value: str, allowed: tuple[str, ...]) -> str:
    if value not in allowed:
        raise ValueError(f"{name} must here be one of {list(allowed)}, not {value!r}")
    return value
