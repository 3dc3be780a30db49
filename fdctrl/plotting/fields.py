"""The scalar field that a plot shows, and its colour scale."""

from numbers import Integral
from typing import Any, Protocol

import firedrake as fd
import numpy as np

from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.result import History, Result

_SYMBOLS = {"state": "y", "deviation": "y − ȳ", "control": "v", "pressure": "q"}


def drawable(result: Result) -> History:
    """Return what to draw: the result itself, or the closed loop of a law or a controller."""
    if not isinstance(result, Result):
        raise TypeError(
            "only a solution, a baseline, a feedback law or a simulation is drawn, "
            f"not {type(result).__name__}"
        )
    return result._shown


class Plotted(Protocol):
    """A field on a problem's mesh, reduced to a scalar for plotting.

    Attributes:
        velocities: how many of the field's first components form a velocity, or 0 if none do.
        label: the scalar's name on axes.
    """

    problem: FrozenProblem
    velocities: int
    label: str

    def __call__(self, time: float) -> fd.Function:
        """Return the whole field at this time."""

    def title(self, time: float) -> str: ...

    def scalar(self, values: np.ndarray) -> np.ndarray:
        """Return the plotted scalar, from values whose last index is the component."""

    def colours(self, values: np.ndarray) -> dict[str, Any]:
        """Return the colour map and its limits."""


class PlottedDensity:
    """The density of a control region, which lies between 0 and 1 and is constant in time."""

    velocities = 0
    label = "density"

    def __init__(self, problem: FrozenProblem, density: fd.Function) -> None:
        self.problem = problem
        self._density = density

    def __call__(self, time: float) -> fd.Function:
        return self._density

    def title(self, time: float) -> str:
        return "the best density, and the region in green"

    def scalar(self, values: np.ndarray) -> np.ndarray:
        return values[..., 0]

    def colours(self, values: np.ndarray) -> dict[str, Any]:
        return {"cmap": "Greys", "vmin": 0, "vmax": values.max() or 1.0}


class PlottedField:
    """One field of a result, as a `Plotted` scalar: a component, or a flow's speed.

    Attributes:
        is_speed: whether the scalar is the length of a velocity.
    """

    def __init__(self, result: Result, field: str, component: int | str | None) -> None:
        result = drawable(result)
        self._result = result
        self.problem = result._frozen
        self._field = field
        model = self.problem.model
        if field not in result._field_names:
            raise ValueError(f"field must here be one of {result._field_names}, not {field!r}")
        count = model.shape[0] if model.shape and field != "pressure" else 1
        self.velocities = 0 if field == "pressure" else model.velocities

        # The components that follow the velocity have names, by which the user may choose them.
        names = dict(enumerate(model.layout.scalars if count > 1 else (), start=self.velocities))
        component = next((i for i in names if names[i] == component), component)
        is_system_of_scalars = count > 1 and not self.velocities
        if component is None and is_system_of_scalars:
            # Show the first component or, for the control, the first on which the control acts.
            component = self.problem.place.components.index(True) if field == "control" else 0
        in_range = isinstance(component, Integral) and 0 <= component < count
        if component is not None and not in_range:
            raise ValueError(f"component must be a number from 0 to {count - 1}, not {component!r}")
        self._component = 0 if component is None else int(component)
        self.is_speed = component is None and self.velocities > 0

        self.label = _SYMBOLS[field]
        if self.is_speed:
            self.label = f"|{self.label}|"
        elif count > 1:
            self.label += ", " + names.get(self._component, f"component {component}")

    def __call__(self, time: float) -> fd.Function:
        return getattr(self._result, self._field)(time)

    def title(self, time: float) -> str:
        return f"{self.label} at t = {time:.4g}"

    def scalar(self, values: np.ndarray) -> np.ndarray:
        if self.is_speed:
            return np.linalg.norm(values[..., : self.velocities], axis=-1)
        return values[..., self._component]

    def colours(self, values: np.ndarray) -> dict[str, Any]:
        """Return the colour map and its limits. Zero is white, unless no value is near zero."""
        finite = values[np.isfinite(values)]
        low = float(finite.min())
        high = float(finite.max())
        limit = max(-low, high) or 1.0
        if self.is_speed:
            from matplotlib import colormaps, colors

            # Leave out the darkest reds, against which black arrows cannot be seen.
            shades = colors.ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.75, 256)))
            return {"cmap": shades, "vmin": 0, "vmax": limit}
        is_far_from_zero = low * high > 0 and min(abs(low), abs(high)) > limit / 4
        if is_far_from_zero:
            return {"cmap": "viridis", "vmin": low, "vmax": high}
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
