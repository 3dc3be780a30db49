"""Controls that are constant on each time step, as vectors with the L² inner product."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import firedrake as fd
import numpy as np
import pyadjoint
import scipy.sparse
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from fdctrl.algebra.distributed import first_number, own_rows
from fdctrl.boundary import boundary_mass
from fdctrl.expressions import discontinuous_space
from fdctrl.parallel import anywhere, total
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import operator_measure
from fdctrl.regions import WholeCells
from fdctrl.states import StateSpace


class StepwiseControls(ABC):
    """One is an array by [step, block, entry of the block, component], zero unless `active`.

    The mass matrix is block diagonal.

    Attributes:
        comm: the ranks that share out the blocks.
        mass: by [block, entry, entry], over one step.
        component: the number in the state of each [entry, component].
    """

    comm: MPI.Comm
    space: WithGeometry
    times: np.ndarray
    mass: np.ndarray
    active: np.ndarray
    component: np.ndarray

    def zero(self) -> np.ndarray:
        return np.zeros(self.active.shape)

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self.comm, (self.mass @ a) * b)

    def norm(self, values: np.ndarray) -> float:
        return math.sqrt(self.inner(values, values))

    @abstractmethod
    def functions(self, values: np.ndarray) -> list[fd.Function]: ...

    @abstractmethod
    def values(self, functions: list[fd.Function]) -> np.ndarray:
        """The inverse of `functions`, which cuts off to where the control acts."""

    def gradient(self, functional: pyadjoint.ReducedFunctional) -> np.ndarray:
        """Where `functional` was last evaluated. In L², iterations do not depend on the mesh."""
        return self._riesz(functional.derivative())

    def hessian(self, functional: pyadjoint.ReducedFunctional, direction: np.ndarray) -> np.ndarray:
        """The change in this direction of the gradient that was last taken."""
        return self._riesz(functional.hessian(self.functions(direction)))

    def _riesz(self, derivatives: list[fd.Cofunction]) -> np.ndarray:
        return self._inverse_mass @ self.values(derivatives)

    @cached_property
    def _inverse_mass(self) -> np.ndarray:
        return np.linalg.inv(self.mass)


def stepwise_controls(
    problem: ControlProblem, end: float, steps: int, degree: int
) -> StepwiseControls:
    """Those on `steps` equal steps of (0, end)."""
    kind = BoundaryControls if problem.model.control_boundary else InteriorControls
    return kind(problem, np.linspace(0, end, steps + 1), degree)


class InteriorControls(StepwiseControls):
    """The blocks are the cells that ω ever holds."""

    def __init__(self, problem: ControlProblem, times: np.ndarray, degree: int) -> None:
        mesh, controlled = problem.mesh, np.array(problem.model.controlled)
        self.comm, self.times = mesh.comm, times
        self.space = discontinuous_space(mesh, degree, problem.model.shape)
        active = WholeCells(mesh, problem.indicator, problem.time).between(times)
        if not anywhere(self.comm, active):
            raise ValueError(
                "the control region is empty: no cell stays inside it for a whole time step"
            )
        cells = active.any(axis=0)
        self._nodes = self.space.cell_node_map().values[cells]
        size = self._nodes.shape[1]
        self.active = active[:, cells, np.newaxis, np.newaxis] & np.tile(controlled, (size, 1))
        self.component = np.tile(np.arange(len(controlled)), (size, 1))

        scalars = discontinuous_space(mesh, degree)
        v, w = fd.TrialFunction(scalars), fd.TestFunction(scalars)
        matrix = fd.assemble(ufl.inner(v, w) * operator_measure(mesh, degree)).petscmat
        mass = own_rows(matrix.getDiagonalBlock())
        blocks = [mass[nodes][:, nodes].toarray() for nodes in self._nodes]
        self.mass = times[1] * np.reshape(blocks, (-1, size, size))

    def functions(self, values: np.ndarray) -> list[fd.Function]:
        functions = [fd.Function(self.space, name="control") for _ in values]
        shape = *self._nodes.shape, *self.space.value_shape
        for function, step_values in zip(functions, values, strict=True):
            function.dat.data_wo[self._nodes] = step_values.reshape(shape)
        return functions

    def values(self, functions: list[fd.Function]) -> np.ndarray:
        values = [function.dat.data_ro[self._nodes] for function in functions]
        return np.reshape(values, self.active.shape) * self.active


class BoundaryControls(StepwiseControls):
    """Dirichlet data. They are few, so they are all one block, which every rank holds."""

    def __init__(self, problem: ControlProblem, times: np.ndarray, degree: int) -> None:
        states, ranks = StateSpace(problem.model, problem.mesh, degree), problem.mesh.comm
        self.comm, self.times, self.space = MPI.COMM_SELF, times, states.states
        acts = states.on_control[~states.is_pressure]
        self._entries = np.flatnonzero(acts)
        self._start = first_number(ranks, len(self._entries))
        numbers = np.concatenate(ranks.allgather(first_number(ranks, len(acts)) + self._entries))
        rows = own_rows(boundary_mass(self.space, problem.model.control_boundary))[self._entries]
        mass = scipy.sparse.vstack(ranks.allgather(rows[:, numbers])).toarray()
        self.mass = times[1] * mass[np.newaxis]
        self.active = np.ones((len(times) - 1, 1, len(numbers), 1), dtype=bool)
        self.component = numbers[:, np.newaxis] % self.space.block_size

    def functions(self, values: np.ndarray) -> list[fd.Function]:
        functions = [fd.Function(self.space, name="control") for _ in values]
        own = values[:, 0, self._start : self._start + len(self._entries), 0]
        for function, step_values in zip(functions, own, strict=True):
            function.dat.data_wo.ravel()[self._entries] = step_values
        return functions

    def values(self, functions: list[fd.Function]) -> np.ndarray:
        own = np.array([function.dat.data_ro.ravel()[self._entries] for function in functions])
        return np.hstack(self.space.comm.allgather(own)).reshape(self.active.shape)
