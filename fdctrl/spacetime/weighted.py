"""The cylinder of one problem, with its weights, control region and quadrature."""

import math

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from fdctrl.parallel import anywhere
from fdctrl.parameter import Parameter
from fdctrl.problem import ControlProblem
from fdctrl.quadrature import data_measure, operator_degree
from fdctrl.regions import WholeCells
from fdctrl.spacetime.cylinder import Cylinder


class WeightedCylinder(Cylinder):
    """A `Cylinder` that carries τ = T − t, χ and the indicator of ω, layer by layer.

    Attributes:
        active: whether ω holds each [layer, cell].
        d_control: the measure of the control's norm, which may be on the boundary.
        runs: for each layer, how often ω has changed before it.
    """

    def __init__(
        self,
        problem: ControlProblem,
        times: np.ndarray,
        chi: Expr,
        degree: int,
        time_degree: int,
        active: np.ndarray | None = None,
    ) -> None:
        super().__init__(problem.mesh, times)
        self.degree, self.time_degree = degree, time_degree
        self.final_time = problem.final_time
        self.base_chi = chi
        self.chi = self.lift(chi)
        self.grad_chi = None if isinstance(chi, fd.Constant) else self.grad(self.chi)
        self.tau = Parameter(problem.final_time) - self.t
        space_degree = operator_degree(problem.mesh, degree)
        self.dQ = self.dx(space_degree, 2 * time_degree + 3)
        self.d_stop = self.dx_at_stop(space_degree)
        part = problem.model.control_boundary
        self.d_control = self.ds(part, space_degree, 2 * time_degree + 3) if part else self.dQ

        if active is None:
            active = WholeCells(problem.mesh, problem.indicator, problem.time).between(times)
        self.active = active
        if not part and not anywhere(problem.mesh.comm, self.active):
            raise ValueError(
                "the control region is empty: no cell stays inside it for a whole time layer "
                f"before the stop at t = {times[-1]:.6g}. Pass more layers, or a later stop"
            )
        self.region = self.by_layer(self.active.T)
        moves = [anywhere(problem.mesh.comm, c) for c in self.active[1:] != self.active[:-1]]
        self.runs = np.cumsum([0, *moves])

    @property
    def inverse_weight(self) -> Expr:
        """1/ρ"""
        return ufl.exp(-self.chi / self.tau)

    @property
    def weight_ratio(self) -> Expr:
        """ρ0/ρ = τ^{3/2}"""
        return self.tau * ufl.sqrt(self.tau)

    def norm(self, field: Expr, measure: ufl.Measure | None = None) -> float:
        """The L² norm, by default over the cylinder."""
        return math.sqrt(fd.assemble(ufl.inner(field, field) * (measure or self.dQ)))

    def initial_load(self, deviation: Expr, space: WithGeometry, scaled: bool) -> fd.Cofunction:
        """∫ u0 p'(0), for p' in a space on the base mesh. If it is `scaled`, ∫ ρ0(0) u0 p̂'(0)."""
        load, T = fd.Cofunction(space.dual()), Parameter(self.final_time)
        if not isinstance(deviation, ufl.classes.Zero):
            weight = T * ufl.sqrt(T) * ufl.exp(self.base_chi / T) if scaled else 1
            dx = data_measure(self.base, self.degree, deviation)
            fd.assemble(ufl.inner(weight * deviation, fd.TestFunction(space)) * dx, tensor=load)
        return load


def scaled(symbol: Expr, field: Expr, gradient: Expr, slope: Expr | None) -> dict[Expr, Expr]:
    """`symbol` and its gradient, for exp(φ) `field`, with that factor taken out. ∇φ is `slope`."""
    if slope is not None:
        gradient += ufl.outer(field, slope)
    return {symbol: field, ufl.grad(symbol): gradient}
