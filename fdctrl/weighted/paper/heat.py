"""The paper's four formulations for the heat equation. `statement.py` gives the notation."""

from ufl import grad, inner

from fdctrl.weighted.paper import elements
from fdctrl.weighted.paper.statement import Integral, Statement, Symbols


class HeatPrimal(Statement):
    """The primal form, of fourth order in space.

    α = ∬ ρ⁻² L*p L*p' + ∬_ω ρ0⁻² p p'
    """

    name = "primal"
    equations = ("Heat",)
    spaces = {"p": elements.C1}
    alpha = Statement.cost


class HeatMixedC1(Statement):
    """The first mixed form, in which z = L*p is an unknown.

    α = ∬ ρ⁻² z z' + ∬_ω ρ0⁻² p p',   β = ∬ (z − L*p) λ
    """

    name = "mixed-c1"
    equations = ("Heat",)
    spaces = {"z": elements.L2, "p": elements.C1, "lambda": elements.L2}
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral((x.z - self.adjoint_residual(x)) * test.lam)]


class HeatMixedC0(Statement):
    """The second mixed form, integrated by parts in space.

    α = ∬ ρ⁻² z z' + ∬_ω ρ0⁻² p p',   β = ∬ (z + p_t − G p) λ − ν ∇p·∇λ
    """

    name = "mixed-c0"
    equations = ("Heat",)
    spaces = {"z": elements.STATE, "p": elements.C0, "lambda": elements.MULTIPLIER}
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        return [Integral((x.z + x.p_t) * test.lam - self.a(test.lam, x.p))]


class HeatRescaled(Statement):
    """The second mixed form in ẑ = z/ρ, p̂ = p/ρ0 and λ̂ = ρ λ. The paper computes this one.

    α = ∬ ẑ ẑ' + ∬_ω p̂ p̂',  and with φ = χ/τ

        β = ∬ ẑ λ̂ + τ^{3/2} [ (p̂_t + (χ/τ² − 3/(2τ) − G) p̂) λ̂ − ν (∇p̂ + p̂ ∇φ)·(∇λ̂ − λ̂ ∇φ) ].

    The paper integrates ∇φ·∇λ̂ by parts, which requires Δχ. The terminal penalty is kept even
    when T* = T, as p̂(T) would otherwise be almost undetermined outside ω.
    """

    name = "rescaled"
    equations = ("Heat",)
    spaces = {"z": elements.STATE, "p": elements.C0, "lambda": elements.MULTIPLIER}
    scaled = True
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        p = x.p
        lam = test.lam
        grad_p = grad(p)
        grad_lam = grad(lam)
        if self.grad_phi is not None:
            grad_p = grad_p + p * self.grad_phi
            grad_lam = grad_lam - lam * self.grad_phi
        diffusion = self.data["diffusivity"] * inner(grad_p, grad_lam)
        return [
            Integral(x.z * lam),
            Integral((x.p_t - self.data["potential"] * p) * lam - diffusion, tau=1.5),
            Integral(-1.5 * p * lam, tau=0.5),
            Integral(self.chi * p * lam, tau=-0.5),
        ]


STATEMENTS: tuple[type[Statement], ...] = (HeatPrimal, HeatMixedC1, HeatMixedC0, HeatRescaled)
