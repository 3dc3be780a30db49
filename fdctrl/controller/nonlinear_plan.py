"""A feedforward that is planned on a nonlinear equation itself, and not on its linearisation."""

from collections.abc import Sequence

import numpy as np

from fdctrl.bounded.search import BoundedSearch
from fdctrl.dynamics.probes import Probe
from fdctrl.numerics.support.errors import ToleranceError
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Requirement
from fdctrl.simulation.simulate import Simulation

# The plan aims at these shares of the tolerance in turn. The first leaves room for the error of
# holding the amplitudes constant over each period.
_AIMS = 0.3, 1.0
_STEPS = 400  # The run that gives the readings has so many time steps.


def planned_run(
    problem: FrozenProblem,
    probes: Sequence[Probe],
    starts: np.ndarray,
    period: float,
    requirement: Requirement,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the amplitudes and the readings for the periods with these `starts`.

    The control is the one that `find_control` gives. The result is None if that search fails.
    """
    at_T = Requirement(requirement.tolerance, requirement.within)
    for aim in _AIMS:
        try:
            plan = BoundedSearch(problem, at_T.tightened(aim)).find()
        except ToleranceError:
            continue
        control = plan._applied
        run = Simulation(problem, control, _STEPS, refine=0).read(*probes)
        amplitudes = [control.coefficients(time) for time in starts + period / 2]
        readings = [np.interp(starts, run.times, column) for column in run[:].T]
        return np.array(amplitudes), np.transpose(readings)
    return None
