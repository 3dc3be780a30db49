"""The result of `minimum_norm_control`, and its storage."""

from functools import cached_property, partial
from typing import Self

import numpy as np

from fdctrl.dynamics.controls import OpenLoop
from fdctrl.fem.checkpoint import packed, unpacked
from fdctrl.fem.numbering import Space
from fdctrl.io.archive import Archive
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.report import result_html
from fdctrl.results.result import Contents, History, Storable

_FIGURES = "control_norm", "iterations", "penalty"


class MinimumNormControl(History, Storable):
    """The result of `minimum_norm_control`. It can be verified, simulated, drawn and saved.

    Its methods that take a time raise ValueError if it is outside [0, T].

    Attributes:
        control_norm: the L² norm of v over ω × (0, T), without any holding control.
        iterations: the number of Krylov iterations, each a forward and an adjoint run.
        times: the ends of the steps, on each of which the control is constant.
        penalty: ε, as it was given or found.
        report: the replay that judged it, if a tolerance was given; otherwise None.
    """

    _kind = "baseline"
    _field_names = ["control"]

    def __init__(
        self,
        problem: FrozenProblem,
        space: Space,
        times: np.ndarray,
        fields: np.ndarray,
        control_norm: float,
        iterations: int,
        penalty: float,
    ) -> None:
        self._frozen, self._space, self.times, self._fields = problem, space, times, fields
        self.control_norm, self.iterations, self.penalty = control_norm, iterations, penalty

    def __repr__(self) -> str:
        return f"MinimumNormControl({', '.join(f'{n}={getattr(self, n)!r}' for n in _FIGURES)})"

    def _repr_html_(self) -> str:
        return result_html(self, self.report)

    @cached_property
    def _applied(self) -> OpenLoop:
        degree, times = self._space.ufl_element().degree(), self.times.copy()
        rows = self._frozen.controls(degree).coefficients(self._fields) + self._frozen.holding(
            degree
        )
        step_at = partial(np.searchsorted, times[1:-1], side="right")
        return OpenLoop(self._frozen, degree, lambda time: rows[step_at(time)], times)

    def _contents(self) -> Contents:
        figures = {name: getattr(self, name) for name in _FIGURES}
        entries = {"baseline": figures, "times": self.times.tolist()}
        return Contents(entries, {"controls": packed(self._space, self._fields)})

    @classmethod
    def _restored(cls, archive: Archive) -> Self:
        problem, header = archive.problem, archive.header
        space, fields = unpacked(archive.function("controls"), problem.model.shape)
        return cls(problem, space, np.array(header["times"]), fields, **header["baseline"])
