"""The base class of the paper's formulations, and the notation of their forms.

Each integrand is written in UFL on the user's mesh, at one instant. `assembly.py` then integrates
it in time. The symbols are those of docs/formulations.md:

    p   the adjoint state, which gives the control v = −p/ρ0²
    σ   the adjoint state's pressure, for a flow
    z   L*p + ∇σ, which gives the deviation y − ȳ = z/ρ²
    λ   the multiplier that imposes the definition of z
    μ   the multiplier that imposes ∇·p = 0

A prime marks a test function, and ∬ is the integral over space and time.
"""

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
    """The trial functions, or the test functions, of all the fields at one instant.

    `p_t` is the time derivative of p, and `lam` is λ. A field that the formulation lacks is None.
    """

    z: Expr
    p: Expr
    p_t: Expr
    sigma: Expr
    lam: Expr
    mu: Expr


class Integral(NamedTuple):
    """One term of a form: the integral of ρ^rho τ^tau times `integrand`.

    `over` selects the cylinder Ω × (0, T*), the region ω × (0, T*), or Ω at the stop T*.
    """

    integrand: Expr
    rho: int = 0
    tau: float = 0
    over: Literal["cylinder", "region", "stop"] = "cylinder"


class Statement(ABC):
    """One formulation, which is the system  α(x, x') + β(x', λ) = ∫ u0·p'(0),  β(x, λ') = 0.

    Here x stands for the unknowns z, p and σ, and λ for the multipliers. Every α includes the
    terminal penalty of `cost`, which the subclasses' docstrings leave out.

    Attributes:
        name: the value of the argument `formulation` that selects this formulation.
        equations: the `builtin_name` of each equation that the formulation serves.
        spaces: the kind of space of each field. "lambda" and "mu" are the multipliers.
        scaled: whether the unknowns are z/ρ and p/ρ0, which lets the mesh run on to T.
    """

    name: ClassVar[str]
    equations: ClassVar[tuple[str, ...]]
    spaces: ClassVar[dict[str, SpaceKind]]
    scaled: ClassVar[bool] = False

    def __init__(self, problem: FrozenProblem, chi: Expr, frozen: Expr) -> None:
        """State the forms at the time `problem.time`, with the weight ρ = exp(`chi`/τ).

        `frozen` is the deviation about which a nonlinear term is frozen.
        """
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
        """Return the integrals of the constraint β, which is linear in `x` and in the multipliers.

        The multipliers are taken from `test`. A primal formulation has no constraint.
        """
        return []

    def weighted_state(self, x: Symbols) -> Expr:
        """Return z = ρ² (y − ȳ), or ρ (y − ȳ) if the unknowns are scaled.

        If z is not an unknown of the formulation, it is computed as L*p + ∇σ.
        """
        return self.adjoint_residual(x) if x.z is None else x.z

    def cost(self, x: Symbols, test: Symbols) -> list[Integral]:
        """Return the integrals of  ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p' + ∫ ρ0⁻² p(T*)·p'(T*).

        Here z is `weighted_state`. The last term penalises the state that is left at the stop T*.
        In the scaled unknowns all three weights are 1.
        """
        rho = 0 if self.scaled else -2
        tau = 0 if self.scaled else -3  # ρ0⁻² = ρ⁻² τ⁻³.
        return [
            Integral(inner(self.weighted_state(x), self.weighted_state(test)), rho),
            Integral(inner(x.p, test.p), rho, tau, over="region"),
            Integral(inner(x.p, test.p), rho, tau, over="stop"),
        ]

    def adjoint_residual(self, x: Symbols) -> Expr:
        """Return L*p + ∇σ, where L*p = −p_t − ∇·(ν ∇p) + G p. Heat has no σ, and Stokes no G."""
        data = self.data
        if x.sigma is None:
            return -x.p_t - div(data["diffusivity"] * grad(x.p)) + data["potential"] * x.p
        return -x.p_t - div(data["viscosity"] * grad(x.p)) + grad(x.sigma)

    def a(self, u: Expr, p: Expr) -> Expr:
        """Return the integrand of the equation's weak form in space, a(u, p).

        For heat it is ν ∇u·∇p + G u p.
        """
        return self.problem.frozen_operator(u, p, self._frozen)

    @property
    def grad_phi(self) -> Expr | None:
        """The gradient of φ = χ/τ = log ρ, or None if χ is constant in space."""
        return None if isinstance(self.chi, Parameter) else ufl.grad(self.chi) / self.tau
