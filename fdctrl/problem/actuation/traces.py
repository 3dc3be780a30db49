"""The wall values that a control may set."""

import numpy as np
from firedrake.petsc import PETSc

from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.algebra.sparse_solver import Method, SparseSolver
from fdctrl.problem.state_space import StateSpace


class Traces:
    """Values at the controlled nodes of `states`, with the inner product `mass` on that boundary.

    If a flow has no outlet, values with a net flux admit no solution, so that flux is removed.
    """

    def __init__(self, states: StateSpace, mass: PETSc.Mat) -> None:
        self._acts = states.on_control
        self._comm = states.mesh.comm
        self.mass = mass
        elsewhere = np.flatnonzero(~self._acts)
        method: Method = "cg" if states.mesh.topological_dimension == 3 else "petsc"
        self._solver = SparseSolver(mass.copy(), elsewhere, method, symmetric=True)
        self._flux = self._normal = np.empty((0, states.size))
        if states.pressure_is_free and states.control_has_flux:
            self._flux = (states.flux * self._acts)[np.newaxis]
            self._normal = self._solver.solve(self._flux)
            self._normal /= dots(self._comm, self._normal, self._flux)

    def representing(self, loads: np.ndarray) -> np.ndarray:
        """Return the admissible values that represent these loads in the inner product."""
        return self.admissible(self._solver.solve(loads * self._acts))

    def admissible(self, values: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return the nearest values that the control may set, or apply that map's transpose."""
        left, right = (self._normal, self._flux) if transposed else (self._flux, self._normal)
        return values * self._acts - dots(self._comm, values, left) @ right
