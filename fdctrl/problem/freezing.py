"""From a user's data, which may be assigned new values, to a checked `FrozenProblem`."""

from dataclasses import replace

import firedrake as fd
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import assignables, fingerprint, lazy_fields
from fdctrl.problem.bounds import plain_bounds
from fdctrl.problem.checks.problem import (
    check_dynamics,
    check_expressions,
    check_values,
    with_features,
)
from fdctrl.problem.computed_target import TARGET_DEGREE
from fdctrl.problem.frozen import FrozenProblem


class Freezer:
    """Copies and checks the data of one `ControlProblem`, whenever they have changed.

    Its methods take that problem as `live`: in the form of a `FrozenProblem`, but with the user's
    own `Constant`s and `Function`s.
    """

    def __init__(self) -> None:
        self._frozen: FrozenProblem | None = None
        self._digest = self._setting_digest = ()  # Of all its data, and of all but y0.
        self._known: dict = {}
        self._evaluated: dict[Expr, fd.Function] = {}  # The value of each `interpolate(...)`.

    def frozen(self, live: FrozenProblem) -> FrozenProblem:
        if self._frozen is None or _digest(live, live.expressions) != self._digest:
            problem = self.with_target(live)
            check_dynamics(problem)
            self.adopt(live, problem)
        assert self._frozen is not None
        return self._frozen

    def with_target(self, live: FrozenProblem) -> FrozenProblem:
        """Return a copy with checked values. A steady target is computed, and written to `live`."""
        check_expressions(live)
        if (setting := self._setting(live)) != self._setting_digest:
            self._setting_digest = setting
            self._known = {}
        lazy = lazy_fields(live.model.operator.integrand, *live.expressions)
        for field in lazy:
            self._evaluated[field] = fd.assemble(field, tensor=self._evaluated.get(field))
        problem = live.substituted({field: self._evaluated[field] for field in lazy}).copied()
        problem = with_features(replace(problem, known=self._known))
        check_values(problem)
        if not (problem.computed and problem.computed.is_steady):
            return problem
        if not (was_known := "settled" in self._known):
            from_the_guess = replace(problem, target=problem.computed.boundary)
            self._known["settled"], state = problem.computed.settled(from_the_guess)
            self._known["target", TARGET_DEGREE] = state  # It is the guess on other spaces.
        problem = replace(problem, computed=self._known["settled"]).resolved(TARGET_DEGREE)
        live.target.interpolate(problem.target)
        # The initial state may interpolate the steady state, which has only now been found.
        return self.with_target(live) if lazy_fields(live.initial) and not was_known else problem

    def adopt(self, live: FrozenProblem, problem: FrozenProblem) -> None:
        """Take `problem` as the checked copy of the values that `live` has now."""
        self._frozen = problem
        self._digest = _digest(live, live.expressions)
        self._known = problem.known
        self._setting_digest = self._setting(live)

    def _setting(self, live: FrozenProblem) -> tuple:
        """Return the digest of the data on which computed targets and control spaces depend."""
        return _digest(live, [*live.target_sources, *live.span.shapes, live.place.indicator])

    def operator_digest(self, live: FrozenProblem, extra: list[Expr]) -> tuple:
        """Return the digest of `extra`, and of all the data in the equation for y − ȳ."""
        data = [*live.model.data, live.place.indicator, *live.span.shapes, *extra]
        if not self.frozen(live).model.linear:
            data += [live.target, *(live.target_sources if live.computed else ())]
        return _digest(live, data)


def _digest(live: FrozenProblem, expressions: list[Expr]) -> tuple:
    """Return what changes with the mesh, T, the bounds, the `expressions` or a value except t."""
    values = [value for value in assignables(*expressions) if value is not live.time]
    bounds = plain_bounds(live.bounds), *live.state_data
    return fingerprint(live.mesh, values), live.final_time, bounds, *map(hash, expressions)
