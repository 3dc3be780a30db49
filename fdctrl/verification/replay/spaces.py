"""The ever richer finite element spaces on which a problem's controls are replayed."""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.problem.checks.problem import find_unresolved
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.gaps import Gap
from fdctrl.results.requirement import Size
from fdctrl.verification.replay import blind_spots
from fdctrl.verification.replay.krylov_basis import Depths, KrylovBasis
from fdctrl.verification.replay.projected_plans import new_projection, serving_steps
from fdctrl.verification.replay.projected_runs import ProjectedRun
from fdctrl.verification.replay.runs import Run, Runner, Solves, Start
from fdctrl.verification.replay.timeline import SampledTimeline, Timeline

# By dimension, the most unknowns for which the mesh is refined once. Beyond that the degree is
# raised instead, which is as strict a test and needs a third as many unknowns in three dimensions.
_MOST_WHEN_REFINED = {1: np.inf, 2: 500_000, 3: 40_000}
# By dimension, the most unknowns for which the mesh is refined any further.
_MOST_WHEN_FINER = {1: 10_000, 2: 200_000, 3: 60_000}
_LEAST_DEGREE = 2
_RAISED = _LEAST_DEGREE + 1, 0  # The degree and the refinements of the cheapest richer space.
_CHEAP_UNKNOWNS = 1_000  # Up to about this size, a step costs no more than on the smallest space.


class _Family:
    """What problems share if they differ from the `first` only in their start and their target.

    Attributes:
        bases: the Krylov bases, by their space's degree and refinements, and by the period.
        depths: how deep those bases must be. Other plants of one controller share this too.
        spaces: the first space of each degree and refinement, whose matrices the others use.
    """

    def __init__(self, first: FrozenProblem) -> None:
        self.first = first
        self.bases: dict[tuple[int, int, float], KrylovBasis] = {}
        self.depths = Depths()
        self.spaces = WeakValueDictionary[tuple[int, int], ReplaySpace]()
        # Each holds a problem's own cache, a number of refinements, and its cache on that mesh.
        self._caches: list[tuple[dict, int, dict]] = []

    @cached_property
    def unsampled_feature(self) -> str | None:
        """A message, if the own mesh samples no point of some feature of the data.

        Each problem starts as the first does, or on a target, which the mesh resolves.
        """
        return blind_spots.unsampled_feature(self.first)

    def known(self, problem: FrozenProblem, refine: int) -> dict:
        """Return the cache of a problem's targets and control spaces on a refined mesh."""
        if refine == 0:
            return problem.known
        on_this_mesh = [(own, cache) for own, level, cache in self._caches if level == refine]
        controls: dict = {}
        for own, cache in on_this_mesh:
            if own is problem.known:
                return cache
            controls |= {key: value for key, value in cache.items() if key[0] == "controls"}
        self._caches.append((problem.known, refine, controls))
        return controls


class _Meshes:
    """A problem's mesh and its refinements, which the spaces of all degrees share."""

    def __init__(self, problem: FrozenProblem) -> None:
        self.problem = problem
        self.refinements = [Refinement(problem.mesh, 0)]
        self.family = _Family(problem)
        self._unknowns: dict[int, int] = {}

    def refinement(self, levels: int) -> Refinement:
        while len(self.refinements) <= levels:
            self.refinements.append(self.refinements[-1].finer())
        return self.refinements[levels]

    def unknowns(self, degree: int, refine: int) -> int:
        """Estimate the size of a space, without refining the mesh."""
        mesh = self.problem.mesh
        if degree not in self._unknowns:
            element = self.problem.model.element(mesh, degree)
            self._unknowns[degree] = fd.FunctionSpace(mesh, element).dim()
        return self._unknowns[degree] * 2 ** (mesh.topological_dimension * refine)


class ReplaySpace(Runner):
    """One space, with its runs and with the detail of the problem's data that it overlooks.

    Attributes:
        small_plants: the small model on which the last controller's loop was examined, by its
            probes and its period.
    """

    def __init__(self, meshes: _Meshes, degree: int, refine: int) -> None:
        super().__init__(meshes.problem, degree, partial(meshes.refinement, refine))
        self.refine = refine
        self._meshes = meshes
        self.small_plants: dict[Hashable, Any] = {}
        self._interpolations: dict[tuple[int, int], PETSc.Mat] = {}

    def krylov_basis(self, period: float) -> KrylovBasis | None:
        """Return the basis of the runs with this period, if there have been any."""
        return self._meshes.family.bases.get((self.degree, self.refine, period))

    def _known(self) -> dict:
        family = self._meshes.family
        known = family.known(self.plant, self.refine)
        first = family.spaces.setdefault((self.degree, self.refine), self)
        if first is not self:
            first.system.cache_matrices(known)
        return known

    @property
    def unknowns(self) -> int:
        """About the number of the state's unknowns, which is known before the space is built."""
        return self._meshes.unknowns(self.degree, self.refine)

    @cached_property
    def thin_coefficient(self) -> str | None:
        """A message, if a feature of which the user was warned is still thinner than a cell."""
        return find_unresolved(self.system.problem) if self.plant.unresolved else None

    @cached_property
    def unsampled_feature(self) -> str | None:
        """A message, if y0 or an actuator has a feature between all the sample points."""
        on_own_mesh = self._meshes.family.unsampled_feature
        if self.refine == 0 or on_own_mesh is None:  # A finer mesh overlooks nothing new.
            return on_own_mesh
        return blind_spots.unsampled_feature(self.system.problem)

    @cached_property
    def has_thin_actuator(self) -> bool:
        return blind_spots.has_thin_actuator(self.system)

    def has_unresolved_peak(self, pulses: Sequence[tuple[float, float]]) -> bool:
        """Whether an actuator, or the boundary layer of a pulse, is thinner than a cell."""
        if self.has_thin_actuator:
            return True
        return blind_spots.has_thin_wall_layer(self.system, self._decay_rates, pulses)

    @cached_property
    def lost_in_projection(self) -> Size:
        """What is left at T of the part of the initial deviation that this space cannot hold."""
        return blind_spots.lost_in_projection(self, self._decay_rates, self.plant.final_time)

    @cached_property
    def lost_at_the_start(self) -> Size:
        """The size at t = 0 of the part of the initial deviation that this space cannot hold."""
        return blind_spots.lost_in_projection(self, self._decay_rates, 0.0)

    @cached_property
    def initial_peak(self) -> float:
        """The largest |y0 − ȳ(0)|, which sets the slack of the state's bounds; 0 without them."""
        return self.nodal_bounds.initial_peak if self.plant.state_data else 0.0

    @cached_property
    def set_point_gap(self) -> Gap | None:
        """The gap from any set-point of the state that is held on this space."""
        problem = self.system.problem
        return problem.computed.gap_on(problem, self.degree) if problem.computed else None

    def highest_degree(self, state: np.ndarray) -> Size:
        """Return the size of the part of a state that no lower degree can fit in each cell."""
        return blind_spots.size_from_samples(self.system, self.values.highest_degree(state))

    def prolonged(self, states: np.ndarray, coarser: "ReplaySpace") -> np.ndarray:
        """Interpolate states of a `coarser` space into this space. A flow's pressure becomes 0."""
        key = coarser.degree, coarser.refine
        if key not in self._interpolations:
            self._interpolations[key] = self.refinement.matrix(coarser.system.states.V, self.degree)
        interpolation = self._interpolations[key]
        _, columns = interpolation.getLocalSize()
        values = multiply(interpolation, np.atleast_2d(states)[:, :columns])
        size = self.system.states.size
        values = np.pad(values, [(0, 0), (0, size - values.shape[1])])
        return values.reshape(*states.shape[:-1], size)

    def projection(
        self, timeline: Timeline, steps: int, start: Start, solves: Solves
    ) -> ProjectedRun | None:
        """Return the run on a Krylov basis, which is made when it is needed, or None."""
        if not (solves.projected and isinstance(timeline, SampledTimeline)):
            return None
        family = self._meshes.family
        bases = family.bases
        key = self.degree, self.refine, timeline.period
        if key not in bases:
            bases[key] = KrylovBasis(self.system, timeline.period, family.depths)
        steps = serving_steps(self.plant, timeline, steps)
        request = timeline, steps, solves.projected
        if request not in start.projections:
            start.projections[request] = new_projection(
                self, bases[key], timeline, steps, start, solves.projected
            )
        return start.projections[request]

    def _new_runs(
        self, timeline: Timeline, steps: int, starts: Sequence[Start], solves: Solves
    ) -> list[Run]:
        projections = (self.projection(timeline, steps, start, solves) for start in starts)
        runs = [run for each in projections if each and (run := each.result())]
        if len(runs) == len(starts):
            return runs
        return super()._new_runs(timeline, steps, starts, solves)

    @cached_property
    def _decay_rates(self) -> np.ndarray:
        return blind_spots.decay_rates(self.system, self.free.state)


class Spaces:
    """All the spaces of one problem. Those of the last control are kept, with their runs."""

    def __init__(self, problem: FrozenProblem, refine: int | None) -> None:
        """`refine` is the user's number of refinements, or None if the replay may choose."""
        self.problem = problem
        self._refine = refine
        self._meshes = _Meshes(problem)
        self.coarsest = ReplaySpace(self._meshes, _LEAST_DEGREE, 0)
        self._kept = {(_LEAST_DEGREE, 0): self.coarsest}  # By degree and number of refinements.

    def for_degree(self, degree: int) -> list[ReplaySpace]:
        """Return a control's own space, and then each richer one that it may be replayed on."""
        keys = self._sequence(max(degree, _LEAST_DEGREE))
        needed = {*keys, _RAISED} if (_LEAST_DEGREE, 0) in keys else set(keys)
        kept = {(_LEAST_DEGREE, 0): self.coarsest}
        for key in sorted(needed):
            kept[key] = self._kept.get(key) or ReplaySpace(self._meshes, *key)
        self.release()
        self._kept = kept
        bases = self._meshes.family.bases
        for unused in [key for key in bases if key[:2] not in needed]:
            bases.pop(unused).reduced.release()
        return [kept[key] for key in keys]

    def with_raised_degree(self, spaces: Sequence[ReplaySpace]) -> ReplaySpace | None:
        """Return the space of cubics, if it could stand in for the refined mesh of these spaces.

        It cannot where the data are finer than the cells, or if the user has chosen the mesh.
        """
        own = spaces[0]
        if self._refine is not None or own is not self.coarsest or not spaces[1].refine:
            return None
        is_rough = self.problem.unresolved or own.unsampled_feature or self.converge_irregularly
        return None if is_rough else self._kept[_RAISED]

    def like(self, space: ReplaySpace) -> ReplaySpace:
        """Return the space with the degree and the refinements of another problem's `space`."""
        key = space.degree, space.refine
        if key not in self._kept:
            self._kept[key] = ReplaySpace(self._meshes, *key)
        return self._kept[key]

    def share(self, other: "Spaces", *, is_same_plant: bool) -> None:
        """Use the refined meshes of another problem, if that is on the same mesh.

        If that differs only in its start and its target, use its Krylov bases and its caches too.
        It must then free their factors.
        """
        self._meshes.family.depths = other._meshes.family.depths
        if other.problem.mesh is not self.problem.mesh:
            return
        self._meshes.refinements = other._meshes.refinements
        if is_same_plant:
            self._meshes.family = other._meshes.family

    def lend_matrices(self, degree: int) -> None:
        """Let the problem's next system of this degree use the matrices of a kept space, if any."""
        if space := self._kept.get((degree, 0)):
            space.system.cache_matrices(self.problem.known)

    def first_replayed(self, spaces: Sequence[ReplaySpace]) -> int:
        """Return the index of the first of these spaces on which a control is judged."""
        if self._refine is not None:
            return self._refine
        cheap = sum(space.unknowns <= _CHEAP_UNKNOWNS for space in spaces)
        if cheap > 2 and self.converge_irregularly:
            # Two coarse meshes can misplace a jump in the same way, and so agree by chance.
            return cheap - 1
        return 1

    @cached_property
    def converge_irregularly(self) -> bool:
        """Whether the error need not fall steadily from each space to the next."""
        return blind_spots.has_jump_inside_a_cell(self.problem)

    def release(self) -> None:
        """Free the factors of every space."""
        for space in self._kept.values():
            space.release()
        family = self._meshes.family
        if family.first is self.problem:
            for basis in family.bases.values():
                basis.reduced.release()

    def _sequence(self, degree: int) -> list[tuple[int, int]]:
        """Return each space's (degree, number of refinements)."""
        if self._refine == 0:
            return [(degree, 0)]
        dimension = self.problem.mesh.topological_dimension
        if not self._refine and self._meshes.unknowns(degree, 1) > _MOST_WHEN_REFINED[dimension]:
            return [(degree, 0), (degree + 1, 0)]
        refine = self._refine or 1
        while self._meshes.unknowns(degree, refine + 1) <= _MOST_WHEN_FINER[dimension]:
            refine += 1
        return [(degree, level) for level in range(refine + 1)]
