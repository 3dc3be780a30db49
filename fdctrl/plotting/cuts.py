"""Plots of a field along a line segment, against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from pyadjoint import no_annotations

from fdctrl.numerics.fem.geometry import extent
from fdctrl.numerics.fem.points import evaluator
from fdctrl.numerics.support.axes import COORDINATES, add_colour_bar, axes_or_new
from fdctrl.plotting.fields import PlottedField, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The image has this many pixels along the segment, and as many in time.
_PIXELS = 120


@no_annotations
def plot_cut(
    solution: Result,
    field: str = "state",
    axes: "Axes | None" = None,
    *,
    line: Sequence[Sequence[float]] | None = None,
    component: int | str | None = None,
) -> "Axes":
    """Plot a field along a segment against time, and return the axes.

    `line` holds the segment's two ends. By default it crosses the middle of the domain along x₁.
    The other arguments are as in `plot_snapshot`. Invalid arguments raise TypeError or ValueError.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> run = fdctrl.simulate(problem, steps=10)
        >>> axes = fdctrl.plot_cut(run)
        >>> axes.get_xlabel(), axes.get_ylabel()
        ('t', 'x')
    """
    plotted = PlottedField(solution, field, component)
    mesh = plotted.problem.mesh
    T = plotted.problem.final_time
    start, end = _ends(line, extent(mesh))
    fractions = (np.arange(_PIXELS) + 0.5) / _PIXELS
    with evaluator(mesh, start + np.outer(fractions, end - start)) as points:
        samples = [points.evaluate(plotted(t)).reshape(_PIXELS, -1) for t in T * fractions]
    values = plotted.scalar(np.array(samples)).T
    if np.isnan(values).all():
        raise ValueError(f"the line from {start.tolist()} to {end.tolist()} misses the domain")

    along = np.flatnonzero(start != end)  # These coordinates vary along the segment.
    title = plotted.label
    if len(along) == 1:
        label = COORDINATES[along[0]] if len(start) > 1 else "x"
        span = start[along[0]], end[along[0]]
        others = [f"{COORDINATES[i]} = {x:.3g}" for i, x in enumerate(start) if i not in along]
        if others:
            title += f" at {', '.join(others)}"
    else:
        label = "distance along the line"
        span = (0, np.linalg.norm(end - start))
        first, last = (", ".join(f"{x:.3g}" for x in point) for point in (start, end))
        title += f" from ({first}) to ({last})"
    axes = axes_or_new(axes)
    image = axes.imshow(values, origin="lower", extent=(0, T, *span), **plotted.colours(values))
    add_colour_bar(image, axes)
    axes.set(xlabel="t", ylabel=label, title=title, aspect="auto", facecolor="0.8")
    return axes


def _ends(line: Sequence[Sequence[float]] | None, box: np.ndarray) -> np.ndarray:
    """Return the segment's two ends, as rows. `box` has the domain's minima and maxima as rows."""
    if line is None:
        return np.column_stack([box[:, 0], np.tile(box[:, 1:].mean(axis=0), (2, 1))])
    ends = np.array(line, dtype=float)
    is_two_points = ends.size == box.size and len(ends) == 2
    if not is_two_points or np.all(ends[0] == ends[1]):
        raise ValueError(f"line must be two different points with {box.shape[1]} coordinates each")
    return ends.reshape(box.shape)
