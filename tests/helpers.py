"""Small problems that share their compiled kernels."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import fdctrl
from fdctrl.numerics.fem.expressions import discontinuous_space
from verification.cases.flows import swirl

ROOT = Path(__file__).parent.parent
PROBES = [fdctrl.Probe(0.2, name="=left"), fdctrl.Probe(0.6, name="$right")]
# Open MPI 4 and 5 otherwise refuse root, and a machine whose two cores are hardware threads.
PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # The other tests share the cores.
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def marked(cases, slow=(), two_ranks=()):
    """Return the cases as parameters of a test, with a marker on those that are named for it."""
    markers = (pytest.mark.slow, slow), (pytest.mark.two_ranks, two_ranks)
    assert {*slow, *two_ranks} <= set(cases)
    return [
        pytest.param(case, marks=[marker for marker, chosen in markers if case in chosen])
        for case in cases
    ]


def rod(cells=20, *, mesh=None, equation=None, **changes):
    """Slow diffusion on (0, 1). A change may be a function of x."""
    mesh = fd.UnitIntervalMesh(cells) if mesh is None else mesh
    x = fd.SpatialCoordinate(mesh)[0]
    data = {
        "equation": fdctrl.Heat(0.1, 1.0) if equation is None else equation,
        "initial": lambda x: fd.sin(fd.pi * x),
        "region": fdctrl.Box((0.2, 0.6)),
        "final_time": 1.0,
    } | changes
    data = {k: v(x) if type(v).__name__ == "function" else v for k, v in data.items()}
    return fdctrl.ControlProblem(mesh=mesh, **data)


def plate(cells=10, *, mesh=None, **changes):
    """Slow diffusion in the unit square."""
    mesh = fd.UnitSquareMesh(cells, cells) if mesh is None else mesh
    return rod(mesh=mesh, **{"initial": 1, "region": fdctrl.Box((0.2, 0.6), (0.2, 0.6))} | changes)


def cavity(cells=6, *, mesh=None, equation=None, amplitude=1.0, **changes):
    """A slow flow in the unit square, controlled in two thirds of it."""
    mesh = fd.UnitSquareMesh(cells, cells) if mesh is None else mesh
    data = {
        "initial": fd.Constant(amplitude) * swirl(mesh),
        "region": fdctrl.Box((0, 2 / 3), (0, 1)),
    }
    return rod(mesh=mesh, equation=equation or fdctrl.Stokes(0.05), **data | changes)


def solve(problem, **options):
    return fdctrl.ControlSolver(problem, **options).solve()


@dataclasses.dataclass
class Given:
    """A control that no solver computed."""

    problem: fdctrl.ControlProblem
    control: Callable


def scaled(solution, factor):
    def control(t):
        function = solution.control(t)
        function.dat.data[:] *= factor
        return function

    return Given(solution.problem, control)


def idle(problem):
    zero = fd.Function(discontinuous_space(problem.mesh, 2, problem.initial.ufl_shape))
    return Given(problem, lambda t: zero)


def orders(errors):
    """The orders of convergence of errors whose resolution doubles."""
    return -np.diff(np.log2(np.abs(errors)))


def curved_disk(refinement):
    """A bent disc, with quadratic coordinates that its DMPlex knows nothing of."""
    disk = fd.UnitDiskMesh(refinement)
    x, y = fd.SpatialCoordinate(disk)
    space = fd.VectorFunctionSpace(disk, "CG", 2)
    return fd.Mesh(fd.Function(space).interpolate(fd.as_vector([x + 0.2 * y**2, y])))


def heated_rod(mesh=None, potential=-2.0, heaters=(0.3, 0.7), diffusivity=0.1, **changes):
    """The problem of `sine_series.small_rod`."""
    mesh = mesh or fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    bumps = [fd.max_value(1 - (x - fd.Constant(centre)) ** 2 / 0.01, 0) for centre in heaters]
    data = {"initial": 1 + x, "region": fdctrl.Actuators(*bumps)}
    return rod(mesh=mesh, **{"equation": fdctrl.Heat(diffusivity, potential)} | data | changes)
