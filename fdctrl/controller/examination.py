"""The small model of a problem or a plant, with what its modes say before any design is made."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.hidden_modes import HiddenModes
from fdctrl.controller.linearisation import Linearisation
from fdctrl.dynamics.probes import Probe
from fdctrl.numerics.support.errors import Failure
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.balance import balanced
from fdctrl.problem.frozen import FrozenProblem

_LEAST_GROWTH = 0.1  # A target counts as unstable if some mode grows by this share until T.
_LONG_PERIOD = 0.7  # A period is too long if its product with a slow mode's |λ| is above this.
# If a mode grows by more than e to this power in one period, the Riccati equations drown in
# round-off, since they hold the square of that factor.
_MOST_GROWTH_IN_A_PERIOD = 18.0


class Examination:
    """The dense model on which a design for a goal is made. It keeps nothing on the mesh.

    Attributes:
        model: the small model, whose probes are instant.
        goal: the goal, with the state's bounds at the model's nodes, and the probes' lags and
            delays.
        hidden: the slow modes that the actuators or the probes miss.
        is_unstable: whether some mode of the equation, linearised about the target, grows.
        target_readings: what the probes read on the target.
        load: the load on the model, if the problem `is_loaded` as a `Linearisation` may be.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        probes: Sequence[Probe],
        goal: Goal,
        *,
        is_loaded: bool = False,
    ) -> None:
        comm = problem.mesh.comm
        linearise = partial(
            Linearisation, degree=degree, probes=probes, rate=goal.rate, period=goal.period
        )
        weighed = balanced(problem)
        linearised = linearise(weighed, is_loaded=is_loaded)
        self.target_readings = linearised.target_readings
        self._take_model(linearised, goal)
        self.hidden = HiddenModes(linearised.projection, goal)
        if self.hidden:
            # A component that the start moves far more than the actuators may only seem hidden.
            driven = balanced(problem, with_start=False)
            if driven.model.scaling != weighed.model.scaling:
                self.hidden = HiddenModes(linearise(driven).projection, goal)
        if self.hidden.reached.missed:
            # Only the basis with the slow modes tells the unreached ones from the others.
            self._take_model(linearised, goal)
            self.model = on_root(comm, lambda: self.hidden.without_unreached(self.model))
        self._eigenvalues = on_root(comm, lambda: self.model.eigenvalues)
        self.is_unstable = bool(self._eigenvalues.real.min() * goal.final_time < -_LEAST_GROWTH)

    def _take_model(self, linearised: Linearisation, goal: Goal) -> None:
        """Set the attributes that depend on the basis, for the basis as it is now."""
        projection = linearised.projection
        points = None
        if goal.pointwise or goal.slack:
            points, lower, upper = linearised.watched_nodes()
            goal = replace(goal, state_lower=lower, state_upper=upper)
        self.model = replace(projection.instant_model(points), start_walls=linearised.start_walls())
        self.goal = replace(goal, lags=projection.sensors.lags, delays=projection.sensors.delays)
        self.load = linearised.load()

    def obstacle(self) -> Failure | None:
        """Return the failure, if a hidden mode or the period rules out every design."""
        growth = -self._eigenvalues.real.min() * self.goal.period
        is_hopeless = growth > _MOST_GROWTH_IN_A_PERIOD
        return self.hidden.failure() or (self.long_period() if is_hopeless else None)

    def long_period(self) -> Failure | None:
        """Return the failure, if a mode that needs control changes much within one period."""
        period = self.goal.period
        values = self._eigenvalues
        fastest = abs(values[values.real < self.goal.rate]).max(initial=0.0)
        if period * fastest <= _LONG_PERIOD:
            return None
        return Failure(
            "sensing",
            f"The period {period:g} is too long for a mode that changes at the rate {fastest:.3g}: "
            f"try a period of {_LONG_PERIOD / fastest / 3:.2g}.",
        )
