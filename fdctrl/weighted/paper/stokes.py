"""The paper's six formulations for Stokes flow. `statement.py` gives the notation.

The last formulation also serves Navier–Stokes.
"""

from ufl import div, grad, inner

from fdctrl.weighted.paper import elements
from fdctrl.weighted.paper.statement import Integral, Statement, Symbols


class StokesPrimal(Statement):
    """The primal form, on divergence-free fields.

    α = ∬ ρ⁻² (L*p + ∇σ)·(L*p' + ∇σ') + ∬_ω ρ0⁻² p·p'
    """

    name = "primal"
    equations = ("Stokes",)
    spaces = {"p": elements.SOLENOIDAL_C1, "sigma": elements.PRESSURE.lowered(3)}
    alpha = Statement.cost


class StokesSolenoidalC1(Statement):
    """The first mixed form, in which z = L*p + ∇σ is an unknown.

    α = ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p',   β = ∬ (z − L*p − ∇σ)·λ
    """

    name = "solenoidal-c1"
    equations = ("Stokes",)
    spaces = {
        "z": elements.L2.lowered(4),
        "p": elements.SOLENOIDAL_C1,
        "sigma": elements.PRESSURE.lowered(3),
        "lambda": elements.L2.lowered(4),
    }
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral(inner(x.z - self.adjoint_residual(x), test.lam))]


class StokesMultiplierC1(Statement):
    """The second mixed form, in which μ keeps p divergence-free.

    α = ∬ ρ⁻² (L*p + ∇σ)·(L*p' + ∇σ') + ∬_ω ρ0⁻² p·p' + ∬ ρ⁻² ∇·p ∇·p',   β = ∬ μ ∇·p

    In the paper the term ∇·p ∇·p' has no weight. It would then exceed the other terms by the
    factor ρ², which is beyond double precision.
    """

    name = "multiplier-c1"
    equations = ("Stokes",)
    spaces = {
        "p": elements.C1,
        "sigma": elements.PRESSURE.lowered(2),
        "mu": elements.PRESSURE.lowered(2),
    }

    def alpha(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [*self.cost(x, test), Integral(div(x.p) * div(test.p), rho=-2)]

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral(test.mu * div(x.p))]


class StokesMixedC1(Statement):
    """The third mixed form, with both z and μ.

    α = ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p',   β = ∬ (z − L*p − ∇σ)·λ + μ ∇·p
    """

    name = "mixed-c1"
    equations = ("Stokes",)
    spaces = {
        "z": elements.L2,
        "p": elements.C1,
        "sigma": elements.PRESSURE.lowered(2),
        "lambda": elements.L2,
        "mu": elements.PRESSURE.lowered(2),
    }
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral(inner(x.z - self.adjoint_residual(x), test.lam) + test.mu * div(x.p))]


class StokesSolenoidalC0(Statement):
    """The fourth mixed form, integrated by parts in space, on divergence-free fields.

    α = ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p',   β = ∬ (z + p_t − ∇σ)·λ − ν ∇p:∇λ
    """

    name = "solenoidal-c0"
    equations = ("Stokes",)
    spaces = {
        "z": elements.STATE.lowered(1, "DG"),
        "p": elements.SOLENOIDAL_C0,
        "sigma": elements.PRESSURE.lowered(2, "DG"),
        "lambda": elements.MULTIPLIER.lowered(1, "DG"),
    }
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral(inner(x.z + x.p_t - grad(x.sigma), test.lam) - self.a(test.lam, x.p))]


class StokesMixedC0(Statement):
    """The fifth mixed form. The paper computes this one.

    α = ∬ ρ⁻² z·z' + ∬_ω ρ0⁻² p·p',   β = ∬ (z + p_t − ∇σ)·λ − a(λ, p) + μ ∇·p

    For Stokes a(λ, p) = ν ∇λ:∇p. For Navier–Stokes it is Oseen's form, about the last iterate.
    """

    name = "mixed-c0"
    equations = ("Stokes", "NavierStokes")
    spaces = {
        "z": elements.STATE,
        "p": elements.C0,
        "sigma": elements.PRESSURE,
        "lambda": elements.MULTIPLIER,
        "mu": elements.PRESSURE,
    }
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        momentum = inner(x.z + x.p_t - grad(x.sigma), test.lam) - self.a(test.lam, x.p)
        return [Integral(momentum + test.mu * div(x.p))]


STATEMENTS: tuple[type[Statement], ...] = (
    StokesPrimal,
    StokesSolenoidalC1,
    StokesMultiplierC1,
    StokesMixedC1,
    StokesSolenoidalC0,
    StokesMixedC0,
)
