"""Control regions of every kind."""

import firedrake as fd
import numpy as np
import pytest
from helpers import rod, solve

import fdctrl
from fdctrl.numerics.fem.sampling import cell_volumes
from fdctrl.numerics.support.parallel import total
from fdctrl.problem.control_problem import frozen
from fdctrl.problem.regions import WholeCells

pytestmark = pytest.mark.two_ranks


def area(problem):
    cells = WholeCells(problem.mesh, frozen(problem).place.indicator, problem.time).at(0)
    return total(problem.mesh.comm, cell_volumes(problem.mesh)[cells])


@pytest.mark.slow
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
    regions += [[3, fdctrl.Box((0.35, 0.6))]]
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


def test_a_list_of_regions_is_their_union():
    """The first two boxes touch in the middle of a cell, and the ball overlaps the third."""
    boxes = [fdctrl.Box(ends) for ends in ((0, 0.125), (0.125, 0.25), (0.5, 0.75))]
    assert area(rod(region=[*boxes, fdctrl.Ball(0.75, 0.1)])) == pytest.approx(0.25 + 0.35)


def test_losing_much_of_the_region_is_reported():
    with pytest.warns(UserWarning, match="of the control region is lost"):
        rod(5, region=fdctrl.Box((0.25, 0.75)))
