"""Turns a user's data, which may be assigned new values, into a checked `FrozenProblem`."""

from dataclasses import replace

import firedrake as fd
from pyadjoint import no_annotations
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import (
    StateData,
    assignables,
    depends_on,
    fingerprint,
    lazy_fields,
)
from fdctrl.problem.actuation.actuators import CandidateShapes
from fdctrl.problem.bounds import plain_bounds
from fdctrl.problem.capacities import with_equal_capacities
from fdctrl.problem.checks.problem import (
    check_dynamics,
    check_expressions,
    check_values,
    with_features,
)
from fdctrl.problem.computed_target import TARGET_DEGREE
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.huge_bounds import without_huge_bounds


class Freezer:
    """Copies and checks the data of one `ControlProblem`, whenever they have changed.

    The methods take that problem as `live`, which is a `FrozenProblem` that still holds the user's
    own `Constant`s and `Function`s. Changes are detected by comparing *digests*, which are tuples
    of hashes of the data.
    """

    def __init__(self) -> None:
        self._frozen: FrozenProblem | None = None
        self._digest: tuple = ()  # The digest of all the data, when `_frozen` was made.
        self._candidates: tuple[tuple, FrozenProblem] | None = None  # With their digest.
        self._known: dict = {}  # The cache of computed targets and control spaces.
        self._known_digest: tuple = ()  # The digest of the data on which that cache depends.
        self._evaluated: dict[Expr, fd.Function] = {}  # The value of each `interpolate(...)`.

    def frozen(self, live: FrozenProblem) -> FrozenProblem:
        """Return the checked copy of `live`. The last copy is reused if no data have changed."""
        if self._frozen is None or _digest(live, live.expressions) != self._digest:
            problem = without_huge_bounds(self.with_target(live))
            check_dynamics(problem)
            self.adopt(live, problem)
        assert self._frozen is not None
        return self._frozen

    def candidates(self, live: FrozenProblem) -> FrozenProblem:
        """Return a checked copy whose shapes are only candidates, and so need not be independent.

        A `SetPoint` is not solved for, and the initial state is not compared with the target.
        """
        digest = _digest(live, live.expressions)
        if self._candidates is None or digest != self._candidates[0]:
            span = CandidateShapes.of(live.span)
            problem = without_huge_bounds(self.with_target(replace(live, span=span)))
            self._candidates = _digest(live, live.expressions), problem
        return self._candidates[1]

    def with_target(self, live: FrozenProblem) -> FrozenProblem:
        """Return a copy with checked values. A steady target is computed, and written to `live`."""
        check_expressions(live)
        digest = _cache_digest(live)
        if digest != self._known_digest:
            self._known_digest = digest
            self._known = {}
        lazy = lazy_fields(live.model.operator.integrand, *live.expressions)
        for field in lazy:
            self._evaluated[field] = fd.assemble(field, tensor=self._evaluated.get(field))
        problem = live.substituted({field: self._evaluated[field] for field in lazy}).copied()
        problem = with_features(with_equal_capacities(replace(problem, known=self._known)))
        check_values(problem)
        if not (problem.computed and problem.computed.is_steady):
            return problem
        if problem.computed.desired is not None and isinstance(problem.span, CandidateShapes):
            return problem  # The state that is held depends on which of them are chosen.
        was_known = "settled" in self._known
        if not was_known:
            from_the_guess = replace(problem, target=problem.computed.boundary)
            self._known["settled"], state = problem.computed.settled(from_the_guess)
            self._known["target", TARGET_DEGREE] = state  # Newton starts from it on other spaces.
        # The cached target's profile is on the clock of an earlier copy of the problem.
        timed = {
            n: data for n, data in problem.target_data.items() if depends_on(data, problem.time)
        }
        settled = self._known["settled"].mapped(timed.get)
        problem = replace(problem, computed=settled).resolved(TARGET_DEGREE)
        live.target.interpolate(problem.target)
        if lazy_fields(live.initial) and not was_known:
            # The initial state may interpolate the steady state, which was unknown on this pass.
            return self.with_target(live)
        return problem

    def adopt(self, live: FrozenProblem, problem: FrozenProblem) -> None:
        """Take `problem` as the checked copy of the values that `live` has now."""
        self._frozen = problem
        self._digest = _digest(live, live.expressions)
        self._known = problem.known
        self._known_digest = _cache_digest(live)

    def operator_digest(self, live: FrozenProblem, extra: list[Expr]) -> tuple:
        """Return the digest of `extra`, and of all the data in the equation for y − ȳ."""
        data = [*live.model.data, live.place.indicator, *live.span.shapes, *extra]
        if not self.frozen(live).model.linear:
            data += [live.target, *(live.target_sources if live.computed else ())]
        return _digest(live, data)


@no_annotations
def with_set_point(problem: FrozenProblem, desired: StateData) -> FrozenProblem:
    """Return a checked problem whose `SetPoint` has another desired value, and the same start.

    That value may be an expression in `problem.time`. A scalar serves every component or probe.
    """
    assert problem.computed is not None
    computed = problem.computed.asking_for(desired)
    known = problem.known_of("controls")
    other = replace(problem, computed=computed, target=computed.boundary, known=known)
    other = with_features(other)
    known["settled"], known["target", TARGET_DEGREE] = computed.settled(other, warns=False)
    return replace(other, computed=known["settled"], target=known["target", TARGET_DEGREE])


def _cache_digest(live: FrozenProblem) -> tuple:
    """Return the digest of the data on which computed targets and control spaces depend."""
    return _digest(live, [*live.target_sources, *live.span.leaves, live.place.indicator])


def _digest(live: FrozenProblem, expressions: list[Expr]) -> tuple:
    """Return a tuple that changes with the mesh, T, the bounds or the `expressions`.

    Assigning to a `Constant` or a `Function` in the expressions changes the tuple too, except for
    the `Constant` that stands for t.
    """
    values = [value for value in assignables(*expressions) if value is not live.time]
    bounds = plain_bounds(live.bounds), live.limits.plain(), *live.state_data
    return fingerprint(live.mesh, values), live.final_time, bounds, *map(hash, expressions)
