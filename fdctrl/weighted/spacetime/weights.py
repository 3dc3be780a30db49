"""The weights ρ = exp(χ(x)/τ) and ρ0 = τ^{3/2} ρ/√t0, where τ = T − t and t0 is a unit of time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import Data, as_scalar
from fdctrl.numerics.fem.sampling import domain_length
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.numerics.support.arguments import finite_number, positive_number, truth_value
from fdctrl.numerics.support.parallel import largest, smallest
from fdctrl.problem.data_checks import check_data
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.regions import components
from fdctrl.weighted.spacetime.profiles import default_profile

# The default stop is where the smallest weight has grown by this factor.
_GROWTH_AT_STOP = 1e16
# The next three limits on the exponent χ/τ keep clear of e^709, where double precision overflows.
# At t = 0 the limit is low because the cost is proportional to ρ(0)².
_LARGEST_EXPONENT_AT_START = 250
# At the stop, a formulation in the scaled unknowns needs only ρ itself.
_LARGEST_EXPONENT_AT_STOP = 700
# A formulation in the unscaled unknowns needs ρ² at the stop.
_LARGEST_UNSCALED_EXPONENT = 300


class Units(NamedTuple):
    """The unit of time t0 and the unit of length L in the cost. In the paper's cost both are 1.

    With τ = T − t and ρ0 = τ^{3/2} ρ/√t0, every term of this cost has the same dimension:

        2 J = ∬ ρ²|u|² + ∬_ω ρ0²|v|² + ∫ ρ0²|u(T*)|²/t0.

    For a control on a part Γ of the boundary, the second term is L ∬_Γ (τ/t0)³ ρ²|v|².
    """

    time: float = 1.0
    length: float = 1.0

    @classmethod
    def natural(cls, problem: FrozenProblem) -> Self:
        """Return the units of unit-free weights: T, and the side of a cube as large as Ω."""
        return cls(problem.final_time, domain_length(problem.mesh))

    def weight_ratio(self, tau: np.ndarray | float) -> np.ndarray:
        """Return the ratio of the two weights, ρ0/ρ = τ^{3/2}/√t0."""
        return tau * np.sqrt(tau / self.time)

    @property
    def speed(self) -> float:
        """L/t0, the factor that gives a flow's constraint the dimension of the other terms."""
        return self.length / self.time

    @property
    def boundary_factor(self) -> float:
        """L/t0³, the factor of ∬_Γ τ³ ρ²|v|²."""
        return self.length / self.time**3


@dataclass(frozen=True, eq=False)
class Exponent:
    """The function χ in the weight ρ = exp(χ/τ), for one problem.

    Attributes:
        chi: χ, on the user's mesh.
        least: the minimum of χ over the domain.
        greatest: the maximum of χ over the domain.
        units: the units of time and length in the cost.
    """

    chi: Expr
    least: float
    greatest: float
    units: Units

    def stop(self, final_time: float, growth: float | None = None) -> float:
        """Return the time at which the smallest weight has grown by `growth`, by default 1e16."""
        e_folds = math.log(growth or _GROWTH_AT_STOP)
        # This solves χ/(T − t) − χ/T = e_folds for t.
        return final_time - 1 / (1 / final_time + e_folds / self.least)

    def check_range(self, final_time: float, stop: float, *, scaled: bool = True) -> None:
        """Raise ValueError if the cost or ρ (ρ², if not `scaled`) would overflow a double."""
        if not self.greatest / final_time <= _LARGEST_EXPONENT_AT_START:
            raise ValueError(
                f"the weights would overflow: ρ(0) reaches exp({self.greatest / final_time:.3g}). "
                f"χ must scale with T = {final_time:g}: lower chi, or K1 and K2"
            )
        largest_exponent = _LARGEST_EXPONENT_AT_STOP if scaled else _LARGEST_UNSCALED_EXPONENT
        if not self.greatest <= largest_exponent * (final_time - stop):
            latest = final_time - self.greatest / largest_exponent
            raise ValueError(
                f"the weights would overflow before the stop at t = {stop:.6g}: "
                f"pass a stop below {latest:.6g}, or lower the weights"
            )


@dataclass(frozen=True)
class UniformWeights:
    """Weights ρ = exp(χ/(T − t)) with a constant χ > 0. A smaller χ gives a smaller, later control.

    Args:
        chi: χ, which is a time and should be of the order of T.
        unit_free: whether the cost measures time in units of T, and length in units of the domain's
            size. The control is then the same in any units. The default is the paper's cost, whose
            control depends on the units.

    Raises:
        TypeError, ValueError: if `chi` is not a positive number, or `unit_free` is not a bool.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> gentle, hard = (
        ...     fdctrl.ControlSolver(problem, weights=fdctrl.UniformWeights(chi)).solve()
        ...     for chi in (1, 4)
        ... )
        >>> gentle.control_norm < hard.control_norm
        True
    """

    chi: float
    unit_free: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "chi", positive_number("chi", self.chi))
        truth_value("unit_free", self.unit_free)

    def exponent(self, problem: FrozenProblem, degree: int) -> Exponent:
        """Return χ, with its range and the units of the cost."""
        units = Units.natural(problem) if self.unit_free else Units()
        return Exponent(Parameter(self.chi), self.chi, self.chi, units)


@dataclass(frozen=True, eq=False)
class CarlemanWeights:
    """The paper's weights ρ = exp(χ(x)/(T − t)), with χ = K1 (exp(K2) − exp(χ0)).

    The profile χ0 is zero on the boundary, and has its peak of 1 in the control region.

    Args:
        centre: the point where χ0 peaks; by default the middle of the region.
        K1: the scale of χ, which should be of the order of T.
        K2: a number greater than the peak of χ0, so that χ is positive.
        profile: your own χ0, instead of `centre`. By default χ0 is the paper's bump if the domain
            is a box, and otherwise solves a Poisson problem with its source in the region.
        unit_free: as for `UniformWeights`. The bump's width then follows the domain's size too.

    Raises:
        TypeError, ValueError: if an argument is invalid, or both `centre` and `profile` are given.

    Examples:
        >>> heat, mesh, region = fdctrl.Heat(0.1), UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(heat, mesh, initial=1, region=region, final_time=1)
        >>> weights = fdctrl.CarlemanWeights(centre=0.5)
        >>> solution = fdctrl.ControlSolver(problem, weights=weights).solve()
        >>> fdctrl.verify(solution).passed
        True
    """

    centre: float | Sequence[float] | None = None
    K1: float = 1.0
    K2: float = 2.0
    profile: Data | None = None
    unit_free: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        truth_value("unit_free", self.unit_free)
        for name in ("K1", "K2"):
            object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        if self.K2 > _LARGEST_EXPONENT_AT_STOP:
            raise ValueError(f"the weights would overflow: exp(K2) does, with K2 = {self.K2:g}")
        if self.centre is not None and self.profile is not None:
            raise ValueError("pass either centre or profile, not both")
        if self.centre is not None:
            centre = tuple(finite_number("centre", c) for c in components(self.centre))
            object.__setattr__(self, "centre", centre)
        if self.profile is not None:
            object.__setattr__(self, "profile", as_scalar("profile", self.profile))

    def exponent(self, problem: FrozenProblem, degree: int) -> Exponent:
        """Return χ on the mesh. Raises ValueError if χ ≤ 0, or `centre` is outside the domain."""
        mesh = problem.mesh
        units = Units.natural(problem) if self.unit_free else Units()
        if self.profile is None:
            centre = None if self.centre is None else np.array(self.centre)
            profile = default_profile(problem, centre, degree + 2, units.length)
        else:
            profile = self.profile
            check_data("profile", profile, mesh, problem.time, np.zeros(1))
        # As a continuous field, every profile has a gradient and shares one compiled kernel.
        chi = fd.Function(fd.FunctionSpace(mesh, "Lagrange", degree + 2), name="chi")
        values = chi.interpolate(profile).dat.data
        peak = largest(mesh.comm, values)
        if self.profile is None:
            peak = max(peak, 1.0)  # The default profile's peak of 1 may lie between the nodes.
        if not peak < self.K2:
            raise ValueError(
                f"χ must be positive: K2 = {self.K2:g} must exceed the profile's peak, {peak:g}"
            )
        values[:] = self.K1 * (math.exp(self.K2) - np.exp(values))
        return Exponent(chi, smallest(mesh.comm, values), largest(mesh.comm, values), units)
