"""The wall values that a control may set."""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.algebra.sparse_solver import Method, SparseSolver
from fdctrl.problem.state_space import StateSpace


class Traces:
    """The values at the controlled boundary nodes of `states`, with the inner product `mass`.

    A flow without an outlet has no solution for wall values with a net flux. For such a flow, only
    the values with zero net flux are admissible.
    """

    def __init__(self, states: StateSpace, mass: PETSc.Mat) -> None:
        self._acts = states.on_control
        self._comm = states.mesh.comm
        self.mass = mass
        elsewhere = np.flatnonzero(~self._acts)
        method: Method = "cg" if states.mesh.topological_dimension == 3 else "petsc"
        self._solver = SparseSolver(mass.copy(), elsewhere, method, symmetric=True)
        # If the net flux must vanish, `_flux` has one row, which measures it. `_normal` is then
        # that row's Riesz representative, scaled to a net flux of 1. Otherwise both have no row.
        self._flux = np.empty((0, states.size))
        self._normal = np.empty((0, states.size))
        if states.pressure_is_free and states.control_has_flux:
            self._flux = (states.flux * self._acts)[np.newaxis]
            self._normal = self._solver.solve(self._flux)
            self._normal /= dots(self._comm, self._normal, self._flux)

    def representing(self, loads: np.ndarray) -> np.ndarray:
        """Return the admissible values that represent these loads in the inner product."""
        return self.admissible(self._solver.solve(loads * self._acts))

    def admissible(self, values: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return the orthogonal projection onto the admissible values, or apply its transpose."""
        left, right = (self._normal, self._flux) if transposed else (self._flux, self._normal)
        return values * self._acts - dots(self._comm, values, left) @ right
