"""`ParameterFit`: the result of `fit_parameters`."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fdctrl.analysis.fit.family import ProblemFamily
from fdctrl.analysis.fit.linearised import LinearisedFit
from fdctrl.analysis.fit.picture import plot_fit
from fdctrl.analysis.fit.uncertainty import Uncertainty
from fdctrl.dynamics.probes import Probe, with_sensors
from fdctrl.numerics.support.html_table import html_table
from fdctrl.numerics.taping.untaped import Derived
from fdctrl.problem.control_problem import ControlProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DIGITS = 8


class ParameterFit(Derived):
    """The fitted parameters. It prints as a table, and shows as one in Jupyter.

    Attributes:
        values: the fitted value of each parameter, by name.
        errors: their standard errors, by name. An error is infinite if the log sets no bound.
        correlations: the matrix of the errors' correlations, in the order of the parameters.
        rms: the array of each probe's root mean square misfit on the richer space, without the
            wild readings. It is NaN for a probe that has no readings.
    """

    def __init__(
        self,
        names: Sequence[str],
        family: ProblemFamily,
        fit: LinearisedFit,
        richer: np.ndarray,
        uncertainty: Uncertainty,
    ) -> None:
        """`richer` has the fitted readings on the richer space."""
        self._names = names
        self._family = family
        self._log = fit.log
        self._is_used = fit.weights.is_used
        self._readings = richer
        self._uncertainty = uncertainty
        self.values = dict(zip(names, fit.values.tolist(), strict=True))
        self.errors = dict(zip(names, uncertainty.errors.tolist(), strict=True))
        self.correlations = uncertainty.correlations
        self.rms = fit.weights.rms(fit.log.readings - richer)

    @cached_property
    def problem(self) -> ControlProblem:
        """A copy of the problem with the fitted values. A computed target is computed again."""
        return self._family.problem_at(self._uncertainty.values)

    @cached_property
    def probes(self) -> tuple[Probe, ...]:
        """Copies of the probes, with the fitted values in their lags and delays."""
        return with_sensors(self._log.probes, self._family.sensors_at(self._uncertainty.values))

    def plants(self) -> list[ControlProblem]:
        """Return problems at the edge of what the log allows, to pass as a `plant`.

        There are two for each parameter, in which it is two standard errors lower and higher. The
        other parameters then take the values that fit the log best. A parameter that the log does
        not bound changes by about a factor of two. A problem has no probes, so for a lag or a
        delay only those other parameters change.
        """
        return [self._family.problem_at(values) for values in self._uncertainty.edges()]

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
        """Plot the log with the fit, and below it the residuals. Return that pair of axes.

        Crosses above the residuals mark the times of wild readings.
        """
        return plot_fit(self._log, self._readings, self._is_used, axes)

    def __repr__(self) -> str:
        return "\n\n".join(_aligned(table) for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(html_table(rows, headings=headings) for headings, *rows in self._tables())

    def _tables(self) -> list[list[list[str]]]:
        """Return the table of the parameters and that of the probes. Each starts with headings."""
        known = self._uncertainty
        parameters = [["parameter", "value", "standard error", "from the mesh"]]
        columns = self._names, known.values, known.errors, known.from_mesh
        for name, value, error, from_mesh in zip(*columns, strict=True):
            share = f"{from_mesh:.2g}" if math.isfinite(error) else ""
            parameters.append([name, _rounded(value, error), f"{error:.2g}", share])
        probes = [["probe", "rms misfit", "readings", "wild"]]
        counts = np.isfinite(self._log.readings).sum(axis=0)
        wild = counts - self._is_used.sum(axis=0)
        for name, rms, count, unused in zip(self._log.names, self.rms, counts, wild, strict=True):
            probes.append([name, f"{rms:.3g}" if count else "", str(count), str(unused)])
        return [parameters, probes]


def _rounded(value: float, error: float) -> str:
    """Return the value, to about the second digit of its error."""
    digits = math.ceil(math.log10(abs(value) / error)) + 2 if 0 < error < abs(value) else 0
    return f"{value:.{min(max(digits, 3), _MOST_DIGITS)}g}"


def _aligned(table: list[list[str]]) -> str:
    """Return the rows as lines of text, with labels to the left and numbers to the right."""
    labels = [label if label.isprintable() else repr(label) for label, *_ in table]
    columns = [[label.ljust(max(map(len, labels))) for label in labels]]
    for entries in list(zip(*table, strict=True))[1:]:
        columns.append([entry.rjust(max(map(len, entries))) for entry in entries])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
