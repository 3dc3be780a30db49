"""De Vahl Davis's benchmark: air in a square cavity, between a hot and a cold side."""

import firedrake as fd
import numpy as np

import fdctrl

PRANDTL = 0.71
# The benchmark's mean Nusselt numbers, by Rayleigh number.
NUSSELT = {1e3: 1.118, 1e4: 2.243, 1e5: 4.519}


def nusselt_number(rayleigh: float, cells: int) -> float:
    """Return the steady flow's mean heat flux across the cavity, relative to pure conduction."""
    mesh = fd.UnitSquareMesh(cells, cells)
    vertices = mesh.coordinates.dat.data
    vertices[:] = (1 - np.cos(np.pi * vertices)) / 2  # Graded towards the boundary layers.
    x, _ = fd.SpatialCoordinate(mesh)
    problem = fdctrl.ControlProblem(
        fdctrl.Boussinesq(viscosity=PRANDTL, diffusivity=1, buoyancy=PRANDTL * rayleigh),
        mesh,
        target=fdctrl.SteadyState((0, 0, 1 - x)),
        dirichlet={"temperature": (1, 2)},
        initial=lambda steady: steady,
        region=fdctrl.Box((0, 1), (0, 1)),
        final_time=1,
    )
    u, _, temperature = problem.target_at(0)
    return float(fd.assemble((u * temperature - temperature.dx(0)) * fd.dx))
