"""A replay with cubics on the mesh of a quadratic control, which can settle a clear verdict.

That space has about half as many unknowns as the mesh refined once, or fewer in three dimensions.
But beside a kink in the state, raising the degree changes the state by only about 0.6 of what
refining the mesh would. So the verdict must stand with `SAFETY` times its error in space.
"""

import math
from dataclasses import replace

import numpy as np

from fdctrl.numerics.support.parallel import largest
from fdctrl.results.checks import SAFETY, Check
from fdctrl.results.outcome import ReplayOutcome
from fdctrl.verification.replay.evidence import Evidence

# Between the lattice's points, a quadratic rises by about a tenth of its distance from the nearest
# linear function. A greater share is allowed, since that distance is measured at only a few times.
_SHARE_BETWEEN_SAMPLES = 0.25


def is_clear(outcome: ReplayOutcome, evidence: Evidence) -> bool:
    """Whether the verdict from the raised degree needs no finer mesh."""
    judges_peaks = outcome.within or evidence.spaces[0].plant.state_data
    unseen = _rise_between_samples(evidence) if judges_peaks else 0.0
    checks = [_with_caution(outcome.arrival, unseen if outcome.within else 0.0)]
    if outcome.extremes and outcome.extremes.slack:
        checks.append(_with_caution(outcome.extremes.check, unseen))
    checks += [_with_caution(part.check) for part in (outcome.set_point, outcome.loop) if part]
    verdicts = {check.verdict for check in checks}
    return outcome.verdict != "inconclusive" and "inconclusive" not in verdicts


def _with_caution(check: Check, unseen: float = 0.0) -> Check:
    errors = check.errors
    cautious = replace(
        errors,
        space=SAFETY * errors.space + unseen,
        space_overestimate=SAFETY * errors.space_overestimate,
    )
    return check._replace(errors=cautious)


def _rise_between_samples(evidence: Evidence) -> float:
    """Return by how much y, or y − ȳ, may exceed its values on the lattice of the cells.

    Both degrees have the same lattice, so their difference does not show this error.
    """
    own = evidence.spaces[0]
    run = evidence.runs.controlled(own, evidence.compared_steps)
    if run is None:
        return math.inf
    deviations = [*map(run.snapshot, range(len(run.snapshot_indices))), *run.finals]
    target = own.system.target(own.plant.final_time)
    *peaks, of_the_target = (
        largest(own.system.comm, np.linalg.norm(own.values.highest_degree(state), axis=2))
        for state in (*deviations, target)
    )
    return _SHARE_BETWEEN_SAMPLES * (max(peaks) + of_the_target)
