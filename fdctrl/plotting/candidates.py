"""The pictures of a placement: the candidates on the mesh, and the score against their number."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from fdctrl.numerics.fem.numbering import cell_nodes
from fdctrl.numerics.support.axes import COORDINATES, add_colour_bar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORST_COLOURED = 90  # Scores above this percentile share a colour, so that a few cannot swamp it.
_MOST_CELLS_DRAWN = 20_000


def new_panels(mesh: fd.MeshGeometry, rows: int) -> "list[Axes]":
    """Return the axes of a new figure, with one for the mesh and one for a curve in each row."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(10, 3.6 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 2, width_ratios=(2, 1))
    projections = "3d" if mesh.geometric_dimension == 3 else None, None
    return [
        figure.add_subplot(grid[row, column], projection=projection)
        for row in range(rows)
        for column, projection in enumerate(projections)
    ]


def draw_candidates(
    mesh: fd.MeshGeometry,
    centres: np.ndarray,
    scores: np.ndarray,
    chosen: Sequence[int],
    axes: Any,
) -> None:
    """Draw each candidate at its centre, coloured by its score, and ring those that are chosen.

    In 1D the score is also the height. A 3D mesh is seen from above, unless the axes are 3D too.
    """
    dimension = min(mesh.geometric_dimension, 3 if axes.name == "3d" else 2)
    worst = np.percentile(scores[np.isfinite(scores)], _WORST_COLOURED, method="higher")
    shown = np.minimum(scores, worst)
    points = centres[:, :dimension]
    _draw_mesh(mesh, dimension, axes)
    if dimension == 1:
        points = np.column_stack([points, shown])
    # The best are drawn last, over any others that have the same centre.
    order = np.argsort(-scores)
    size = float(np.clip(12_000 / len(scores), 10, 60))
    style = {"s": size, "zorder": 3, "clip_on": False}
    if dimension == 3:
        style["depthshade"] = False
    dots = axes.scatter(*points[order].T, c=shown[order], cmap="viridis_r", **style)
    style["s"] = 4 * size
    axes.scatter(*points[list(chosen)].T, facecolors="none", edgecolors="red", **style)
    add_colour_bar(dots, axes, extend="max" if scores.max() > worst else "neither")


def _draw_mesh(mesh: fd.MeshGeometry, dimension: int, axes: Any) -> None:
    """Draw the edges of the cells, in their first `dimension` coordinates."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.VectorFunctionSpace(mesh, family, 1, variant="equispaced")
    nodes = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    own = nodes.reshape(-1, mesh.geometric_dimension)[cell_nodes(space), :dimension]
    corners = np.concatenate(mesh.comm.allgather(own))
    low = corners.min(axis=(0, 1))
    high = corners.max(axis=(0, 1))
    if dimension == 1:
        axes.set(xlabel="x", xlim=(low[0], high[0]))
        return
    pairs = [(0, 1), (1, 3), (3, 2), (2, 0)]
    if mesh.ufl_cell().is_simplex:
        pairs = [(i, j) for i in range(corners.shape[1]) for j in range(i)]
    stride = 1 + len(corners) // _MOST_CELLS_DRAWN
    edges: Any = corners[::stride, pairs].reshape(-1, 2, dimension)
    style: dict[str, Any] = {"colors": "0.75", "linewidths": 0.3, "rasterized": True}
    if dimension == 3:
        axes.add_collection3d(Line3DCollection(edges, alpha=0.3, **style))
        axes.computed_zorder = False
    else:
        axes.add_collection(LineCollection(edges, **style))
    for axis, label, *ends in zip("xyz", COORDINATES, low, high, strict=False):
        axes.set(**{f"{axis}label": label, f"{axis}lim": ends})
    axes.set_aspect("equal")


def draw_scores(scores: np.ndarray, axes: "Axes") -> None:
    """Draw the score against the number of devices. An infinite score is left out."""
    from matplotlib.ticker import MaxNLocator

    axes.plot(np.arange(1, len(scores) + 1), np.where(scores < np.inf, scores, np.nan), "o-")
    axes.set_xlim(0.5, len(scores) + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
