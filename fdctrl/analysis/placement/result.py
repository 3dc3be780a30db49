"""`Placement`: the result of `find_placement`."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fdctrl.analysis.placement.search import Ranking
from fdctrl.dynamics.probes import Probe
from fdctrl.numerics.support.html_table import html_paragraph, html_table
from fdctrl.numerics.taping.untaped import Derived
from fdctrl.plotting.candidates import draw_candidates, draw_scores, new_panels
from fdctrl.problem.control_problem import ControlProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlacementStage(NamedTuple):
    """The choice of one kind of candidate, with what is needed to show it.

    Attributes:
        measure: what the scores are.
        labels: each candidate's name.
        centres: the collective function that returns each candidate's position, as rows.
        failure: what an infinite score means.
    """

    ranking: Ranking
    measure: str
    labels: Sequence[str]
    centres: Callable[[], np.ndarray]
    failure: str = "unstable"


class Placement(Derived):
    """The chosen actuators and probes. It prints as a summary, and shows as one in Jupyter.

    Attributes:
        problem: a copy of the problem with only the chosen actuators, and their names and limits.
        probes: the list of the chosen probes.
        actuator_indices: the list of the chosen actuators' indices among the problem's.
        probe_indices: the list of the chosen probes' indices in `among`.
        score: the root mean square distance from the set-point, if only actuators were chosen for
            one. Otherwise it is the H₂ norm of the best closed loop.
    """

    def __init__(
        self,
        problem: ControlProblem,
        actuator_indices: Sequence[int],
        among: Sequence[Probe],
        probe_indices: Sequence[int],
        stages: list[PlacementStage],
        remarks: list[str],
    ) -> None:
        self.problem = problem
        self.actuator_indices = list(actuator_indices)
        self.probe_indices = list(probe_indices)
        self.probes = [among[k] for k in probe_indices]
        self.score = float(stages[-1].ranking.scores[-1])
        self._stages = stages
        self._remarks = remarks

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "list[Axes]":
        """Draw the candidates on the mesh, and how the score falls with each one more.

        A candidate's colour is its worth: the best score if it replaces one of the chosen, which
        are ringed. Return the axes: two for the actuators, if those were chosen, and then two for
        the probes. Under MPI, call this on all ranks.
        """
        mesh = self.problem.mesh
        panels = new_panels(mesh, len(self._stages)) if axes is None else [*np.array(axes).flat]
        if len(panels) != 2 * len(self._stages):
            raise TypeError(
                f"axes must hold {2 * len(self._stages)} Axes: for each kind that was chosen, one "
                "for the candidates and one for the scores"
            )
        for stage, places, curve in zip(self._stages, panels[::2], panels[1::2], strict=True):
            ranking = stage.ranking
            draw_candidates(mesh, stage.centres(), ranking.worth, ranking.chosen, places)
            places.set_title(f"{ranking.kind}: {stage.measure} after a swap")
            draw_scores(ranking.scores, curve)
            curve.set(xlabel=f"number of {ranking.kind}", ylabel=stage.measure)
        return panels

    def __repr__(self) -> str:
        blocks = []
        for stage in self._stages:
            counts, scores = _table(stage)
            width = max(map(len, [*counts[1:], *scores[1:]])) + 2
            label = max(len(counts[0]), len(scores[0]))
            rows = [
                row[0].ljust(label) + "".join(x.rjust(width) for x in row[1:])
                for row in (counts, scores)
            ]
            blocks += [textwrap.fill(_summary(stage), 100), *rows]
        return "\n".join([*blocks, *(textwrap.fill(remark, 100) for remark in self._remarks)])

    def _repr_html_(self) -> str:
        parts = [html_paragraph(_summary(each)) + html_table(_table(each)) for each in self._stages]
        return "".join([*parts, *map(html_paragraph, self._remarks)])


def _summary(stage: PlacementStage) -> str:
    ranking = stage.ranking
    names = ", ".join(stage.labels[k] for k in ranking.chosen)
    claim = "This is a local optimum: no single swap improves it."
    if ranking.is_global:
        claim = "All subsets were tried."
    return f"Chosen from {len(ranking.worth)} {ranking.kind}: {names}. {claim}"


def _table(stage: PlacementStage) -> list[list[str]]:
    """Return the row of the counts, and the row of their scores. Each starts with its label."""
    scores = stage.ranking.scores
    counts = [str(k + 1) for k in range(len(scores))]
    figures = [f"{score:.4g}" if score < math.inf else stage.failure for score in scores]
    return [[stage.ranking.kind, *counts], [stage.measure, *figures]]
