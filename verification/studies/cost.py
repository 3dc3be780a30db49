"""The cost of null control: for heat against T, and for transport against the diffusivity."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from ufl.classes import Expr

import fdctrl
from verification.cases.flows import stokes_slow
from verification.spectral.least_norm import least_null_norms
from verification.spectral.moments import wall_cost
from verification.tools.tables import save_figure, write_table

CELLS = 40
TOLERANCE = 1e-4
SPANS = 0.1, 0.05, 1 / 30, 0.025, 0.02, 1 / 60, 0.0125, 0.01  # The values of νT.
DIFFUSIVITIES = 0.2, 0.1, 0.05, 1 / 30, 0.02
# The speed of the flow and the final time. The transport time is 1, and the control is at x = 0.
CROSSINGS = (1, 0.5), (1, 1), (1, 2), (1, 3), (-1, 0.5), (-1, 2), (-1, 4), (-1, 6)
_SINES = 40, 80, 120, 160  # The numbers of modes from which the exact norms are extrapolated.

_Crossings = Mapping[tuple[int, float], Sequence[fdctrl.ControlCost]]


class Transport(fdctrl.Equation):
    """The equation  y_t − ν y_xx + c y_x = 0."""

    def __init__(self, diffusivity: float, speed: float) -> None:
        self.diffusivity = fd.Constant(diffusivity)
        self.speed = fd.Constant(speed)

    def operator(self, y: Expr, w: Expr) -> Expr:
        return self.diffusivity * y.dx(0) * w.dx(0) + self.speed * y.dx(0) * w


class FittedLaw(NamedTuple):
    """The fitted law  ‖v‖/√ν = factor (νT)^power exp(rate/(νT))."""

    factor: float
    power: float
    rate: float

    def __call__(self, spans: np.ndarray) -> np.ndarray:
        return self.factor * spans**self.power * np.exp(self.rate / spans)


def fit(spans: ArrayLike, norms: ArrayLike, *, with_power: bool = True) -> FittedLaw:
    """Fit the logarithm of the law by least squares, to norms for ν = 1."""
    spans = np.asarray(spans)
    logarithms = np.log(spans) if with_power else np.zeros_like(spans)
    terms = np.column_stack([np.ones_like(spans), logarithms, 1 / spans])
    constant, power, rate = np.linalg.lstsq(terms, np.log(norms))[0]
    return FittedLaw(math.exp(constant), power, rate)


def problem(final_time: float, diffusivity: float, cells: int = CELLS) -> fdctrl.ControlProblem:
    """The initial state is the first mode, with norm 1."""
    mesh = fd.UnitIntervalMesh(cells)
    (x,) = fd.SpatialCoordinate(mesh)
    return fdctrl.ControlProblem(
        fdctrl.Heat(diffusivity),
        mesh,
        initial=fd.sqrt(2) * fd.sin(fd.pi * x),
        region=fdctrl.Box((0.2, 0.6)),
        final_time=final_time,
    )


def transport(
    diffusivity: float, speed: float, final_time: float, cells: int = CELLS
) -> fdctrl.ControlProblem:
    """The control is the value at x = 0, which is upstream if the speed is positive."""
    return fdctrl.ControlProblem(
        Transport(diffusivity, speed),
        fd.UnitIntervalMesh(cells),
        initial=1,
        region=fdctrl.Boundary(1),
        final_time=final_time,
    )


def strip(cells: int) -> fdctrl.ControlProblem:
    """Heat on the unit square, controlled in a strip from wall to wall."""
    mesh = fd.UnitSquareMesh(cells, cells)
    region = fdctrl.Box((0.2, 0.6), (0, 1))
    return fdctrl.ControlProblem(fdctrl.Heat(1), mesh, initial=1, region=region, final_time=0.1)


def exact_norms(final_time: float, sines: Sequence[int] = _SINES) -> np.ndarray:
    """Return the least norms for the first mode and for the worst initial state.

    They are computed with each number of `sines`, and extrapolated to infinitely many.
    """
    logarithms = np.log([least_null_norms(final_time, count) for count in sines])
    return np.exp(np.polyfit(1 / np.array(sines), logarithms, len(sines) - 1)[-1])


def _rounded(norm: float) -> str:
    """Return the norm to three significant digits, with no exponent."""
    return f"{float(f'{norm:.3g}'):,g}"


def _stated(cost: fdctrl.ControlCost) -> str:
    """Return the constant with its relative error, or as a lower bound."""
    if math.isinf(cost.error):
        return f"≥ {_rounded(cost.constant)}"
    return f"{_rounded(cost.constant)} ± {cost.error / cost.constant:.1%}"


def _time_rows(
    costs: Sequence[fdctrl.ControlCost], curves: Mapping[str, np.ndarray]
) -> Iterator[dict[str, object]]:
    for n, span in enumerate(SPANS):
        norms = {name: _rounded(curve[n]) for name, curve in curves.items()}
        yield {"1/T": f"{1 / span:.0f}", **norms, "control_cost": _stated(costs[n])}


def _fit_rows(curves: Mapping[str, np.ndarray]) -> Iterator[dict[str, object]]:
    spans = np.array(SPANS)
    for name, norms in curves.items():
        law = fit(spans, norms)
        yield {
            "cost": name,
            "A": f"{law.factor:.2g}",
            "p": f"{law.power:.2f}",
            "C": f"{law.rate:.3f}",
            "largest misfit": f"{np.abs(law(spans) / norms - 1).max():.1%}",
            "C from νT ≤ 0.025": f"{fit(spans[3:], norms[3:]).rate:.3f}",
            "C if p = 0": f"{fit(spans, norms, with_power=False).rate:.3f}",
        }


def _transport_rows(
    costs: _Crossings, exact: Mapping[tuple[int, float], list[float]]
) -> Iterator[dict[str, object]]:
    for (speed, time), row in costs.items():
        for nu, cost, truth in zip(DIFFUSIVITIES, row, exact[speed, time], strict=True):
            is_bound = math.isinf(cost.error)
            holds = cost.constant <= truth if is_bound else abs(cost.constant - truth) <= cost.error
            yield {
                "c": speed,
                "T": time,
                "1/ν": f"{1 / nu:.0f}",
                "control_cost": _stated(cost),
                "exact": _rounded(truth),
                "as stated": "yes" if holds else "NO",
            }


def _draw_times(axes: Axes, curves: Mapping[str, np.ndarray]) -> None:
    styles = {"control_cost": "o", "exact": "k-", "find_control": "s:"}
    for name, style in styles.items():
        axes.semilogy(1 / np.array(SPANS), curves[name], style, linewidth=1, label=name)
    axes.set(title=r"Heat, with $\nu = 1$", xlabel="$1/T$", ylabel="$L^2$ norm of the control")


def _draw_crossing(
    axes: Axes, time: float, costs: Sequence[fdctrl.ControlCost], exact: list[float]
) -> None:
    """Draw the exact costs as a line, the constants as dots, and lower bounds as triangles."""
    inverses = 1 / np.array(DIFFUSIVITIES)
    (line,) = axes.semilogy(inverses, exact, linewidth=1, label=f"$T$ = {time}")
    for inverse, cost in zip(inverses, costs, strict=True):
        marker = "^" if math.isinf(cost.error) else "o"
        axes.plot(inverse, cost.constant, marker, color=line.get_color())


def _draw(
    curves: Mapping[str, np.ndarray],
    costs: _Crossings,
    exact: Mapping[tuple[int, float], list[float]],
) -> Figure:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    heat, upstream, downstream = figure.subplots(1, 3)
    _draw_times(heat, curves)
    for (speed, time), row in costs.items():
        _draw_crossing(upstream if speed > 0 else downstream, time, row, exact[speed, time])
    upstream.set(title="Transport, controlled upstream", xlabel=r"$1/\nu$")
    downstream.set(title="Transport, controlled downstream", xlabel=r"$1/\nu$")
    for axes in heat, upstream, downstream:
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left")
    return figure


def run(output: Path) -> None:
    by_time = [fdctrl.control_cost(problem(span, 1)) for span in SPANS]
    found = [fdctrl.find_control(problem(span, 1), tolerance=TOLERANCE) for span in SPANS]
    first_mode, worst = np.transpose([exact_norms(span) for span in SPANS])
    curves = {
        "control_cost": np.array([cost.constant for cost in by_time]),
        "exact": worst,
        "exact, first mode": first_mode,
        "find_control": np.array([solution.control_norm for solution in found]),
    }
    write_table(output / "cost_time.md", _time_rows(by_time, curves))
    write_table(output / "cost_fits.md", _fit_rows(curves))

    costs = {
        crossing: [fdctrl.control_cost(transport(nu, *crossing)) for nu in DIFFUSIVITIES]
        for crossing in CROSSINGS
    }
    exact = {each: [wall_cost(nu, *each) for nu in DIFFUSIVITIES] for each in CROSSINGS}
    write_table(output / "cost_transport.md", _transport_rows(costs, exact))
    save_figure(_draw(curves, costs, exact), output / "cost.png", dpi=90)

    squares = {"heat in a strip": strip(10), "stokes_slow": stokes_slow(10)}
    rows = (
        {"case": k, "control_cost": _stated(fdctrl.control_cost(p))} for k, p in squares.items()
    )
    write_table(output / "cost_squares.md", rows)
