"""The scalar field that a plot shows, its colour scale, and its evaluation at points."""

from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np

from fdctrl.results.result import History, Result

_SYMBOLS = {"state": "y", "deviation": "y − ȳ", "control": "v", "pressure": "q"}


def drawable(result: Result) -> History:
    """Return the result itself or, for a feedback law, its closed loop."""
    if not isinstance(result, Result):
        raise TypeError(
            "only a solution, a baseline, a feedback law or a simulation is drawn, "
            f"not {type(result).__name__}"
        )
    return result._shown


class PlottedField:
    """One field of a result, reduced to a scalar for plotting: a component, or a flow's speed."""

    def __init__(self, result: Result, field: str, component: int | str | None) -> None:
        result = drawable(result)
        self._result = result
        self.problem = result._frozen
        self._field = field
        model = self.problem.model
        if field not in (known := result._field_names):
            raise ValueError(f"field must here be one of {known}, not {field!r}")
        count = model.shape[0] if model.shape and field != "pressure" else 1
        self.velocities = 0 if field == "pressure" else model.velocities
        names = dict(enumerate(model.layout.scalars if count > 1 else (), start=self.velocities))
        component = next((i for i in names if names[i] == component), component)
        if component is None and count > 1 and not self.velocities:
            component = self.problem.place.components.index(True) if field == "control" else 0
        in_range = isinstance(component, Integral) and 0 <= component < count
        if component is not None and not in_range:
            raise ValueError(f"component must be a number from 0 to {count - 1}, not {component!r}")
        self._component = None if component is None else int(component)
        self.is_speed = component is None and self.velocities > 0
        self.label = symbol = _SYMBOLS[field]
        if self.is_speed:
            self.label = f"|{symbol}|"
        elif count > 1:
            self.label += ", " + names.get(self._component or 0, f"component {component}")

    def __call__(self, time: float) -> fd.Function:
        return getattr(self._result, self._field)(time)

    def scalar(self, values: np.ndarray) -> np.ndarray:
        """Return the plotted scalar, from values whose last index is the component."""
        if self.is_speed:
            return np.linalg.norm(values[..., : self.velocities], axis=-1)
        return values[..., self._component or 0]

    def colours(self, values: np.ndarray) -> dict[str, Any]:
        """Return the colour map and its limits. Zero is white, unless no value is near zero."""
        low, high = (float(extreme(values[np.isfinite(values)])) for extreme in (np.min, np.max))
        limit = max(-low, high) or 1.0
        if self.is_speed:
            from matplotlib import colormaps, colors

            # Without its darkest reds, against which black arrows cannot be seen.
            shades = colors.ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.75, 256)))
            return {"cmap": shades, "vmin": 0, "vmax": limit}
        if low * high > 0 and min(abs(low), abs(high)) > limit / 4:
            return {"cmap": "viridis", "vmin": low, "vmax": high}
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
