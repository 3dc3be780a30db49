"""The user's limits on how fast the actuators' amplitudes change, and on their sum."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from fdctrl.numerics.support.arguments import one_for_each
from fdctrl.problem.bounds import Ends


@dataclass(frozen=True, eq=False)
class AmplitudeLimits:
    """The limits  |a′| ≤ `rate`  and  Σ a ≤ `total`  on the whole amplitudes a.

    The object is false if it limits nothing.

    Attributes:
        rate: the greatest rate of each amplitude, which may be infinite; or None if all are.
        total: the greatest sum, or None.
    """

    rate: np.ndarray | None = None
    total: float | None = None

    @classmethod
    def read(cls, rate_limit: Any, total_limit: object, actuators: int) -> Self:
        """Validate the user's arguments, for a problem with this number of actuators."""
        for name, value in ("rate_limit", rate_limit), ("total_limit", total_limit):
            if value is not None and not actuators:
                raise ValueError(
                    f"{name} limits the amplitudes of actuators, but this control is a free field: "
                    "pass region=Actuators(...), with as many shapes as you need"
                )
        given = one_for_each("rate_limit", rate_limit, actuators, "actuators")
        rate = np.array([_positive_or_infinite("rate_limit", each) for each in given])
        total = _positive_or_infinite("total_limit", total_limit)
        return cls(rate if np.isfinite(rate).any() else None, total if total < math.inf else None)

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def names(self) -> list[str]:
        """The names of the arguments that limit something, for messages."""
        return [name for name, value in self.plain().items() if value is not None]

    def plain(self) -> dict[str, Any]:
        """Return the two arguments by name, as a user could give them and JSON can hold them."""
        rate = None
        if self.rate is not None:
            rate = [each if each < math.inf else None for each in self.rate.tolist()]
        return {"rate_limit": rate, "total_limit": self.total}

    def refuse(self, call: str, remedy: str) -> None:
        """Raise ValueError if there is a limit, on behalf of a `call` that cannot keep it."""
        if self:
            raise ValueError(f"{call} cannot keep a {' or a '.join(self.names)}: {remedy}")


def amplitudes_when_off(bounds: Ends | None, actuators: int) -> np.ndarray:
    """Return the amplitudes before t = 0, which are zero or as near to that as the bounds allow."""
    zero = np.zeros(actuators)
    return zero if bounds is None else np.clip(zero, *bounds)


def _positive_or_infinite(name: str, value: Any) -> float:
    """Return a limit as a number, which is infinite if the limit is None."""
    if value is None:
        return math.inf
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number or None, not {value!r}")
    if not float(value) > 0:
        raise ValueError(f"{name} must be positive, not {value:g}")
    return float(value)
