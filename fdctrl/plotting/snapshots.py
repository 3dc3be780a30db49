"""Snapshots and animations of a field in one or two dimensions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdctrl.fem.geometry import extent
from fdctrl.plotting.axes import axes_or_new
from fdctrl.plotting.fields import PlottedField, Result, probe
from fdctrl.plotting.lattice import Lattice
from fdctrl.support.arguments import time_within

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

_GRID_POINTS = {"arrows": 300, "streamlines": 10_000}
_REGION_COLOUR = "tab:green"
_FRAMES = 41


@no_annotations
def plot_snapshot(
    solution: Result,
    time: float,
    field: str = "state",
    axes: "Axes | None" = None,
    *,
    component: int | str | None = None,
    flow: str | None = "arrows",
) -> "Axes":
    """Plot a field at one time, with the control region in green, and return the axes.

    Args:
        solution: what `solve` or `minimum_norm_control` returned.
        time: in [0, T].
        field: `"state"`, `"deviation"` from the target, `"control"` or `"pressure"`.
        axes: where to draw; by default in a new figure.
        component: the number or name of the component to draw. By default a flow shows its speed.
        flow: how a velocity is drawn over the colours: `"arrows"`, `"streamlines"` or None.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the mesh is three-dimensional.
    """
    frames = _Frames(PlottedField(solution, field, component), [time], flow)
    axes = axes_or_new(axes)
    frames.draw(0, axes, first=True)
    return axes


@no_annotations
def animate(
    solution: Result,
    field: str = "state",
    axes: "Axes | None" = None,
    *,
    times: Sequence[float] | None = None,
    component: int | str | None = None,
    flow: str | None = "arrows",
) -> "FuncAnimation":
    """Return an animation of `plot_snapshot` on one colour scale, raising the same errors.

    By default `times` is 41 equally spaced times from 0 to T.
    """
    from matplotlib.animation import FuncAnimation

    plotted = PlottedField(solution, field, component)
    everywhen = np.linspace(0, plotted.problem.final_time, _FRAMES).tolist()
    frames, axes = _Frames(plotted, everywhen if times is None else times, flow), axes_or_new(axes)
    frames.draw(0, axes, first=True)

    def redraw(frame: int) -> list:
        for artist in (*axes.collections, *axes.lines, *axes.patches):
            artist.remove()
        frames.draw(frame, axes)
        return []

    figure: Any = axes.figure.figure
    return FuncAnimation(figure, redraw, len(frames.times), interval=100)


class _Frames:
    """The frames to draw. Their values are gathered at the start, so one rank can draw alone."""

    def __init__(self, plotted: PlottedField, times: Sequence[float], flow: str | None) -> None:
        problem = plotted.problem
        if flow is not None and flow not in _GRID_POINTS:
            raise ValueError(f"flow must be one of {[*_GRID_POINTS, None]}, not {flow!r}")
        if problem.mesh.geometric_dimension > 2:
            raise ValueError("snapshots are of one or two dimensions: use plot_cut or write_vtk")
        self.times = [time_within(time, problem.final_time) for time in times]
        if not self.times:
            raise ValueError("times is empty")
        self._plotted, self._flow = plotted, plotted.velocities and flow
        self._lattice = Lattice(problem)
        self._extent, fields = extent(problem.mesh), [plotted(time) for time in self.times]
        self._values = np.array([plotted.scalar(self._lattice.sample(field)) for field in fields])
        self._active = [self._lattice.active(time) for time in self.times]
        self._on_control = self._lattice.on_control_boundary().ravel()
        if flow and self._flow:
            self._sample_velocities(fields, _GRID_POINTS[flow])

    def _sample_velocities(self, fields: list[fd.Function], count: int) -> None:
        low, sides = self._extent[0], np.ptp(self._extent, axis=0)
        counts = np.maximum(np.rint(sides * (count / sides.prod()) ** 0.5).astype(int), 2)
        self._spacing = min(sides / counts)
        ticks = (low[i] + sides[i] * (np.arange(n) + 0.5) / n for i, n in enumerate(counts))
        self._grid = np.array(np.meshgrid(*ticks))
        with probe(self._plotted.problem.mesh, self._grid.reshape(2, -1).T) as points:
            values = [points.evaluate(field).T[:2].reshape(self._grid.shape) for field in fields]
        self._velocities = np.ma.masked_invalid(values)

    def draw(self, frame: int, axes: "Axes", first: bool = False) -> None:
        axes.set_title(f"{self._plotted.label} at t = {self.times[frame]:.3g}")
        if self._extent.shape[1] == 1:
            self._draw_line(frame, axes)
        else:
            self._draw_plane(frame, axes, first)

    def _draw_line(self, frame: int, axes: "Axes") -> None:
        x = self._lattice.points[..., 0]
        order = np.argsort(x.ravel())
        axes.plot(x.ravel()[order], self._values[frame].ravel()[order], color="C0")
        for cell in x[self._active[frame]]:
            axes.axvspan(cell.min(), cell.max(), color=_REGION_COLOUR, alpha=0.15, linewidth=0)
        for end in x.ravel()[self._on_control]:
            axes.axvline(end, color=_REGION_COLOUR, linewidth=6)
        low, high = self._values.min(), self._values.max()
        margin = 0.05 * (high - low or abs(high) or 1.0)
        axes.set(xlabel="x", ylabel=self._plotted.label, xlim=self._extent[:, 0])
        axes.set_ylim(low - margin, high + margin)

    def _draw_plane(self, frame: int, axes: "Axes", first: bool) -> None:
        from matplotlib.collections import LineCollection

        lattice, points = self._lattice, self._lattice.points.reshape(-1, 2)
        (x, y), triangles = points.T, lattice.triangles().reshape(-1, 3)
        style = self._plotted.colours(self._values)
        style.update(shading="gouraud", rasterized=True)
        image = axes.tripcolor(x, y, self._values[frame].ravel(), triangles=triangles, **style)
        if first:
            aspect = 20 * np.clip(self._height, 0.4, 1)
            axes.figure.colorbar(image, ax=axes, format="%.3g", aspect=aspect, pad=0.03)
        walls = lattice.outline(np.ones_like(self._active[frame]))
        for edges, colour, width in (
            (walls, "0.2", 0.8),
            (walls[self._on_control[walls].all(axis=1)], _REGION_COLOUR, 4),
            (lattice.outline(self._active[frame]), _REGION_COLOUR, 1.8),
        ):
            lines = LineCollection(points[edges], colors=colour, linewidths=width, clip_on=False)
            lines.set_capstyle("round")
            axes.add_collection(lines)
        if self._flow and self._velocities[frame].any():
            self._draw_flow(self._velocities[frame], axes)
        (left, bottom), (right, top) = self._extent
        axes.set(xlabel="x₁", ylabel="x₂", xlim=(left, right), ylim=(bottom, top), aspect="equal")

    @property
    def _height(self) -> float:
        """The height of the domain, as a fraction of its width."""
        width, height = np.ptp(self._extent, axis=0)
        return float(height / width)

    def _draw_flow(self, velocity: np.ndarray, axes: "Axes") -> None:
        # The longest arrow over all the frames is one grid spacing long.
        arrows = velocity * self._spacing / np.ma.hypot(*self._velocities.swapaxes(0, 1)).max()
        if self._flow == "arrows":
            style: dict[str, Any] = dict.fromkeys(("scale_units", "angles", "units"), "xy")
            style |= {"scale": 1, "pivot": "middle", "minlength": 0}
            axes.quiver(*self._grid, *arrows, width=self._spacing / 12, **style)
        else:
            density = self._height**-0.5, self._height**0.5
            (x, y), (u, v) = self._grid, arrows
            axes.streamplot(x, y, u, v, color="0.15", linewidth=0.6, density=density)
