"""The units of time and length in which the weighted cost is written."""

from typing import NamedTuple, Self

import numpy as np

from fdctrl.parallel import total
from fdctrl.problem import ControlProblem
from fdctrl.sampling import cell_volumes


class Units(NamedTuple):
    """A time t0 and a length L. The paper's cost takes the user's own units, so both are 1.

    With τ = T − t and ρ0 = τ^{3/2} ρ/√t0, every term of this cost has the same dimension:

        2 J = ∬ ρ²|u|² + ∬_ω ρ0²|v|² + ∫ ρ0²|u(T*)|²/t0.

    For a control on a part Γ of the boundary, the second term is L ∬_Γ (τ/t0)³ ρ²|v|².
    """

    time: float = 1.0
    length: float = 1.0

    @classmethod
    def natural(cls, problem: ControlProblem) -> Self:
        """The final time, and the side of a cube that has the domain's volume."""
        mesh = problem.mesh
        volume = total(mesh.comm, cell_volumes(mesh))
        return cls(problem.final_time, volume ** (1 / mesh.geometric_dimension))

    def weight_ratio(self, tau: np.ndarray | float) -> np.ndarray:
        """ρ0/ρ = τ^{3/2}/√t0"""
        return tau * np.sqrt(tau / self.time)

    @property
    def boundary_factor(self) -> float:
        """L/t0³, the factor of ∬_Γ τ³ ρ²|v|²."""
        return self.length / self.time**3
