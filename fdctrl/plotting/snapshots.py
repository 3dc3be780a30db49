"""Snapshots and animations of a field in one or two dimensions, or on a slice of three."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdctrl.numerics.fem.points import evaluator
from fdctrl.numerics.support.arguments import time_within
from fdctrl.numerics.support.axes import COORDINATES, add_colour_bar, axes_or_new
from fdctrl.plotting.fields import Plotted, PlottedDensity, PlottedField, Result
from fdctrl.plotting.lattice import Lattice
from fdctrl.plotting.slices import Plane, Slice
from fdctrl.problem.frozen import FrozenProblem

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

# For each way to draw a flow, the velocity is sampled on a grid of about this many points.
_GRID_POINTS = {"arrows": 300, "streamlines": 10_000}
_REGION_COLOUR = "tab:green"
_DEFAULT_FRAMES = 41
# A domain that is more slender than this is drawn stretched across its length.
_MOST_SLENDER = 8
# Streamlines are left out where the speed is below the frame's greatest by this factor.
_STREAMLINE_SPEED_RANGE = 200
# A speed is mere round-off if it is below this fraction of the greatest in all the frames.
_NEGLIGIBLE_SPEED = 1e-9


@no_annotations
def plot_snapshot(
    solution: Result,
    time: float,
    field: str = "state",
    axes: "Axes | None" = None,
    *,
    component: int | str | None = None,
    flow: str | None = "arrows",
    plane: Plane | None = None,
) -> "Axes":
    """Plot a field at one time, with the control region in green, and return the axes.

    A 3D field is drawn on a slice. A domain over 8 times as long as it is wide is drawn stretched.

    Args:
        solution: a solution, a baseline, a feedback law or a simulation.
        time: in [0, T].
        field: `"state"`, `"deviation"` from the target, `"control"` or `"pressure"`.
        axes: where to draw; by default in a new figure.
        component: the number or name of the component to draw. By default a flow shows its speed.
        flow: how a velocity is drawn over the colours: `"arrows"`, `"streamlines"` or None.
            On a slice these show the part of the velocity that lies in the plane.
        plane: where a 3D domain is sliced. `("x3", 0.2)` is the plane x₃ = 0.2. A name alone,
            `"x1"`, `"x2"` or `"x3"`, puts the plane through the middle of the control region.
            The default is the name of the direction in which the domain is thinnest.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the plane does not cut the domain.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> run = fdctrl.simulate(problem, steps=10)
        >>> axes = fdctrl.plot_snapshot(run, 0.5)
        >>> axes.get_title()
        'y at t = 0.5'
    """
    frames = _Frames(PlottedField(solution, field, component), [time], flow, plane)
    axes = axes_or_new(axes, frames.shape)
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
    plane: Plane | None = None,
) -> "FuncAnimation":
    """Return an animation of `plot_snapshot` on one colour scale, raising the same errors.

    By default `times` is 41 equally spaced times from 0 to T. The animation plays when it is the
    last value of a cell in Jupyter, and `save("name.gif", writer="pillow")` writes it to a file.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> run = fdctrl.simulate(problem, steps=10)
        >>> fdctrl.animate(run, times=(0, 0.5, 1)).save("rod.gif", writer="pillow")
    """
    from fdctrl.plotting.animation import PlayingAnimation

    plotted = PlottedField(solution, field, component)
    if times is None:
        times = np.linspace(0, plotted.problem.final_time, _DEFAULT_FRAMES).tolist()
    frames = _Frames(plotted, times, flow, plane)
    axes = axes_or_new(axes, frames.shape)
    frames.draw(0, axes, first=True)

    def redraw(frame: int) -> list:
        for artist in (*axes.collections, *axes.lines, *axes.patches):
            artist.remove()
        frames.draw(frame, axes)
        return []

    figure: Any = axes.figure.figure
    return PlayingAnimation(figure, redraw, len(frames.times), interval=100)


def plot_density(
    problem: FrozenProblem, density: fd.Function, axes: "Axes | None", plane: Plane | None
) -> "Axes":
    """Plot a density, with the problem's control region in green, and return the axes."""
    frames = _DensityFrame(PlottedDensity(problem, density), [0.0], None, plane)
    axes = axes_or_new(axes, frames.shape)
    frames.draw(0, axes, first=True)
    return axes


class _Frames:
    """The pictures of one field at the given times, on a common scale.

    The constructor is collective, and gathers all the values. After that, one rank can draw alone.

    Attributes:
        shape: the picture's height as a fraction of its width, or None for a graph in 1D.
    """

    def __init__(
        self, plotted: Plotted, times: Sequence[float], flow: str | None, plane: Plane | None
    ) -> None:
        problem = plotted.problem
        if flow is not None and flow not in _GRID_POINTS:
            raise ValueError(f"flow must be one of {[*_GRID_POINTS, None]}, not {flow!r}")
        dimension = problem.mesh.geometric_dimension
        if plane is not None and dimension < 3:
            raise ValueError(f"plane slices a 3D domain, but this one is {dimension}D")
        self.times = [time_within(time, problem.final_time) for time in times]
        if not self.times:
            raise ValueError("times is empty")
        self._plotted = plotted
        self._flow = flow if plotted.velocities else None
        self._lattice = Slice(problem, plane, self.times) if dimension == 3 else Lattice(problem)
        self._extent = self._lattice.extent
        fields = [plotted(time) for time in self.times]
        self.shape = None
        if dimension > 1:
            width, height = np.ptp(self._extent, axis=0)
            self.shape = float(np.clip(height / width, 1 / _MOST_SLENDER, _MOST_SLENDER))
            self._stretch = self.shape / (height / width)  # The vertical axis is scaled by this.
        self._values = np.array([plotted.scalar(self._lattice.sample(field)) for field in fields])
        self._active = [self._lattice.active(time) for time in self.times]
        self._on_control = self._lattice.on_control_boundary().ravel()
        if self._flow:
            self._sample_velocities(fields, _GRID_POINTS[self._flow])

    def _sample_velocities(self, fields: list[fd.Function], count: int) -> None:
        """Sample the velocities at about `count` points, which are evenly spaced as drawn."""
        low = self._extent[0]
        sides = np.ptp(self._extent, axis=0)
        drawn = sides * [1, self._stretch]
        counts = np.maximum(np.rint(drawn * (count / drawn.prod()) ** 0.5).astype(int), 2)
        self._spacing = min(drawn / counts)
        ticks = (low[i] + sides[i] * (np.arange(n) + 0.5) / n for i, n in enumerate(counts))
        self._grid = np.array(np.meshgrid(*ticks))
        positions = self._lattice.in_space(self._grid.reshape(2, -1).T)
        with evaluator(self._plotted.problem.mesh, positions) as points:
            values = np.array([points.evaluate(field).T for field in fields])
        values = values[:, : self._plotted.velocities].reshape(len(fields), -1, *counts[::-1])
        directions = self._lattice.directions
        self._velocities = np.ma.masked_invalid(values[:, directions])
        # The speed includes the flow across a slice, so that round-off in the plane is not drawn.
        values[:, directions[1]] *= self._stretch
        self._top_speed = np.nan_to_num(np.linalg.norm(values, axis=1)).max()

    def draw(self, frame: int, axes: "Axes", first: bool = False) -> None:
        """Draw one frame. The `first` drawing on these axes also adds the colour bar."""
        time = self.times[frame]
        axes.set_title(self._plotted.title(time) + self._lattice.caption)
        if self.shape is None:
            self._draw_line(frame, axes)
        else:
            self._draw_plane(frame, axes, self.shape, first)

    def _draw_line(self, frame: int, axes: "Axes") -> None:
        x = self._lattice.points[..., 0]
        order = np.argsort(x.ravel())
        axes.plot(x.ravel()[order], self._values[frame].ravel()[order], color="C0")
        for cell in x[self._active[frame]]:
            axes.axvspan(cell.min(), cell.max(), color=_REGION_COLOUR, alpha=0.15, linewidth=0)
        for end in x.ravel()[self._on_control]:
            axes.axvline(end, color=_REGION_COLOUR, linewidth=6)
        low = self._values.min()
        high = self._values.max()
        height = high - low
        if height == 0:  # A constant field still needs an axis of some height.
            height = abs(high) or 1.0
        margin = 0.05 * height
        axes.set(xlabel="x", ylabel=self._plotted.label, xlim=self._extent[:, 0])
        axes.set_ylim(low - margin, high + margin)

    def _draw_plane(self, frame: int, axes: "Axes", shape: float, first: bool) -> None:
        lattice = self._lattice
        points = lattice.points.reshape(-1, 2)
        x, y = points.T
        triangles = lattice.triangles().reshape(-1, 3)
        style = self._plotted.colours(self._values)
        style.update(shading="gouraud", rasterized=True)
        image = axes.tripcolor(x, y, self._values[frame].ravel(), triangles=triangles, **style)
        if first:
            add_colour_bar(image, axes, aspect=20 * np.clip(shape, 0.4, 1), pad=0.03)
        walls = lattice.outline(np.ones_like(self._active[frame]))
        _draw_edges(axes, points[walls], "0.2", 0.8)
        _draw_edges(axes, points[walls[self._on_control[walls].all(axis=1)]], _REGION_COLOUR, 4)
        self._draw_region(self._active[frame], axes)
        if self._flow and self._velocities[frame].any():
            self._draw_flow(self._velocities[frame], axes, shape)
        (left, bottom), (right, top) = self._extent
        across, up = (COORDINATES[axis] for axis in lattice.directions)
        axes.set(xlabel=across, ylabel=up, xlim=(left, right), ylim=(bottom, top))
        axes.set_aspect(self._stretch)

    def _draw_region(self, cells: np.ndarray, axes: "Axes") -> None:
        points = self._lattice.points.reshape(-1, 2)
        _draw_edges(axes, points[self._lattice.outline(cells)], _REGION_COLOUR, 1.8)

    def _draw_flow(self, velocity: np.ndarray, axes: "Axes", shape: float) -> None:
        # The longest arrow over all the frames is one grid spacing long.
        arrows = velocity * (self._spacing / self._top_speed)
        if self._flow == "arrows":
            style: dict[str, Any] = {"scale_units": "xy", "angles": "xy", "units": "x"}
            style |= {"scale": 1, "pivot": "middle", "minlength": 0}
            axes.quiver(*self._grid, *arrows, width=self._spacing / 12, **style)
        else:
            # Where the flow is all but still, its streamlines would draw only the numerical error.
            speed = np.ma.hypot(*arrows)
            slowest = max(speed.max() / _STREAMLINE_SPEED_RANGE, _NEGLIGIBLE_SPEED * self._spacing)
            still = np.ma.filled(speed < slowest, True)
            x, y = self._grid
            u, v = (np.ma.masked_where(still, part) for part in arrows)
            style = {"color": "0.15", "linewidth": 0.6, "arrowsize": 0.8}
            axes.streamplot(x, y, u, v, density=(shape**-0.5, shape**0.5), **style)


class _DensityFrame(_Frames):
    """The picture of a density. Its region may be scattered, so it is shaded and not outlined."""

    def _draw_region(self, cells: np.ndarray, axes: "Axes") -> None:
        from matplotlib.collections import PolyCollection

        polygons = self._lattice.polygons()[cells]
        axes.add_collection(PolyCollection(polygons, facecolors="limegreen", alpha=0.5))


def _draw_edges(axes: "Axes", edges: np.ndarray, colour: str, width: float) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import Normal, Stroke

    lines = LineCollection(list(edges), colors=colour, linewidths=width, clip_on=False)
    lines.set_capstyle("round")
    if colour == _REGION_COLOUR:  # A white rim shows the line against any background.
        rim = Stroke(linewidth=width + 1.4, foreground="white")
        lines.set(path_effects=[rim, Normal()], zorder=3)
    axes.add_collection(lines)
