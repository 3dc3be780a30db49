"""The cost of null control for the heat equation, against T and ν, and its fit to exp(C/(νT))."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import fdctrl
from verification.spectral.least_norm import least_null_norms
from verification.tools.tables import save_figure, say, write_table

CELLS = 40
TOLERANCE = 1e-4
DISTANCE = 0.4  # The distance d from the region to the furthest point of the domain.
SPANS = 0.1, 0.05, 1 / 30, 0.025, 0.02, 1 / 60, 0.0125, 0.01  # The values of νT.
_SINES = 40, 80, 120, 160  # The numbers of modes from which the exact norms are extrapolated.
_WEIGHTED = "ControlSolver"  # The label of the weighted control in the tables and plots.


class Law(NamedTuple):
    """The fitted law  ‖v‖/√ν = factor (νT)^power exp(rate/(νT))."""

    factor: float
    power: float
    rate: float

    def __call__(self, spans: np.ndarray) -> np.ndarray:
        return self.factor * spans**self.power * np.exp(self.rate / spans)


def fit(spans: ArrayLike, norms: ArrayLike, *, with_power: bool = True) -> Law:
    """Fit the logarithm of the law by least squares, to norms for ν = 1."""
    spans = np.asarray(spans)
    logarithms = np.log(spans) if with_power else np.zeros_like(spans)
    terms = np.column_stack([np.ones_like(spans), logarithms, 1 / spans])
    constant, power, rate = np.linalg.lstsq(terms, np.log(norms))[0]
    return Law(math.exp(constant), power, rate)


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


def weighted_control(heat: fdctrl.ControlProblem, layers: int = 60) -> fdctrl.ControlSolution:
    """Solve with unit-free weights and χ = T, which keep the equation's scaling in ν and T."""
    weights = fdctrl.UniformWeights(heat.final_time, unit_free=True)
    return fdctrl.ControlSolver(heat, weights=weights, degree=3, layers=layers).solve()


def verified_norm(final_time: float, diffusivity: float) -> tuple[float, float]:
    """Return the weighted control's norm and its replayed ratio. The replay must pass."""
    solution = weighted_control(problem(final_time, diffusivity))
    report = fdctrl.verify(solution, tolerance=TOLERANCE)
    if not report:
        raise SystemExit(f"The replay did not pass for T = {final_time}, ν = {diffusivity}.")
    return solution.control_norm, report.ratio


def exact_norms(final_time: float, sines: Sequence[int] = _SINES) -> np.ndarray:
    """Return the least norms for the first mode and for the worst initial state.

    They are computed with each number of `sines`, and extrapolated to infinitely many.
    """
    logarithms = np.log([least_null_norms(final_time, count) for count in sines])
    return np.exp(np.polyfit(1 / np.array(sines), logarithms, len(sines) - 1)[-1])


def _rounded(norm: float) -> str:
    """Return the norm to three significant digits, with no exponent."""
    return f"{float(f'{norm:.3g}'):,g}"


def _time_rows(curves: Mapping[str, np.ndarray], ratios: np.ndarray) -> Iterator[dict[str, object]]:
    for n, span in enumerate(SPANS):
        norms = {name: _rounded(curve[n]) for name, curve in curves.items()}
        yield {"1/T": f"{1 / span:.0f}", **norms, f"ratio of {_WEIGHTED}": f"{ratios[n]:.0e}"}


def _diffusivity_rows(
    norms: np.ndarray, ratios: np.ndarray, by_time: np.ndarray
) -> Iterator[dict[str, object]]:
    for n, span in enumerate(SPANS):
        yield {
            "1/ν": f"{1 / span:.0f}",
            _WEIGHTED: _rounded(norms[n]),
            "ratio": f"{ratios[n]:.0e}",
            "difference from the scaling": f"{norms[n] / (span**0.5 * by_time[n]) - 1:+.0e}",
        }


def _fit_rows(curves: Mapping[str, np.ndarray]) -> Iterator[dict[str, object]]:
    spans = np.array(SPANS)
    for name, norms in curves.items():
        law = fit(spans, norms)
        plain = fit(spans, norms, with_power=False)
        yield {
            "control": name,
            "A": f"{law.factor:.2g}",
            "p": f"{law.power:.2f}",
            "C": f"{law.rate:.3f}",
            "C/d²": f"{law.rate / DISTANCE**2:.2f}",
            "largest misfit": f"{np.abs(law(spans) / norms - 1).max():.1%}",
            "C from νT ≤ 0.025": f"{fit(spans[3:], norms[3:]).rate:.3f}",
            "C if p = 0": f"{plain.rate:.3f}",
            "its misfit": f"{np.abs(plain(spans) / norms - 1).max():.0%}",
        }


def _draw_times(axes: Axes, curves: Mapping[str, np.ndarray]) -> None:
    spans = np.array(SPANS)
    dense = np.geomspace(SPANS[0], SPANS[-1])
    for n, (name, norms) in reversed(list(enumerate(curves.items()))):
        law = fit(spans, norms)
        axes.semilogy(1 / dense, law(dense), color=f"C{n}", linewidth=1)
        label = f"{name}: $C$ = {law.rate:.3f}"
        axes.semilogy(1 / spans, norms, "so^v"[n], color=f"C{n}", label=label)
    axes.set(title=r"Shorter times, with $\nu = 1$", xlabel="$1/T$")


def _draw_diffusivities(axes: Axes, law: Law, norms: np.ndarray) -> None:
    spans = np.array(SPANS)
    dense = np.geomspace(SPANS[0], SPANS[-1])
    axes.semilogy(1 / spans, norms, "o", color="C1", label=_WEIGHTED)
    label = r"its fit on the left, times $\sqrt{\nu}$"
    axes.semilogy(1 / dense, np.sqrt(dense) * law(dense), color="C1", linewidth=1, label=label)
    axes.set(title="Slower diffusion, with $T = 1$", xlabel=r"$1/\nu$")


def _draw(curves: Mapping[str, np.ndarray], by_diffusivity: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _draw_times(left, curves)
    _draw_diffusivities(right, fit(SPANS, curves[_WEIGHTED]), by_diffusivity)
    left.set_ylabel("$L^2$ norm of the control")
    for axes in left, right:
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left")
    return figure


def run(output: Path) -> None:
    by_time, time_ratios = np.transpose([verified_norm(span, 1) for span in SPANS])
    found = [fdctrl.find_control(problem(span, 1), tolerance=TOLERANCE) for span in SPANS]
    first_mode, worst = np.transpose([exact_norms(span) for span in SPANS])
    curves = {
        "find_control": np.array([solution.control_norm for solution in found]),
        _WEIGHTED: by_time,
        "exact": first_mode,
        "exact, worst state": worst,
    }
    write_table(output / "cost_time.md", _time_rows(curves, time_ratios))

    by_diffusivity, ratios = np.transpose([verified_norm(1, span) for span in SPANS])
    write_table(output / "cost_diffusivity.md", _diffusivity_rows(by_diffusivity, ratios, by_time))
    write_table(output / "cost_fits.md", _fit_rows(curves))

    finer = weighted_control(problem(SPANS[-1], 1, 2 * CELLS), layers=120).control_norm
    fewer = exact_norms(SPANS[-1], _SINES[:-1])[0]
    say(f"At T = {SPANS[-1]}, the norms change by")
    say(f"  {finer / by_time[-1] - 1:+.1%} for {_WEIGHTED}, with twice the cells and layers,")
    say(f"  {fewer / first_mode[-1] - 1:+.1%} for the exact control, without the finest sines.")
    save_figure(_draw(curves, by_diffusivity), output / "cost.png", dpi=100)
