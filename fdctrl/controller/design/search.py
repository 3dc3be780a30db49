"""The search over the weights and the order, by runs of the closed loop on the small model."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from fdctrl.controller.design.choice import Choice, Rank
from fdctrl.controller.design.ensemble import Ensemble, PlantModel
from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.planning import planned_amplitudes
from fdctrl.controller.design.selection import Selection
from fdctrl.controller.design.starts import other_starts
from fdctrl.controller.design.weights import Design, Family
from fdctrl.dynamics.law import Compensator
from fdctrl.dynamics.linear_law import Feedforward
from fdctrl.reduction.sampled_model import SampledModel
from fdctrl.reduction.small_model import SmallModel

# If the nearest design has a greater miss than this, no similar design is expected to pass.
_HOPELESS = 10.0
# A long delay needs many states. From this order on, each that is tried is greater by this share.
_HIGH_ORDER = 12
_ORDER_STEP = 0.25
# The errors of the small model alone may exceed a disk margin below this. That the loop passes on
# the model is then no sign that it can pass.
_FRAGILE = 0.02


class DesignSearch:
    """Finds the compensator of least order among those of the best `Rank`.

    Attributes:
        aim: the miss, of at most 1, within which the search tries to stay.
        starts: the multiples of the initial deviation from which a controller should also pass.
        trials: the runs on the problem's own model.
        family: the designs that are tried first, and the only ones if there are no plants.
    """

    def __init__(
        self, model: SmallModel, goal: Goal, aim: float = 1.0, plants: Sequence[PlantModel] = ()
    ) -> None:
        self._model = model
        self._goal = goal
        self._plants = plants
        self.aim = aim
        self.ensemble = Ensemble(model, goal, plants)
        self.trials = self.ensemble.nominal
        # The plants may need integral action, although none was asked for.
        kinds = [False, True] if plants and not goal.integral else [goal.integral]
        self._own = [_Designs(self.trials.model, goal, integral) for integral in kinds]
        self._for_plants = [
            _Designs(plant.model, goal, integral)
            for integral in kinds
            for plant in self.ensemble.plants.values()
        ]
        self.family = self._own[0].family
        self.starts = other_starts(self.trials.model, goal, self.family.input_units)

    @property
    def families(self) -> Iterator[Family]:
        """The families of designs on the problem's own model."""
        return (designs.family for designs in self._own)

    def best(self, order: int | None = None) -> Choice | None:
        """Return the best choice that meets the aim, or else the nearest stable one, if any.

        It has a schedule only if feedback alone does not pass. By default any `order` may be
        chosen. The compensator has a lower order than that if it needs no more states.
        """
        alone = self.best_alone(order)
        if alone and alone.meets_aim and not is_fragile(alone):
            return alone
        scheduled = self.best_scheduled(order)
        # A schedule that does not meet the aim either is not worth its drawback.
        if alone and alone.passes and not (scheduled and scheduled.meets_aim):
            return alone
        best = _best_of([alone, scheduled])
        if best is None or best.passes:
            return best
        # A choice that fails may still pass its replay, which has no noise. If only the noise
        # defeats feedback alone, a schedule is no remedy. The user then needs the true margin.
        if alone and best is not alone and self._passes_alone_without_noise(order):
            best = alone
        return self.ensemble.assessed(best)

    def best_alone(self, order: int | None = None) -> Choice | None:
        """Return the choice that `best` describes, among those that have no schedule."""
        return self._best_with(self.trials.no_feedforward, order)

    def best_scheduled(self, order: int | None = None) -> Choice | None:
        """Return the choice that `best` describes, among those that have a schedule."""
        goal = self._goal
        aimed = replace(goal, allowed=self.aim * goal.allowed, slack=self.aim * goal.slack)
        amplitudes = planned_amplitudes(self._model, aimed) if self._references else None
        if amplitudes is None:
            return None
        return self._best_with(self.trials.following(amplitudes), order)

    def _best_with(self, feedforward: Feedforward, order: int | None) -> Choice | None:
        """Try the designs on the problem's model, and those on the plants' if they are needed."""
        selection = Selection(self.ensemble, feedforward, self.aim, self.starts, self._references)
        best = _best_among(self._own, selection, order)
        if best and best.holds and not best.is_thin:
            return best
        return _best_of([best, _best_among(self._for_plants, selection, order)])

    @property
    def _references(self) -> list[Compensator]:
        return self._own[0].usual.full

    def _passes_alone_without_noise(self, order: int | None) -> bool:
        noise = self._goal.noise
        if not noise.any():
            return False
        quiet = DesignSearch(self._model, replace(self._goal, noise=0 * noise), plants=self._plants)
        choice = quiet.best_alone(order)
        return choice is not None and choice.passes


class _Designs:
    """The designs of one `Family`, which are computed when they are first needed."""

    def __init__(self, model: SampledModel, goal: Goal, integral: bool) -> None:
        self._model = model
        self._goal = goal
        self._integral = integral

    @cached_property
    def family(self) -> Family:
        goal = self._goal
        return Family(self._model, goal.rate, goal.upper - goal.lower, goal.noise, self._integral)

    @cached_property
    def usual(self) -> "_Pool":
        return _Pool(self.family.usual_designs(), self.family.least_order)

    @cached_property
    def further(self) -> "_Pool":
        return _Pool(self.family.further_designs(), self.family.least_order)


def _best_among(
    groups: Sequence[_Designs], selection: Selection, order: int | None
) -> Choice | None:
    """Try each group's usual designs, and then the best group's further ones if need be."""
    found = []
    for group in groups:
        if usual := group.usual.best(selection, order):
            if usual.has_sound_feedback:
                return usual
            found.append((usual, group))
    if not found:
        return None
    usual, group = min(found, key=lambda pair: pair[0].rank)
    if usual.miss > _HOPELESS:
        return usual
    return _best_of([usual, group.further.best(selection, order)])


class _Pool:
    """Some designs, each of which may be reduced to any order."""

    def __init__(self, designs: list[Design], least_order: int) -> None:
        self._designs = designs
        self._least_order = least_order
        self._highest_order = max([least_order, *(design.order for design in designs)])

    @cached_property
    def full(self) -> list[Compensator]:
        """The compensators without any reduction, padded to one common order."""
        return self._of_order(self._highest_order)

    def best(self, selection: Selection, order: int | None) -> Choice | None:
        """Return the best choice of this order, or else at the least order that loses nothing."""
        if not self.full or (order is not None and order < self._least_order):
            return None
        if order is not None:
            return selection.best(self._of_order(min(order, self._highest_order)))
        best = selection.best(self._of_order(self._least_order))
        if best and best.rank == Rank():
            return best
        unreduced = selection.best(self.full)
        for higher in self._higher_orders(unreduced):
            if best and unreduced and best.meets_aim and best.rank <= unreduced.rank:
                break
            best = _best_of([best, selection.best(self._of_order(higher))])
        return _best_of([best, unreduced])

    def _higher_orders(self, unreduced: Choice | None) -> Iterator[int]:
        """Yield the orders between the least and the highest that are worth a trial.

        If no full compensator meets the aim, only one that differs much from them could.
        """
        if unreduced is None or unreduced.miss > _HOPELESS:
            return
        end = self._highest_order
        if not unreduced.meets_aim:
            end = max(each.faithful_order for each in self._designs)
        order = self._least_order + 1
        while order < end:
            yield order
            order += 1 if order < _HIGH_ORDER else round(_ORDER_STEP * order)

    def _of_order(self, order: int) -> list[Compensator]:
        compensators = (reduced_or_none(design, order) for design in self._designs)
        return [each for each in compensators if each is not None]


def is_fragile(choice: Choice) -> bool:
    """Return whether the loop has so little margin that its pass on a model means nothing."""
    return choice.robustness < _FRAGILE


def _best_of(choices: Iterable[Choice | None]) -> Choice | None:
    """Return the first choice of least rank, or None if there is no choice."""
    return min(filter(None, choices), key=lambda choice: choice.rank, default=None)


def reduced_or_none(design: Design, order: int) -> Compensator | None:
    """Return the compensator of this order, or None if the reduction fails or is unstable.

    An unstable compensator would wind up while the actuators saturate.
    """
    with suppress(np.linalg.LinAlgError):
        compensator = design.reduced(order)
        if abs(np.linalg.eigvals(compensator.A)).max() < 1:
            return compensator
    return None
