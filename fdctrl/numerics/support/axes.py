"""Matplotlib helpers that all the plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

COORDINATES = "x₁", "x₂", "x₃"
# These are the width and height, in inches, of the largest plot in a new figure, and of the room
# for its labels and colour bar.
_LARGEST_PLOT = np.array([7.5, 4.0])
_MARGINS = np.array([1.7, 0.9])


def axes_or_new(axes: "Axes | None", shape: float | None = None) -> "Axes":
    """Return `axes`, or those of a new figure that fits a plot of `shape` = height / width."""
    if axes is not None:
        return axes
    from matplotlib import pyplot

    if shape is None:
        return pyplot.subplots(layout="constrained")[1]
    plot = np.array([1, shape]) * min(_LARGEST_PLOT / [1, shape])
    width, height = plot + _MARGINS
    return pyplot.subplots(figsize=(max(width, 3.5), height), layout="compressed")[1]


def add_colour_bar(image: "ScalarMappable", axes: "Axes", **options: Any) -> None:
    """Add a colour bar whose labels are all plain numbers, or else all have exponents."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    largest = max(map(abs, image.get_clim()))

    def label(value: float, _: int) -> str:
        if abs(value) < 1e-9 * largest:  # The tick at zero may be off by round-off.
            return "0"
        if 1e-2 <= largest < 1e5:
            return f"{value:.8g}".replace("-", "−")
        mantissa, exponent = f"{value:.7e}".split("e")
        return f"{float(mantissa):.8g}e{int(exponent)}".replace("-", "−")

    ticks = MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3)
    axes.figure.colorbar(image, ax=axes, ticks=ticks, format=FuncFormatter(label), **options)


def literal(text: str) -> str:
    """Return the text with its dollar signs escaped, so that matplotlib does not typeset it."""
    return text.replace("$", r"\$")
