"""The profile of Carleman weights."""

import firedrake as fd
import numpy as np
import pytest
from helpers import curved_disk, rod, solve

import fdctrl
from fdctrl.numerics.support.parallel import largest, smallest
from fdctrl.problem.control_problem import frozen

pytestmark = pytest.mark.two_ranks


def profile_of(problem, **options):
    """Return χ0, recovered from χ = K1 (exp(K2) − exp(χ0)) with the default K1 = 1 and K2 = 2."""
    chi = fdctrl.CarlemanWeights(**options).exponent(frozen(problem), 2).chi
    return fd.Function(chi.function_space()).interpolate(fd.ln(np.e**2 - chi))


@pytest.mark.parametrize(
    "build, centre",
    [
        (lambda: fd.RectangleMesh(10, 4, 5, 1), None),
        (lambda: fd.RectangleMesh(10, 4, 5, 1, originX=-5, originY=-1), (0.5, 0.25)),
        (lambda: curved_disk(2), None),
        (lambda: curved_disk(2), (0.5, 0.25)),
    ],
)
@pytest.mark.slow
def test_the_carleman_profile_vanishes_on_the_boundary_and_peaks_in_the_region(build, centre):
    mesh = build()
    x, _ = fd.SpatialCoordinate(mesh)
    profile = profile_of(rod(mesh=mesh, region=fd.And(x > 0, x < 2)), centre=centre)
    values = profile.dat.data_ro
    nodes = fd.Function(profile.function_space()).interpolate(x).dat.data_ro
    boundary = fd.DirichletBC(profile.function_space(), 0, "on_boundary").nodes
    on_boundary = np.isin(np.arange(len(values)), boundary)
    assert largest(mesh.comm, abs(values[on_boundary])) < 1e-12
    assert smallest(mesh.comm, values[~on_boundary]) > -1e-12
    assert largest(mesh.comm, values) == pytest.approx(1, abs=1e-2)
    assert largest(mesh.comm, values[(nodes < 0) | (nodes > 2)]) < 0.98


def test_a_users_profile_is_taken():
    problem = rod(40)
    (x,) = fd.SpatialCoordinate(problem.mesh)
    bump = 4 * x * (1 - x) * fd.exp(-((x - 0.5) ** 2))
    given, flat = (solve(problem, weights=fdctrl.CarlemanWeights(profile=p)) for p in (bump, 0))
    # This is the reference cost of the case heat1d_slow.
    assert given.cost == pytest.approx(75071.0, rel=1e-3)
    uniform = solve(problem, weights=fdctrl.UniformWeights(np.e**2 - 1))
    assert flat.cost == pytest.approx(uniform.cost, rel=1e-6)
