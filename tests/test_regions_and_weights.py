import firedrake as fd
import numpy as np
import pytest
from helpers import curved_disk, rod, solve

import fdctrl
from fdctrl.parallel import largest, smallest, total
from fdctrl.regions import WholeCells
from fdctrl.sampling import cell_volumes

pytestmark = pytest.mark.two_ranks


def area(problem):
    cells = WholeCells(problem.mesh, problem.indicator, problem.time).at(0)
    return total(problem.mesh.comm, cell_volumes(problem.mesh)[cells])


def test_every_kind_of_region_gives_the_same_control():
    plain = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(plain)
    halves = [
        fd.Function(fd.FunctionSpace(plain, "DG", 0)).interpolate(
            fd.conditional(abs(x - centre) < 0.1, 1, 0)
        )
        for centre in (0.3, 0.5)
    ]
    mesh = fd.RelabeledMesh(plain, halves, [3, 7])
    (x,) = fd.SpatialCoordinate(mesh)
    condition = fd.And(x > 0.2, x < 0.6)
    indicator = fd.conditional(condition, 1, 0)
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(indicator)
    regions = [fdctrl.Box((0.2, 0.6)), fdctrl.Ball(0.4, 0.2), (3, 7), condition, indicator, field]
    costs = [solve(rod(mesh=mesh, region=region)).cost for region in regions]
    assert costs == pytest.approx([costs[0]] * len(regions))
    assert area(rod(mesh=mesh, region=7)) == pytest.approx(0.2)
    with pytest.raises(ValueError, match=r"empty at the cell marker 4.*\[3, 7\]"):
        rod(mesh=mesh, region=(3, 4))


def test_a_region_that_cuts_cells_keeps_the_whole_ones():
    problem = rod(40, region=fdctrl.Box((0.19, 0.61)))
    assert area(problem) == pytest.approx(0.4)
    disc = rod(mesh=fd.UnitSquareMesh(40, 40), region=fdctrl.Ball((0.5, 0.4), 0.3))
    assert 0.85 < area(disc) / (np.pi * 0.09) < 1


def test_losing_much_of_the_region_is_reported():
    with pytest.warns(UserWarning, match="of the control region is lost"):
        rod(5, region=fdctrl.Box((0.25, 0.75)))


def profile_of(problem, **options):
    chi = fdctrl.CarlemanWeights(**options).exponent(problem, 2).chi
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
    assert given.cost == pytest.approx(75071.0, rel=1e-3)  # The reference of heat1d_slow.
    uniform = solve(problem, weights=fdctrl.UniformWeights(np.e**2 - 1))
    assert flat.cost == pytest.approx(uniform.cost, rel=1e-6)
