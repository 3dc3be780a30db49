"""A replay with cubics on the mesh of a quadratic control, which can settle a clear verdict.

That space has about half as many unknowns as the mesh refined once, or fewer in three dimensions.
But beside a kink in the state, raising the degree changes the state by only about 0.6 of what
refining the mesh would. So the verdict must stand with `SAFETY` times its error in space.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fdctrl.numerics.support.parallel import largest
from fdctrl.results.checks import SAFETY, Check
from fdctrl.results.outcome import ReplayOutcome
from fdctrl.verification.replay.evidence import Evidence
from fdctrl.verification.replay.spaces import ReplaySpace

# Between the lattice's points, a quadratic rises by about a tenth of its distance from the nearest
# linear function. A greater share is allowed, since that distance is measured at only a few times.
_SHARE_BETWEEN_SAMPLES = 0.25


def is_clear(outcome: ReplayOutcome, evidence: Evidence) -> bool:
    """Whether the verdict from the raised degree needs no finer mesh."""
    checks = [_with_caution(outcome.arrival, _unseen_deviation(evidence) if outcome.within else 0)]
    if outcome.extremes and outcome.extremes.slack:
        checks.append(_with_caution(outcome.extremes.check, _unseen_violation(evidence)))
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


def _unseen_deviation(evidence: Evidence) -> float:
    """Return by how much |y − ȳ| from T on may exceed its values on the lattice."""
    own = evidence.spaces[0]
    run = evidence.runs.controlled(own, evidence.compared_steps)
    return _rise_between_samples(own, run.finals) if run else math.inf


def _unseen_violation(evidence: Evidence) -> float:
    """Return by how much y at any time may exceed its values on the lattice."""
    own = evidence.spaces[0]
    run = evidence.runs.controlled(own, evidence.compared_steps)
    if run is None:
        return math.inf
    deviations = [*map(run.snapshot, range(len(run.snapshot_indices))), *run.finals]
    target = own.system.target(own.plant.final_time)
    return _rise_between_samples(own, deviations) + _rise_between_samples(own, [target])


def _rise_between_samples(space: ReplaySpace, states: Iterable[np.ndarray]) -> float:
    """Return by how much these quadratic states may exceed their values on the lattice.

    Both degrees have the same lattice, so the difference between them does not show this error.
    """
    gaps = [np.linalg.norm(space.values.highest_degree(state), axis=2) for state in states]
    return _SHARE_BETWEEN_SAMPLES * largest(space.system.comm, gaps)
