"""Heat: the second mixed form in ẑ = z/ρ, p̂ = p/ρ0 and λ̂ = ρ λ. The paper computes this one."""

from ufl import grad, inner

from fdctrl.equations import Heat
from fdctrl.formulations.paper import spaces
from fdctrl.formulations.paper.statement import Integral, Statement, Symbols


class HeatRescaled(Statement):
    """α = ∬ ẑ ẑ' + ∬_ω p̂ p̂',  and with φ = χ/τ

        β = ∬ ẑ λ̂ + τ^{3/2} [ (p̂_t + (χ/τ² − 3/(2τ) − G) p̂) λ̂ − ν (∇p̂ + p̂ ∇φ)·(∇λ̂ − λ̂ ∇φ) ].

    The paper integrates ∇φ·∇λ̂ by parts, which asks for Δχ. The cost's term at the stop stays
    when that is T, as p̂(T) would otherwise be all but undetermined outside ω.
    """

    name = "rescaled"
    equations = (Heat,)
    spaces = {"z": spaces.STATE, "p": spaces.C0, "lambda": spaces.MULTIPLIER}
    scaled = True
    alpha = Statement.cost

    def beta(self, x: Symbols, test: Symbols) -> list[Integral]:
        p, lam, data = x.p, test.lam, self.data
        grad_p, grad_lam = grad(p), grad(lam)
        if self.grad_phi is not None:
            grad_p, grad_lam = grad_p + p * self.grad_phi, grad_lam - lam * self.grad_phi
        diffusion = data["diffusivity"] * inner(grad_p, grad_lam)
        return [
            Integral(x.z * lam),
            Integral((x.p_t - data["potential"] * p) * lam - diffusion, tau=1.5),
            Integral(-1.5 * p * lam, tau=0.5),
            Integral(self.chi * p * lam, tau=-0.5),
        ]
