"""What `ControlSolver` asks of a formulation and its solver together."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import firedrake as fd
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.formulations import Fields, Wishes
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


class Outcome(NamedTuple):
    fields: Fields
    history: list[float]  # The relative change of y − ȳ at each nonlinear iteration.
    arrow_hurwicz: ArrowHurwiczHistory | None = None


class Discretisation(ABC):
    domain: WeightedCylinder
    unknowns: int

    @property
    @abstractmethod
    def solver(self) -> fd.NonlinearVariationalSolver | PETSc.KSP: ...

    @abstractmethod
    def solve(self, deviation: Expr) -> Outcome:
        """For this y0 − ȳ(0)."""
