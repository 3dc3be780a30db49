"""Matplotlib helpers that all the plots share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(axes: "Axes | None") -> "Axes":
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    return axes


def literal(text: str) -> str:
    """Return the text with its dollar signs escaped, so that matplotlib does not typeset it."""
    return text.replace("$", r"\$")
