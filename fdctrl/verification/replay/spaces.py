"""The ever richer finite element spaces on which a problem's controls are replayed."""

from collections.abc import Sequence
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fdctrl.dynamics.pointwise import StateBounds
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.problem.checks.problem import find_unresolved
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.requirement import Size
from fdctrl.verification.replay import blind_spots
from fdctrl.verification.replay.runs import Runner

# By dimension, the most unknowns for which the mesh is refined once. Beyond that the degree is
# raised instead, which is as strict a test and needs a third as many unknowns in three dimensions.
_MOST_WHEN_REFINED = {1: np.inf, 2: 500_000, 3: 40_000}
_MOST_WHEN_FINER = {1: 10_000, 2: 200_000, 3: 60_000}  # Likewise for any space after that.
_CHEAP_UNKNOWNS = 1_000  # Up to about this size, a step costs no more than on the smallest space.


class _Meshes:
    """A problem's mesh and its refinements, which the spaces of all degrees share."""

    def __init__(self, problem: FrozenProblem) -> None:
        self.problem = problem
        self._refinements = [Refinement(problem.mesh, 0)]
        self._unknowns: dict[int, int] = {}

    @cached_property
    def unsampled_feature(self) -> str | None:
        """That of the problem's own mesh. If it has none, then no finer mesh has."""
        return blind_spots.unsampled_feature(self.problem)

    def refinement(self, levels: int) -> Refinement:
        while len(self._refinements) <= levels:
            self._refinements.append(self._refinements[-1].finer())
        return self._refinements[levels]

    def unknowns(self, degree: int, refine: int) -> int:
        mesh = self.problem.mesh
        if degree not in self._unknowns:
            element = self.problem.model.element(mesh, degree)
            self._unknowns[degree] = fd.FunctionSpace(mesh, element).dim()
        return self._unknowns[degree] * 2 ** (mesh.topological_dimension * refine)


class ReplaySpace(Runner):
    """One space, with what it can and cannot see of the problem's data."""

    def __init__(self, meshes: _Meshes, degree: int, refine: int) -> None:
        super().__init__(meshes.problem, degree, partial(meshes.refinement, refine))
        self.refine = refine
        self._meshes = meshes
        self._interpolations: dict[tuple[int, int], PETSc.Mat] = {}

    @property
    def unknowns(self) -> int:
        """About the number of the state's unknowns, which is known before the space is built."""
        return self._meshes.unknowns(self.degree, self.refine)

    @cached_property
    def thin_coefficient(self) -> str | None:
        """A message, if a feature of which the user was warned is still thinner than a cell."""
        return self.plant.unresolved and find_unresolved(self.system.problem)

    @cached_property
    def unsampled_feature(self) -> str | None:
        if not self.refine:
            return self._meshes.unsampled_feature
        return self._meshes.unsampled_feature and blind_spots.unsampled_feature(self.system.problem)

    @cached_property
    def has_thin_actuator(self) -> bool:
        return blind_spots.has_thin_actuator(self.system)

    def misses_a_peak(self, pulses: Sequence[tuple[float, float]]) -> bool:
        """Whether an actuator is thinner than a cell, or the layer of a control's pulse is."""
        return self.has_thin_actuator or blind_spots.has_thin_wall_layer(self, pulses)

    @cached_property
    def lost_in_projection(self) -> Size:
        """What is left at T of the detail that this space has lost of the initial deviation."""
        return blind_spots.lost_in_projection(self, self.plant.final_time)

    @cached_property
    def lost_at_the_start(self) -> Size:
        return blind_spots.lost_in_projection(self, 0.0)

    @cached_property
    def initial_peak(self) -> float:
        """The largest |y0 − ȳ(0)|, if the state has bounds, whose slack it sets; otherwise 0."""
        return StateBounds(self.system).initial_peak if self.plant.state_data else 0.0

    @cached_property
    def set_point_distance(self) -> float | None:
        """The distance from any set-point of the state that is held on this space."""
        problem = self.system.problem
        return problem.computed.distance_on(problem, self.degree) if problem.computed else None

    def highest_degree(self, state: np.ndarray) -> Size:
        """Return the size of the part of a state that no lower degree can fit in each cell."""
        return blind_spots.size_from_samples(self.system, self.values.highest_degree(state))

    def carried(self, states: np.ndarray, coarser: "ReplaySpace") -> np.ndarray:
        """Return states of a `coarser` space in this one, without a flow's pressure."""
        key = coarser.degree, coarser.refine
        if key not in self._interpolations:
            self._interpolations[key] = self.refinement.matrix(coarser.system.states.V, self.degree)
        interpolation = self._interpolations[key]
        values = multiply(
            interpolation, np.atleast_2d(states)[:, : interpolation.getLocalSize()[1]]
        )
        size = self.system.states.size
        values = np.pad(values, [(0, 0), (0, size - values.shape[1])])
        return values.reshape(*states.shape[:-1], size)


class Spaces:
    """All the spaces of one problem. Those of the last control are kept, with their runs."""

    def __init__(self, problem: FrozenProblem, refine: int | None) -> None:
        """`refine` is the user's number of refinements, or None if the replay may choose."""
        self.problem = problem
        self._refine = refine
        self._meshes = _Meshes(problem)
        self.coarsest = ReplaySpace(self._meshes, 2, 0)
        self._kept = {(2, 0): self.coarsest}

    def for_degree(self, degree: int) -> list[ReplaySpace]:
        """Return a control's own space, and then each richer one that it may be replayed on."""
        keys = self._sequence(max(degree, 2))
        kept = {
            key: self._kept.get(key) or ReplaySpace(self._meshes, *key) for key in [(2, 0), *keys]
        }
        self.release()
        self._kept = kept
        return [kept[key] for key in keys]

    def first_replayed(self, spaces: list[ReplaySpace]) -> int:
        """Return the index of the first of these spaces on which a control is judged."""
        if self._refine is not None:
            return self._refine
        cheap = sum(space.unknowns <= _CHEAP_UNKNOWNS for space in spaces)
        # Two coarse meshes can misplace a jump in the same way, and so agree by chance.
        return cheap - 1 if cheap > 2 and self.converge_irregularly else 1

    @cached_property
    def converge_irregularly(self) -> bool:
        return blind_spots.has_jump_inside_a_cell(self.problem)

    def release(self) -> None:
        for space in self._kept.values():
            space.release()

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
