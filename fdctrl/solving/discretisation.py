"""What `ControlSolver` asks of a solver: an estimate of its cost, and then the solve."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.problem.control_problem import ControlProblem
from fdctrl.solution.control_solution import ArrowHurwiczHistory
from fdctrl.solving.memory import SystemSize, available_memory
from fdctrl.solving.nonlinear import DEFAULT_METHOD, METHODS, Method
from fdctrl.solving.presets import SolverParameters
from fdctrl.spacetime.fields import Fields
from fdctrl.spacetime.layers import Layers
from fdctrl.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.spacetime.weights import CarlemanWeights, Exponent, UniformWeights

DEFAULT_FORMULATION = "petrov-galerkin"


class ElementArguments(NamedTuple):
    """`ControlSolver`'s arguments: each is that of p, or a mapping from the names of fields."""

    element: str | Mapping[str, str] | None
    degree: int | Mapping[str, int]
    time_element: Mapping[str, str] | None
    time_degree: int | Mapping[str, int]


class SolverArguments(NamedTuple):
    """The arguments of `ControlSolver`, once they have been read."""

    layers: Layers
    stop: float | None
    weights: UniformWeights | CarlemanWeights
    elements: ElementArguments
    nonlinear_solver: str | None
    parameters: SolverParameters
    prefix: str | None

    @property
    def method(self) -> Method:
        return METHODS[self.nonlinear_solver or DEFAULT_METHOD]


class Outcome(NamedTuple):
    fields: Fields
    history: list[float]  # The relative change of y − ȳ at each nonlinear iteration.
    arrow_hurwicz: ArrowHurwiczHistory | None = None


class Discretisation(ABC):
    """A formulation together with its solver, ready to solve.

    Attributes:
        preset: the solver's name in `solver_parameters`, or None for the user's own options.
        solver: Firedrake's or PETSc's object, for the user to inspect.
    """

    domain: WeightedCylinder
    unknowns: int
    preset: str | None
    solver: fd.NonlinearVariationalSolver | PETSc.KSP

    @abstractmethod
    def solve(self, deviation: Expr) -> Outcome:
        """For this y0 − ȳ(0)."""


class Offer(NamedTuple):
    """What a solve would take, and how to set it up."""

    name: str
    memory: float  # In bytes, over all ranks.
    seconds: float
    remedies: list[str]  # What the user could change, if that memory is too much.
    discretise: Callable[[WeightedCylinder], Discretisation]


class Solver(ABC):
    """A solver, before any work is done.

    Attributes:
        presets: the names by which `solver_parameters` asks for it.
    """

    presets: ClassVar[tuple[str, ...]]

    def __init__(self, problem: ControlProblem, arguments: SolverArguments, degree: int) -> None:
        self.problem, self.arguments, self.degree = problem, arguments, degree
        self.available = available_memory(problem.mesh.comm)

    @property
    def suits(self) -> bool:
        """Whether it may be chosen when `solver_parameters` names no solver."""
        return True

    @abstractmethod
    def least_offer(self, size: SystemSize) -> Offer:
        """A lower bound on the memory for a system of this size, which takes no work to find."""

    @abstractmethod
    def offer(self, size: SystemSize, exponent: Exponent, times: np.ndarray) -> Offer:
        """The offer for these weights and time nodes."""
