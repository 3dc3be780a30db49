"""Whether the replay's shortcuts give the verdicts of a replay without them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

import fdctrl
from fdctrl.dynamics.controls import Control
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.problem.control_problem import frozen
from fdctrl.results.assessment import miss_of
from fdctrl.results.report import warn_of_cautions
from fdctrl.results.requirement import Requirement
from fdctrl.results.result import as_control
from fdctrl.verification.replay.shortcuts import TWO_GRIDS, QuickReplay
from verification.cases.kinds import FLOW_KINDS, SCALAR_KINDS
from verification.tools.tables import write_table

_CELLS = 8  # On a coarse mesh the two spaces differ most.


class Comparison(NamedTuple):
    """The reports of one control at one goal, with the shortcuts and without them."""

    quick: fdctrl.VerificationReport
    plain: fdctrl.VerificationReport

    @property
    def used_two_grids(self) -> bool:
        return TWO_GRIDS in self.quick.shortcuts


class EagerReplay(QuickReplay):
    """Takes every shortcut, however small the mesh."""

    fewest_unknowns = 0
    fewest_projected = 0
    fewest_raised = 0


class CubicReplay(EagerReplay):
    """Also tries the raised degree first on any linear equation, as a search does."""

    def _expects_a_clear_verdict(self, control: Control) -> bool:
        return True


def verify(
    control: Any,
    *,
    shortcuts: bool,
    tolerance: float | None = None,
    within: float | None = None,
    replay: type[EagerReplay] = EagerReplay,
) -> fdctrl.VerificationReport:
    """Replay with every shortcut that this `replay` has, or with none."""
    if not shortcuts:
        goal: dict[str, Any] = {"within": within} if within else {"tolerance": tolerance}
        return fdctrl.verify(control, shortcuts=False, **goal)
    requirement = Requirement(tolerance, within)
    applied = as_control(control, control.problem)
    if isinstance(applied, SampledControl):
        requirement = requirement.held(applied.stated_noise)
    report = replay(frozen(control.problem), requirement).judge(applied).report
    warn_of_cautions(report)
    return report


def comparisons(control: Any, seed: int, pairs: int) -> Iterator[Comparison]:
    """Yield the replays at goals that the control only just meets and only just misses.

    Each of the `pairs` has a random margin, from 2% to 50%, on either side of what the control
    reaches. The pairs alternate between a `tolerance` and a `within`.
    """
    random = np.random.default_rng(seed)
    tolerance = 1e-4
    # Find the tolerance that the control just meets. That takes two replays, since a replay is
    # accurate to a few per cent only if its verdict is close.
    for _ in range(2):
        report = verify(control, shortcuts=False, tolerance=1.05 * tolerance)
        tolerance *= 1.05 * miss_of(report)
    reached = {"tolerance": tolerance, "within": report.largest_deviation}
    for pair in range(pairs):
        name = list(reached)[(seed + pair) % 2]
        margin = 1 + 0.02 * 25 ** random.random()
        for factor in margin, 1 / margin:
            goal: dict[str, Any] = {name: factor * reached[name]}
            yield Comparison(*(verify(control, shortcuts=each, **goal) for each in (True, False)))


def _rows() -> Iterator[dict[str, object]]:
    for seed, (kind, make) in enumerate((SCALAR_KINDS | FLOW_KINDS).items()):
        results = list(comparisons(make(fd.UnitSquareMesh(_CELLS, _CELLS)), seed, pairs=2))
        differences = [abs(each.quick.ratio / each.plain.ratio - 1) for each in results]
        yield {
            "kind of control": kind,
            "goals": len(results),
            "passed": sum(each.plain.passed for each in results),
            "judged by two grids": sum(each.used_two_grids for each in results),
            "different verdicts": sum(each.quick.verdict != each.plain.verdict for each in results),
            "largest relative difference in the ratio": f"{max(differences):.0e}",
        }


def run(output: Path) -> None:
    write_table(output / "shortcuts.md", _rows())
