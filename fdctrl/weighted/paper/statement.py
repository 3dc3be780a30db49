"""The base class of the paper's formulations, written in UFL on the user's mesh at one instant."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

import ufl
from ufl import div, grad, inner
from ufl.classes import Expr

from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.problem.equations import BuiltIn
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.weighted.paper.elements import SpaceKind


class Symbols(NamedTuple):
    """The trial or the test functions. A field that the formulation lacks is None."""

    z: Expr
    p: Expr
    p_t: Expr
    sigma: Expr
    lam: Expr
    mu: Expr


class Integral(NamedTuple):
    """The integral of ρ^rho τ^tau `integrand` over Ω × (0, T*), ω × (0, T*), or Ω at T*."""

    integrand: Expr
    rho: int = 0
    tau: float = 0
    over: Literal["cylinder", "region", "stop"] = "cylinder"


class Statement(ABC):
    """The system  α(x, x') + β(x', λ) = ∫ u0·p'(0),  β(x, λ') = 0.

    Attributes:
        equations: the `builtin_name` of each equation that it serves.
        spaces: the kind of space of each field. "lambda" and "mu" are the multipliers.
        scaled: whether the unknowns are z/ρ and p/ρ0, which lets the mesh run on to T.
    """

    name: ClassVar[str]
    equations: ClassVar[tuple[str, ...]]
    spaces: ClassVar[dict[str, SpaceKind]]
    scaled: ClassVar[bool] = False

    def __init__(self, problem: FrozenProblem, chi: Expr, frozen: Expr) -> None:
        """The forms hold at the time `problem.time`. A nonlinear term is frozen at `frozen`."""
        assert isinstance(problem.equation, BuiltIn)
        self.data = problem.equation.coefficients
        self.problem = problem
        self.chi = chi
        self._frozen = frozen
        self.tau = Parameter(problem.final_time) - problem.time

    @abstractmethod
    def alpha(self, x: Symbols, test: Symbols) -> list[Integral]:
        """Return the integrals of the symmetric form α."""

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return []

    def weighted_state(self, x: Symbols) -> Expr:
        """ρ² (y − ȳ), or ρ (y − ȳ) if the unknowns are scaled."""
        return self.adjoint_residual(x) if x.z is None else x.z

    def cost(self, x: Symbols, test: Symbols) -> list[Integral]:
        """∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p' + ∫ ρ0⁻² p(T*)·p'(T*), where z is `weighted_state`.

        The last term penalises the state that is left at the stop T*.
        """
        rho, tau = (0, 0) if self.scaled else (-2, -3)
        return [
            Integral(inner(self.weighted_state(x), self.weighted_state(test)), rho),
            Integral(inner(x.p, test.p), rho, tau, over="region"),
            Integral(inner(x.p, test.p), rho, tau, over="stop"),
        ]

    def adjoint_residual(self, x: Symbols) -> Expr:
        """L*p + ∇σ, where L*p = −p_t − ∇·(ν ∇p) + G p. Heat has no σ, and Stokes no G."""
        data = self.data
        if x.sigma is None:
            return -x.p_t - div(data["diffusivity"] * grad(x.p)) + data["potential"] * x.p
        return -x.p_t - div(data["viscosity"] * grad(x.p)) + grad(x.sigma)

    def a(self, u: Expr, p: Expr) -> Expr:
        """The integrand of the equation's weak form in space."""
        return self.problem.frozen_operator(u, p, self._frozen)

    @property
    def grad_phi(self) -> Expr | None:
        """∇χ/τ, or None if χ is uniform."""
        return None if isinstance(self.chi, Parameter) else ufl.grad(self.chi) / self.tau
