"""Where a formulation is unstable as printed, or in its most obvious spaces, and what cures it.

Among the spaces that the paper leaves open, these choices fail:

- For `mixed-c0` on `heat1d_rough`, z and λ that are DG of degree 1 in time give a ratio of 50.
- With only 8 layers, the default spaces give that case the cost 5.2e+08 instead of 2296. A
  multiplier that is continuous in time hardly damps the high frequencies of rough data in an
  unscaled formulation. They survive until the weights are large, and then inflate the cost.
- For Stokes, `mixed-c1` with quartic σ and μ has the ratio 2e-02 instead of 3e-03, and
  `solenoidal-c0` cannot be solved if z, λ and σ are CG in time.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import firedrake as fd

import fdctrl
from fdctrl.weighted.paper import catalogue
from fdctrl.weighted.paper.heat import HeatRescaled
from fdctrl.weighted.paper.statement import Integral, Statement, Symbols
from fdctrl.weighted.paper.stokes import StokesMultiplierC1
from verification.cases.domains import l_shape
from verification.cases.flows import stokes_brief
from verification.cases.heat import CASES
from verification.tools.tables import write_table


class _NoTermAtTheEnd(HeatRescaled):
    def alpha(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [term for term in self.cost(x, test) if term.over != "stop"]


class _UnweightedDivergence(StokesMultiplierC1):
    def alpha(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [*self.cost(x, test), Integral(fd.div(x.p) * fd.div(test.p))]


def _outcome(
    build: Callable[..., fdctrl.ControlSolver],
    statement: type[Statement] | None = None,
    **options: Any,
) -> str:
    """Return a table's entry for one solve. A `statement` replaces the catalogue's formulations."""
    statements = (statement,) if statement else catalogue.STATEMENTS
    with (
        mock.patch.object(catalogue, "STATEMENTS", statements),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            solution = build(**options).solve()
        except fd.ConvergenceError as error:
            return "singular" if "singular" in str(error) else "the solve fails"
    return f"J = {solution.cost:.4g}, ratio {fdctrl.verify(solution, steps=500).ratio:.0e}"


def _in_time(element: str, *fields: str) -> dict[str, Any]:
    return {"time_element": dict.fromkeys(("z", "lambda", *fields), element)}


def _rows() -> Iterator[dict[str, object]]:
    stokes = partial(fdctrl.ControlSolver, stokes_brief(4), layers=12)
    rough = partial(CASES["heat1d_rough"].solver, 20)
    lower = _in_time("DG") | {"time_degree": {"z": 1, "lambda": 1}}
    trials: list[tuple[str, str, Callable, dict[str, Any], dict[str, Any]]] = [
        *(
            (
                "rescaled",
                f"no term at T; `heat1d_uniform`, {cells} cells",
                partial(CASES["heat1d_uniform"].solver, cells),
                {"statement": _NoTermAtTheEnd},
                {},
            )
            for cells in (40, 80)
        ),
        ("mixed-c0", "z, λ of degree 1 in time; `heat1d_rough`", rough, lower, {}),
        *(
            (
                "mixed-c0",
                f"only {layers} layers; `heat1d_rough`. Cure: z, λ `DG` in time",
                partial(rough, layers=layers),
                {},
                _in_time("DG"),
            )
            for layers in (8, 16)
        ),
        ("mixed-c0", "σ, μ quadratic", stokes, {"degree": {"sigma": 2, "mu": 2}}, {}),
        ("multiplier-c1", "∇·p ∇·p' unweighted", stokes, {"statement": _UnweightedDivergence}, {}),
        ("mixed-c1", "σ, μ quartic", stokes, {"degree": {"sigma": 4, "mu": 4}}, {}),
        ("solenoidal-c0", "z, λ, σ continuous in time", stokes, _in_time("CG", "sigma"), {}),
    ]
    for name, variant, build, unstable, stable in trials:
        yield {
            "formulation": f"`{name}`",
            "variant": variant,
            "gives": _outcome(build, formulation=name, **unstable),
            "the default spaces, or the cure": _outcome(build, formulation=name, **stable),
        }


def _corner() -> Iterator[dict[str, object]]:
    for cells in 4, 8, 16:
        problem = fdctrl.ControlProblem(
            fdctrl.Heat(0.1),
            l_shape(cells),
            initial=1,
            region=fdctrl.Box((0, 0.5), (0.25, 0.75)),
            final_time=1.0,
        )
        build = partial(fdctrl.ControlSolver, problem)
        yield {"cells": f"{cells}²"} | {
            f"`{name}`": _outcome(build, formulation=name) for name in ("petrov-galerkin", "primal")
        }


def run(output: Path) -> None:
    write_table(output / "stability.md", _rows())
    write_table(output / "stability_corner.md", _corner())
