"""The kinds of space that the paper's fields lie in, and the elements that are chosen for them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self, TypeVar

from fdctrl.numerics.support.arguments import whole_number
from fdctrl.weighted.solver_base.interface import ElementArguments

MULTIPLIERS = ("lambda", "mu")
# The least and the greatest degree of each element.
_DEGREES = {
    "CG": (1, None),
    "DG": (0, None),
    "Hermite": (3, 3),
    "Bell": (5, 5),
    "Argyris": (5, None),
    "Bramble-Zlamal C2": (9, None),
}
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
        return replace(self, drop=drop, time_element=time_element or self.time_element)


def _on_any_cell(*elements: str) -> dict[str, tuple[str, ...]]:
    return dict.fromkeys(("interval", "triangle", "quadrilateral", "tetrahedron"), elements)


C0 = SpaceKind(_on_any_cell("CG"))
C1 = SpaceKind({"interval": ("Hermite",), "triangle": ("Argyris", "Bell")})
SOLENOIDAL_C0 = SpaceKind({"triangle": ("Argyris", "Bell")}, curl=True)
SOLENOIDAL_C1 = SpaceKind({"triangle": ("Bramble-Zlamal C2",)}, curl=True)
STATE = SpaceKind(_on_any_cell("CG", "DG"), zero=None)
MULTIPLIER = SpaceKind(_on_any_cell("CG"))
L2 = SpaceKind(_on_any_cell("DG", "CG"), drop=2, zero=None, time_element="DG")
PRESSURE = SpaceKind(_on_any_cell("CG"), drop=1, zero="mean")


class FieldElement(NamedTuple):
    """A field's elements. `degree` is the field's own, which for a curl is not the element's."""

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

    def choice(name: str, p: FieldElement | None) -> FieldElement:
        space = spaces[name]
        allowed = space.elements[cell]
        element = _one_of(f"the element of {name}", elements.get(name, allowed[0]), allowed)
        least, most = (d and d - space.curl for d in _DEGREES[element])
        degree = degrees.get(name, p.degree - space.drop if p else 2)
        if p is None:  # Raise p's degree to the element's minimum, so the default suits them all.
            degree = max(whole_number("degree", degree, least=1), least or 0)
        degree = whole_number(f"the degree of {name}", degree, least=least or 0)
        if most is not None and degree > most:
            raise ValueError(f"with {element} elements the degree of {name} is at most {most}")

        in_time = time_elements.get(name, space.time_element)
        _one_of(f"the time_element of {name}", in_time, ("CG", "DG") if p else ("CG",))
        time_degree = time_degrees.get(name, p.time_degree if p else 2)
        time_degree = whole_number(f"the time_degree of {name}", time_degree, least=in_time == "CG")
        return FieldElement(space, element, degree, in_time, time_degree)

    p = choice("p", None)
    return {name: p if name == "p" else choice(name, p) for name in spaces}


def _by_field(
    argument: str, value: _Value | Mapping[str, _Value] | None, spaces: Mapping[str, SpaceKind]
) -> dict:
    if not isinstance(value, Mapping):
        return {} if value is None else {"p": value}
    if unknown := [name for name in value if name not in spaces]:
        raise ValueError(f"{argument} names {unknown[0]!r}, but the fields are {list(spaces)}")
    return dict(value)


def _one_of(name: str, value: str, allowed: tuple[str, ...]) -> str:
    if value not in allowed:
        raise ValueError(f"{name} must here be one of {list(allowed)}, not {value!r}")
    return value
