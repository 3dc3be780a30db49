"""The interface between `ControlSolver` and a solver: a resource estimate, and then the solve."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.numerics.support.machine import available_memory
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.weighted.solution.control_solution import ArrowHurwiczHistory
from fdctrl.weighted.solver_base.memory import SystemSize
from fdctrl.weighted.solver_base.nonlinear import DEFAULT_METHOD, METHODS, Method
from fdctrl.weighted.solver_base.presets import SolverParameters
from fdctrl.weighted.spacetime.fields import Fields
from fdctrl.weighted.spacetime.layers import Layers
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.weighted.spacetime.weights import CarlemanWeights, Exponent, UniformWeights

DEFAULT_FORMULATION = "petrov-galerkin"


class ElementArguments(NamedTuple):
    """The user's choice of elements.

    A mapping gives a value for each field that it names. A single value is that of the adjoint p.
    """

    element: str | Mapping[str, str] | None
    degree: int | Mapping[str, int]
    time_element: Mapping[str, str] | None
    time_degree: int | Mapping[str, int]


class SolverArguments(NamedTuple):
    """The parsed arguments of `ControlSolver`."""

    layers: Layers
    stop: float | None
    weights: UniformWeights | CarlemanWeights
    elements: ElementArguments
    nonlinear_solver: str | None
    parameters: SolverParameters
    prefix: str | None

    @property
    def method(self) -> Method:
        """The nonlinear iteration that the user named, or else the default one."""
        return METHODS[self.nonlinear_solver or DEFAULT_METHOD]


class SolveResult(NamedTuple):
    """The fields that one solve found, with the history of its iterations."""

    fields: Fields
    history: list[float]  # The relative change of y − ȳ at each nonlinear iteration.
    arrow_hurwicz: ArrowHurwiczHistory | None = None


class Solver(ABC):
    """A formulation together with its solver, ready to solve.

    Attributes:
        domain: the space-time domain, with its time layers and weights.
        unknowns: the size of the space-time system.
        preset: the solver's name in `solver_parameters`, or None for the user's own options.
        solver: the Firedrake or PETSc solver, for the user to inspect.
    """

    domain: WeightedCylinder
    unknowns: int
    preset: str | None
    solver: fd.NonlinearVariationalSolver | PETSc.KSP

    @abstractmethod
    def solve(self, deviation: Expr) -> SolveResult:
        """Return the solution for the initial deviation y0 − ȳ(0)."""


class Offer(NamedTuple):
    """A solver's estimated memory and run time, with a function that sets the solver up."""

    name: str
    memory: float  # In bytes, over all ranks.
    seconds: float
    remedies: list[str]  # Advice for the user if the solve does not fit in memory.
    set_up: Callable[[WeightedCylinder], Solver]


class Candidate(ABC):
    """A kind of solver, before it is set up. It estimates the resources that it would need."""

    presets: ClassVar[tuple[str, ...]]  # The names that select it in `solver_parameters`.

    def __init__(self, problem: FrozenProblem, arguments: SolverArguments, degree: int) -> None:
        self.problem = problem
        self.arguments = arguments
        self.degree = degree
        self.available = available_memory(problem.mesh.comm)  # In bytes, over all ranks.

    @property
    def suits(self) -> bool:
        """Whether this solver may be chosen when `solver_parameters` names none."""
        return True

    @abstractmethod
    def least_offer(self, size: SystemSize) -> Offer:
        """Return an offer that is quick to compute, and whose memory is a lower bound."""

    @abstractmethod
    def offer(self, size: SystemSize, exponent: Exponent, times: np.ndarray) -> Offer:
        """Return the offer for the given weights and time nodes."""
