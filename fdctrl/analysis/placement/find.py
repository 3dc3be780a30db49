"""`find_placement`: checks its arguments, and chooses the score that suits the problem."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fdctrl.analysis.placement.feedback import LoopChoice, best_loop
from fdctrl.analysis.placement.footprints import Footprints
from fdctrl.analysis.placement.holding import best_holders
from fdctrl.analysis.placement.model import CandidateModel
from fdctrl.analysis.placement.result import Placement, PlacementStage
from fdctrl.analysis.placement.search import Devices, Kind, Ranking
from fdctrl.controller.probes import check_probes
from fdctrl.dynamics.probes import Probe, probe_names
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import one_for_each, positive_number, whole_number
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.checks.steady import what_changes_in_time
from fdctrl.problem.computed_target import TARGET_DEGREE
from fdctrl.problem.control_problem import (
    ControlProblem,
    candidates_of,
    frozen,
    thawed,
    with_actuators,
)
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.state_space import StateSpace
from fdctrl.simulation.set_points.set_point import SetPoint

_DOUBTFUL_ERROR = 0.05  # The user is warned if the last model changed the score by this share.


@untaped
@progress.task("placement")
def find_placement(
    problem: ControlProblem,
    *,
    actuators: int | None = None,
    probes: int | None = None,
    among: Iterable[Probe] = (),
    noise: float | Iterable[float] | None = None,
    effort: float | Iterable[float] | None = None,
) -> Placement:
    """Choose so many of the problem's `Actuators`, and so many of the probes `among`.

    With a `SetPoint`, the actuators are those whose held state is nearest, within the `bounds`
    and the `total_limit`. That state keeps the `state_bounds`, or else there is a warning.

    Other actuators, and the probes, are those with the least H₂ norm. That is the root of the mean
    of  ‖y − ȳ‖² + effort Σ a²,  in the loop with the best linear controller.
    That loop has no bounds, and is linearised about the steady target. The probes' lags and delays
    count. White noise of unit intensity is added to ∂y/∂t everywhere. Where the capacity varies,
    its intensity is the mean capacity over the local one. If a system's components differ greatly
    in size, it is in proportion to their sizes.

    White noise excites modes of every size, so in 2D and 3D the norm grows as the mesh is refined.
    The choice does not depend on that, but compare scores only on one mesh.

    Args:
        problem: a problem whose `Actuators` are the candidates, which may overlap. If it has none,
            the probes are those that estimate the state best.
        actuators: how many to choose. By default all are kept.
        probes: how many to choose. By default all of `among` are kept. If there are none, the
            controller knows the whole state.
        among: the candidate probes.
        noise: the root of the intensity of the white noise in the readings, or one for each probe.
            A standard deviation σ in readings that are a period p apart makes it σ √p. By default,
            one probe can follow a uniform state with a time constant of T/10.
        effort: the weight of a squared amplitude, or one for each actuator. By default an amplitude
            costs as much as the uniform state that it could make in T/10. Neither default depends
            on the units, or on the other candidates.

    Returns:
        The placement, with the `problem` that has the chosen actuators, the chosen `probes`, the
        lists `actuator_indices` and `probe_indices`, and the `score`. That is the H₂ norm, or the
        root mean square distance from a set-point if only actuators were chosen for one. It prints
        the score for each smaller number, and says whether it is only a local optimum. Its
        `plot(axes=None)` draws the candidates, and those scores.

    Raises:
        TypeError, ValueError: if an argument is invalid, or the linearisation changes in time.
        ToleranceError: if no choice is found that gives a stable loop.

    Examples:
        >>> heaters = fdctrl.Actuators(*(fdctrl.Ball(k / 10, 0.05) for k in range(1, 10)))
        >>> data = {"initial": 0, "target": fdctrl.SetPoint(1), "final_time": 1}
        >>> mesh = UnitIntervalMesh(20)
        >>> problem = fdctrl.ControlProblem(fdctrl.Heat(0.1), mesh, region=heaters, **data)
        >>> among = [fdctrl.Probe(k / 10) for k in range(1, 10)]
        >>> placement = fdctrl.find_placement(problem, actuators=2, probes=1, among=among)
        >>> placement.actuator_indices
        [0, 8]
        >>> axes = placement.plot()
    """
    data = candidates_of(problem)
    among = _checked_probes(among, data)
    counts = _checked_counts(actuators, probes, data, len(among))
    noises = _positive_numbers("noise", noise, len(among), "probes")
    efforts = _positive_numbers("effort", effort, len(data.span.shapes), "actuators")
    holds_a_set_point = isinstance(data.computed, SetPoint)
    needs_a_loop = "probes" in counts or not holds_a_set_point
    if needs_a_loop and (cause := what_changes_in_time(data)):
        raise ValueError(
            f"find_placement needs a loop that is constant in time, but {cause}. State the problem "
            "with the data of one typical instant"
        )

    stages = []
    remarks = []
    chosen = None
    kept = tuple(range(len(data.span.shapes)))
    if "actuators" not in counts:
        data = frozen(problem)
        chosen = thawed(data)
    elif holds_a_set_point:
        ranking = best_holders(data, counts.pop("actuators"))
        kept = ranking.chosen
        chosen = with_actuators(problem, kept)
        stages.append(_holding_stage(ranking, data, frozen(chosen)))
        if not data.model.linear:
            remarks.append("The candidates were compared on the equation's linearisation.")
        data = frozen(chosen)
        efforts = None if efforts is None else efforts[list(kept)]

    used = tuple(range(len(among)))
    if needs_a_loop:
        model = CandidateModel(data, among, noises, efforts)
        # A kind that has no count keeps all its candidates, or is ideal if it has none.
        fixed = Devices(
            None if "actuators" in counts else tuple(range(len(data.span.shapes))) or None,
            None if "probes" in counts else used or None,
        )
        found = best_loop(model, counts, fixed, data.mesh.comm)
        remarks.append(_accuracy(found))
        for ranking in found.rankings:
            if ranking.kind == "actuators":
                kept = ranking.chosen
                stages.append(
                    PlacementStage(ranking, "H₂ norm", data.span.labels, partial(_centres, data))
                )
            else:
                used = ranking.chosen
                stages.append(
                    PlacementStage(ranking, "H₂ norm", probe_names(among), model.probes.centres)
                )
    chosen = chosen or with_actuators(problem, kept)
    return Placement(chosen, kept, among, used, stages, remarks)


def _checked_probes(among: Any, problem: FrozenProblem) -> list[Probe]:
    probes = list(among) if isinstance(among, Iterable) else [among]
    if probes:
        check_probes(probes, problem, StateSpace(problem.model, problem.mesh, TARGET_DEGREE))
    return probes


def _checked_counts(
    actuators: object, probes: object, problem: FrozenProblem, among: int
) -> dict[Kind, int]:
    """Return how many to choose of each kind for which the user has given a count."""
    if actuators is None and probes is None:
        raise TypeError("find_placement needs a number of actuators or of probes to choose")
    counts: dict[Kind, int] = {}
    if actuators is not None:
        counts["actuators"] = whole_number("actuators", actuators, least=1)
        _check_actuators(problem, counts["actuators"])
    if probes is not None:
        counts["probes"] = whole_number("probes", probes, least=1)
        if counts["probes"] > among:
            raise ValueError(
                f"{probes} probes cannot be chosen from {among}: pass more candidates as `among`"
            )
    return counts


def _check_actuators(problem: FrozenProblem, count: int) -> None:
    candidates = len(problem.span.shapes)
    if not candidates:
        raise TypeError(
            "find_placement chooses among the shapes of region=Actuators(...). To place a control "
            "that is a free field, call find_region"
        )
    if count > candidates:
        raise ValueError(
            f"{count} actuators cannot be chosen from {candidates}: give Actuators more shapes"
        )
    if not isinstance(problem.computed, SetPoint) and problem.holding(TARGET_DEGREE).any():
        raise ValueError(
            "the target's control holds it with actuators that might be left out. Pass a SetPoint, "
            "whose amplitudes are found for each choice, or add that control to the source"
        )


def _positive_numbers(name: str, value: Any, count: int, kind: Kind) -> np.ndarray | None:
    """Return a positive number for each candidate, or None if the user has given none."""
    if value is None:
        return None
    entries = one_for_each(name, value, count, kind)
    return np.array([positive_number(name, entry) for entry in entries])


def _holding_stage(
    ranking: Ranking, candidates: FrozenProblem, chosen: FrozenProblem
) -> PlacementStage:
    """Return the stage whose last score is the distance of the chosen problem's own held state."""
    assert isinstance(chosen.computed, SetPoint) and chosen.computed.distance is not None
    scores = np.append(ranking.scores[:-1], float(chosen.computed.distance))
    centres = partial(_centres, candidates)
    ranking = replace(ranking, scores=scores)
    return PlacementStage(ranking, "rms distance", candidates.span.labels, centres, "infeasible")


def _centres(problem: FrozenProblem) -> np.ndarray:
    controls = problem.controls(TARGET_DEGREE)
    return Footprints(controls.loads(controls.shapes), controls.space).centres()


def _accuracy(found: LoopChoice) -> str:
    """Return the sentence on the model's accuracy, and warn if that is doubtful."""
    if found.error is None:
        return f"The model has all {found.order} states of the mesh."
    sentence = (
        f"The model has the order {found.order}, and a smaller one differs in the H₂ norm by "
        f"{100 * found.error:.2g}%."
    )
    if found.error > _DOUBTFUL_ERROR:
        warn(
            f"{sentence} So the choice may not be the best. Raise noise or effort, since a gentler "
            "loop depends on fewer modes, or try the best few choices with find_controller."
        )
    return sentence
