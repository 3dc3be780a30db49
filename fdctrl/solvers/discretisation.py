"""What `ControlSolver` asks of a formulation and its solver together."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import firedrake as fd
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.formulations import Fields, Wishes
from fdctrl.solvers.continuation import DEFAULT_METHOD, METHODS, Method
from fdctrl.solvers.history import ArrowHurwiczHistory
from fdctrl.solvers.presets import Request
from fdctrl.spacetime.layers import Layers
from fdctrl.spacetime.weighted import WeightedCylinder
from fdctrl.spacetime.weights import CarlemanWeights, UniformWeights


class Settings(NamedTuple):
    """The user's arguments."""

    layers: Layers
    stop: float | None
    weights: UniformWeights | CarlemanWeights
    wishes: Wishes
    nonlinear_solver: str | None
    request: Request
    prefix: str | None

    @property
    def method(self) -> Method:
        return METHODS[self.nonlinear_solver or DEFAULT_METHOD]


class Outcome(NamedTuple):
    fields: Fields
    history: list[float]  # The relative change of y − ȳ at each nonlinear iteration.
    arrow_hurwicz: ArrowHurwiczHistory | None = None


class Discretisation(ABC):
    domain: WeightedCylinder
    unknowns: int

    @property
    @abstractmethod
    def preset(self) -> str | None:
        """The name that `solver_parameters` has for its solver, if any."""

    @property
    @abstractmethod
    def solver(self) -> fd.NonlinearVariationalSolver | PETSc.KSP: ...

    @abstractmethod
    def solve(self, deviation: Expr) -> Outcome:
        """For this y0 − ȳ(0)."""
