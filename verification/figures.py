"""The paper's kinds of figure, for problems on a rectangle."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes

import fdctrl
from fdctrl.parallel import largest

_PIXELS = 120
_ARROW_SPACING = 8  # In pixels.


def norms(axes: Axes, report: fdctrl.VerificationReport) -> None:
    """The replayed distances from the target."""
    scale = "log" if report.uncontrolled_curve.any() else "linear"
    axes.plot(report.times, report.uncontrolled_curve, "--", color="0.4", label="no control")
    axes.plot(report.times, report.controlled_curve, label="controlled")
    outcome = "inconclusive" if report.verdict == "inconclusive" else f"ratio {report.ratio:.0e}"
    axes.set(xlabel="t", ylabel="‖y − ȳ‖", xlim=(0, report.times[-1]), yscale=scale)
    axes.set_title(f"Replay: {outcome}")
    axes.legend(loc="lower left")


def snapshot(axes: Axes, field: fd.Function, problem: fdctrl.ControlProblem, title: str) -> None:
    """A scalar field, or a flow's speed and direction, with the region's outline."""
    mesh = problem.mesh
    width, height = sides(mesh)
    x, y = np.meshgrid(_ticks(width), _ticks(height))
    points = np.column_stack([x.ravel(), y.ravel()])
    pixels = fd.PointEvaluator(mesh, points)
    values = pixels.evaluate(field).reshape(*x.shape, *field.ufl_shape)
    if field.ufl_shape:
        speed = np.linalg.norm(values, axis=-1)
        image = axes.imshow(speed, origin="lower", extent=(0, width, 0, height), cmap="YlOrRd")
        axes.figure.colorbar(image, ax=axes, format="%.3g")
        if speed.any():
            rows = round(_ARROW_SPACING * (width / height) ** 0.5)
            some = np.s_[rows // 2 :: rows, 2 :: round(rows * height / width)]
            # The longest arrow spans the gap between two rows.
            arrows = np.moveaxis(values[some] / speed.max(), -1, 0) * height * rows / _PIXELS
            axes.quiver(x[some], y[some], *arrows, scale=1, scale_units="xy", pivot="middle")
    else:
        _signed_image(axes, values, width, height)
    region = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(problem.indicator)
    inside = pixels.evaluate(region).reshape(x.shape)
    axes.contour(x, y, inside, levels=[0.5], colors="k", linestyles="--", linewidths=1)
    axes.set(xlabel="x₁", ylabel="x₂", title=title, aspect="equal")


def cut(
    axes: Axes, field: Callable[[float], fd.Function], x1: float, end: float, name: str
) -> None:
    """A field, or its first component, along the line at `x1`, for t in (0, end)."""
    first = field(0.0)
    mesh = first.function_space().mesh()
    height = sides(mesh)[1]
    line = fd.PointEvaluator(mesh, np.column_stack([np.full(_PIXELS, x1), _ticks(height)]))
    values = np.transpose([line.evaluate(field(t)).reshape(_PIXELS, -1)[:, 0] for t in _ticks(end)])
    _signed_image(axes, values, end, height)
    title = f"{f'({name})₁' if first.ufl_shape else name} at x₁ = {x1:.3g}"
    axes.set(xlabel="t", ylabel="x₂", title=title, aspect="auto")


def _signed_image(axes: Axes, values: np.ndarray, width: float, height: float) -> None:
    limit = abs(values).max() or 1.0
    image = axes.imshow(
        values, origin="lower", extent=(0, width, 0, height), cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    axes.figure.colorbar(image, ax=axes, format="%.3g")


def sides(mesh: fd.MeshGeometry) -> list[float]:
    return [largest(mesh.comm, axis) for axis in mesh.coordinates.dat.data_ro.T]


def _ticks(length: float) -> np.ndarray:
    return length * (np.arange(_PIXELS) + 0.5) / _PIXELS
