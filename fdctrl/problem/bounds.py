"""The user's bounds on the control and on the state."""

import math
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import as_shaped

Bound: TypeAlias = Any  # A number, None, or a sequence of those.
Ends: TypeAlias = tuple[np.ndarray, np.ndarray]  # Each component's lower and upper bound.
StateEnds: TypeAlias = tuple[Expr | None, Expr | None]  # The state's lower and upper bound.

# Data must be finite, so this number stands in for ∞ in a component of the state that has no bound.
NO_BOUND = 1e300
# What messages call the two bounds on the state.
STATE_NAMES = "the lower of state_bounds", "the upper of state_bounds"
# A violation below this fraction of a component's size is round-off.
_NEGLIGIBLE_VIOLATION = 1e-9
# In that test, no component's size is taken as less than this fraction of the largest size.
_LEAST_RELATIVE_SIZE = 1e-3


def read_bounds(bounds: object, components: int) -> Ends:
    """Validate the user's `bounds`, and return the lower and upper bounds of each component."""
    ends = []
    for end, absent in zip(_pair("bounds", bounds), (-math.inf, math.inf), strict=True):
        values = list(end) if isinstance(end, tuple | list | np.ndarray) else [end] * components
        are_numbers = all(isinstance(v, Real | None) and not isinstance(v, bool) for v in values)
        if len(values) != components or not are_numbers:
            raise TypeError(
                f"each of bounds must be a number or None, or {components} of those, not {end!r}"
            )
        ends.append(np.array([absent if value is None else value for value in values], dtype=float))
    lower, upper = ends
    if not np.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf)):
        raise ValueError(f"bounds must have lower ≤ upper, and admit a number: not {bounds!r}")
    return lower, upper


def plain_bounds(ends: Ends | None) -> tuple[list[float | None], ...] | None:
    """Return the bounds as a user could give them, and as JSON can hold them."""
    if ends is None:
        return None
    return tuple(
        [value if math.isfinite(value) else None for value in end.tolist()] for end in ends
    )


def read_state_bounds(bounds: object, shape: tuple[int, ...]) -> StateEnds:
    """Return the user's `state_bounds` as UFL. A scalar bounds every component of a vector."""
    if bounds is None:
        return None, None
    ends: list[Expr | None] = []
    for name, end, sign in zip(STATE_NAMES, _pair("state_bounds", bounds), (-1, 1), strict=True):
        if _is_absent(end, sign):
            ends.append(None)
            continue
        if shape and isinstance(end, tuple | list | np.ndarray):
            end = [sign * NO_BOUND if _is_absent(part, sign) else part for part in end]
        elif shape and not getattr(end, "ufl_shape", ()):
            end = [end] * shape[0]
        ends.append(as_shaped(name, end, shape))
    return ends[0], ends[1]


def control_violation(extremes: np.ndarray, bounds: Ends | None) -> float:
    """Return the largest violation of the bounds by a control, or 0 if that is only round-off.

    The two rows of `extremes` hold each component's least and greatest value.
    """
    if bounds is None:
        return 0.0
    acts = ~(extremes[0] > extremes[1])  # A component that the control leaves alone has no values.
    least, greatest = extremes[:, acts]
    lower, upper = np.array(bounds)[:, acts]
    violations = np.maximum(lower - least, greatest - upper)
    sizes = np.maximum(abs(least), abs(greatest))
    sizes = np.maximum(sizes, _LEAST_RELATIVE_SIZE * sizes.max())
    is_negligible = violations <= _NEGLIGIBLE_VIOLATION * sizes  # A NaN is never negligible.
    return float(violations[~is_negligible].max(initial=0.0))


def _is_absent(end: object, sign: int) -> bool:
    """Return whether a lower bound (`sign` −1) or an upper bound (`sign` 1) is None or infinite."""
    return end is None or (isinstance(end, Real) and end == sign * math.inf)


def _pair(name: str, value: object) -> Any:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), not {value!r}")
    return value
