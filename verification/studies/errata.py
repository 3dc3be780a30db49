"""Computations behind the places where fdctrl does not follow the paper."""

from collections.abc import Iterator
from pathlib import Path

import firedrake as fd
import numpy as np
import scipy.linalg

import fdctrl
from verification.cases.flows import vortex
from verification.cases.heat import CASES
from verification.tools.tables import write_table


def _state_formula() -> Iterator[tuple[str, str]]:
    """With z = L*p the scaled state is ρ⁻¹z, and the deviation ρ⁻²z. Which starts at y0?"""
    solution = CASES["heat1d"].solve(40)
    x, _ = fd.SpatialCoordinate(solution.scaled_state.function_space().mesh())
    for name, y in (("ρ⁻¹z", solution.scaled_state), ("ρ⁻²z", solution.spacetime_deviation)):
        error = fd.assemble(2 * (y - fd.sin(fd.pi * x)) ** 2 * fd.ds_b(degree=8)) ** 0.5
        yield f"`heat1d`: relative distance of {name} from y0, at t = 0", f"{error:.1e}"


def _own_norm() -> Iterator[tuple[str, str]]:
    """Show that the method's own state all but vanishes even on a mesh that is far too coarse."""
    solution = CASES["heat1d_slow"].solve(5)
    time = 0.85
    report = fdctrl.verify(solution)
    replayed = np.interp(time, report.times, report.controlled_curve)
    own = fd.norm(solution.state(time))
    yield f"`heat1d_slow`, 5 cells: the method's own ‖y‖ at t = {time}", f"{own:.0e}"
    yield "the same, replayed", f"{replayed:.0e}"


def _outlet() -> Iterator[tuple[str, str]]:
    """Measure the Poiseuille flow's printed perturbation, at the outlet and near the inlet."""
    mesh = fd.RectangleMesh(50, 10, 5, 1)
    square = fd.inner(0.1 * vortex(mesh), 0.1 * vortex(mesh))
    x = fd.SpatialCoordinate(mesh)[0]
    forms = {
        "x₁ = 5": square * fd.ds(2, degree=10),
        "x₁ < 1": fd.conditional(x < 1, square, 0) * fd.dx(degree=10),
    }
    for place, form in forms.items():
        size = fd.assemble(form) ** 0.5
        yield f"Poiseuille: root mean square of 0.1 curl ψ on {place}", f"{size:.2g}"


def _inf_sup(cells: int, pressure_degree: int) -> np.ndarray:
    """Return the singular values of the divergence, from H¹₀ to L², in increasing order."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=fd.COMM_SELF)
    velocities = fd.VectorFunctionSpace(mesh, "CG", 2)
    pressures = fd.FunctionSpace(mesh, "CG", pressure_degree)
    y = fd.TrialFunction(velocities)
    w = fd.TestFunction(velocities)
    q = fd.TrialFunction(pressures)
    r = fd.TestFunction(pressures)
    stiffness, divergence, mass = (
        fd.assemble(integrand * fd.dx, mat_type="aij").petscmat[:, :]
        for integrand in (fd.inner(fd.grad(y), fd.grad(w)), fd.div(y) * r, q * r)
    )
    walls = fd.DirichletBC(velocities, 0, "on_boundary").nodes
    inside = ~np.isin(np.arange(velocities.dim()) // 2, walls)
    stiffness = stiffness[inside][:, inside]
    divergence = divergence[:, inside]
    schur = divergence @ np.linalg.solve(stiffness, divergence.T)
    return np.sqrt(abs(scipy.linalg.eigvalsh(schur, mass)))


def _pressure_spaces() -> Iterator[tuple[str, str]]:
    for degree in (1, 2):
        spectra = [_inf_sup(cells, degree) for cells in (4, 8, 16)]
        spurious = ", ".join(str(np.sum(values < 1e-6) - 1) for values in spectra)
        least = ", ".join(f"{values[values >= 1e-6].min():.3f}" for values in spectra)
        yield f"P2–P{degree} on 4², 8², 16² cells: spurious pressures", spurious
        yield "the same: inf-sup constant without them", least


def run(output: Path) -> None:
    checks = _state_formula, _own_norm, _outlet, _pressure_spaces
    rows = ({"quantity": name, "value": value} for check in checks for name, value in check())
    write_table(output / "errata.md", rows)
