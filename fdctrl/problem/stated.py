"""`StatedProblem`: the user's own objects in a problem, and their place on pyadjoint's tape."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyadjoint import annotate_tape, no_annotations, stop_annotating
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import StateData, as_shaped, assignables
from fdctrl.numerics.support.attributes import GuardedAttributes
from fdctrl.numerics.taping.inputs import Input, inputs_in
from fdctrl.numerics.taping.untaped import Derived, without_derivative
from fdctrl.problem.bounds import Ends, plain_bounds, read_bounds
from fdctrl.problem.changes import ArgumentWatch, Given
from fdctrl.problem.freezing import Freezer
from fdctrl.problem.frozen import DATA, FrozenProblem
from fdctrl.problem.limits import AmplitudeLimits

# The arguments that cannot be assigned later.
_READ_ONCE = "equation", "mesh", "region", "time", "dirichlet", "controlled", "axisymmetric"


class StatedProblem(GuardedAttributes, Derived, taped=True):
    """Holds a `ControlProblem`'s data as the user gave them, and reads their present values."""

    final_time: Any
    state_bounds: Any
    _final_time: Any
    _state_bounds: Given
    # Whether the shapes may be candidates, so that nothing has been computed with all of them.
    _is_unsettled = False

    def _set_attributes(self, stated: FrozenProblem, region: object) -> None:
        self._stated = stated
        self._freezer = Freezer()
        self._watches = {"region": ArgumentWatch.after_reading(region)}
        self._data: dict[str, Given[Expr]] = {}
        for name in DATA:
            self._set_data(name, getattr(stated, name))
        self._initial_of_target: Callable[[Expr], StateData] | None = None
        self.region = region
        self.axisymmetric = stated.model.axisymmetric
        self.equation = stated.equation
        self.mesh = stated.mesh
        self.time = stated.time
        self.bounds: Any = plain_bounds(stated.bounds)
        self.rate_limit, self.total_limit = stated.limits.plain().values()
        self.state_bounds = stated.state_bounds if stated.state_data else None
        # A result's problem does not know `dirichlet` or `controlled`, so no value equals theirs.
        self._fixed = {name: getattr(self, name, NotImplemented) for name in _READ_ONCE}

    def _set_data(self, name: str, value: object) -> None:
        given = Given(value, partial(as_shaped, name, shape=self._stated.model.shape))
        self._data = self._data | {name: given}  # A shallow copy of the problem keeps its own.

    @property
    def _live(self) -> FrozenProblem:
        """The problem as a `FrozenProblem` that still holds the user's own data, unchecked."""
        self._check_arguments_are_unchanged()
        data: dict[str, Any] = {name: given.current() for name, given in self._data.items()}
        actuators = len(self._stated.span.shapes)
        return replace(
            self._stated,
            final_time=self.final_time,
            bounds=self._control_ends(),
            state_bounds=self._state_bounds.current(),
            limits=AmplitudeLimits.read(self.rate_limit, self.total_limit, actuators),
            **data,
        )

    def _check_arguments_are_unchanged(self) -> None:
        """Raise ValueError if the user has changed an object that is read only once."""
        changed = [name for name, watch in self._watches.items() if watch.has_changed]
        # A user's equation may have attributes that are no part of its forms.
        if "equation" in changed and self._stated.model.is_form_of(self.equation, self.mesh):
            changed.remove("equation")
        if changed:
            raise ValueError(
                f"the {changed[0]} has been changed since the problem was built, which has no "
                "effect on the problem. Build another ControlProblem, or state the value as a "
                "Constant and assign to that"
            )

    def _control_ends(self) -> Ends | None:
        """Return the user's present `bounds` as arrays, or None if they bound nothing."""
        if self.bounds is None:
            return None
        stated = self._stated
        count = stated.span.bound_count(stated.place, stated.model)
        ends = read_bounds(self.bounds, count)
        return ends if np.isfinite(ends).any() else None

    def _without_derivative(self, result: Any) -> Any:
        """Return a result that follows from the target, and so has no derivative by its data."""
        if not annotate_tape():
            return result
        with stop_annotating():
            live = self._live
        data = [*live.target_sources, *live.span.shapes] if live.computed else [live.target]
        return without_derivative("the problem's target", result, self._inputs_in(live, data))

    @no_annotations
    def _tape_inputs(self) -> list[Input]:
        live = self._live
        numbers = self._final_time, self.bounds, self.rate_limit, self.total_limit
        return [*self._inputs_in(live, live.expressions), *inputs_in(*numbers)]

    def _inputs_in(self, live: FrozenProblem, expressions: list[Expr]) -> list[Input]:
        """Return the inputs on the tape of a result that follows from these data."""
        is_steady = live.computed and live.computed.is_steady
        own = {live.time, live.target} if is_steady else {live.time}  # fdctrl sets these itself.
        data = [each for each in assignables(*expressions) if each not in own]
        return [*self._origin, *inputs_in(data, self.mesh)]

    def _attributes_on_tape(self) -> dict[str, Any]:
        return {}  # Its `Function`s are found in its data, and its numbers are no results.
