"""Loads of data that jump or are steep inside cells, against integrals in closed form."""

import firedrake as fd
import numpy as np
import pytest
from helpers import curved_disk

from fdctrl.numerics.fem import cut_cells, loads
from fdctrl.numerics.fem.loads import data_load
from fdctrl.numerics.fem.many_loads import data_loads
from fdctrl.numerics.fem.quadrature import data_measure

pytestmark = pytest.mark.two_ranks


def integral(data, weight, mesh):
    """Return ∫ data·weight as `data_load` computes it, for a `weight` that is a quadratic."""
    space = fd.FunctionSpace(mesh, "CG", 2)
    values = fd.Function(space).interpolate(weight).dat.data_ro
    return mesh.comm.allreduce(data_load(data, space, 2).dat.data_ro @ values)


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: fd.UnitIntervalMesh(5),
        lambda: fd.UnitSquareMesh(5, 5),
        lambda: fd.UnitSquareMesh(5, 5, quadrilateral=True),
        lambda: fd.UnitCubeMesh(2, 2, 2),
    ],
    ids=["intervals", "triangles", "quadrilaterals", "tetrahedra"],
)
@pytest.mark.slow
def test_a_step_along_the_mesh_lines_is_integrated_exactly(make_mesh):
    """One step lies on the cells' edges, and one cuts only the cells at a wall."""
    mesh = make_mesh()
    place = fd.Constant(0.0)
    x = fd.SpatialCoordinate(mesh)[0]
    for value in 0.437, 0.4, 0.001:
        step = fd.conditional(x < place.assign(value), x, 0)
        assert integral(step, x**2, mesh) == pytest.approx(value**4 / 4, rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("length", [1e-9, 1.0, 1e7])
@pytest.mark.slow
def test_a_disc_and_a_box_in_any_unit_and_in_several_batches(length, monkeypatch):
    monkeypatch.setattr(cut_cells, "_LINES_PER_BATCH", 500)
    monkeypatch.setattr(loads, "_MOST_POINTS_LEFT_UNCOLLECTED", 0)
    mesh = fd.SquareMesh(20, 20, length)
    x, y = fd.SpatialCoordinate(mesh) / fd.Constant(length)
    disc = fd.conditional((x - 0.5) ** 2 + (y - 0.47) ** 2 < 0.04, 1, 0)
    box = fd.conditional(fd.And(abs(x - 0.5) < 0.213, abs(y - 0.47) < 0.177), 1, 0)
    moments = [integral(shape, y, mesh) / length**2 for shape in (disc, box)]
    assert moments == pytest.approx([0.47 * np.pi * 0.04, 0.47 * 0.426 * 0.354], rel=1e-5)


def test_a_batch_is_bounded_over_all_ranks(monkeypatch):
    """Every cell is cut, so each rank has its share of each batch."""
    mesh = fd.UnitSquareMesh(40, 1)
    cells = cut_cells.CutCells(mesh, [fd.SpatialCoordinate(mesh)[1] - 0.437], 2)
    monkeypatch.setattr(cut_cells, "_LINES_PER_BATCH", 8 * len(cells._across[1]))
    assert len(list(cells.batches())) == 80 / 8


@pytest.mark.slow
def test_a_jump_that_is_given_by_a_function_on_curved_cells():
    """The bent disc is the image of a polygon under a map that keeps y and the area."""
    mesh = curved_disk(2)
    polygon = fd.UnitDiskMesh(2)
    areas = []
    for domain in mesh, polygon:
        y = fd.SpatialCoordinate(domain)[1]
        height = fd.Function(fd.FunctionSpace(domain, "CG", 2)).interpolate(y)
        areas.append(integral(fd.conditional(height < 0.137, 1, 0), y, domain))
    assert areas[0] == pytest.approx(areas[1], rel=1e-5)
    assert areas[0] == pytest.approx(-2 / 3 * (1 - 0.137**2) ** 1.5, rel=2e-2)


def test_a_band_that_is_thinner_than_a_cell_is_integrated_exactly():
    """With its kink at a third of a cell, |x − c| agrees with a cubic on the sample points."""
    mesh = fd.UnitSquareMesh(10, 10)
    x = fd.SpatialCoordinate(mesh)[0]
    centre = fd.Constant(0.0)
    band = fd.conditional(abs(x - centre) < 0.015, 1, 0)
    for value in 0.45, 0.4333, 0.4625:
        centre.assign(value)
        assert integral(band, x, mesh) == pytest.approx(value * 0.03, rel=1e-4)


def test_a_rough_level_function_falls_back_on_the_fixed_rule():
    """No polynomial follows |x − 0.45| across this band, and this formula hides its kink."""
    mesh = fd.UnitSquareMesh(10, 10)
    x = fd.SpatialCoordinate(mesh)[0]
    band = fd.conditional(fd.sqrt((x - 0.45) ** 2) < 0.01, 1, 0)
    assert not cut_cells.CutCells(mesh, cut_cells.comparisons(band), 10).mask.any()
    assert integral(band, x, mesh) == pytest.approx(0.45 * 0.02, rel=0.2)


def test_a_gaussian_that_is_narrower_than_a_cell_has_its_true_integral():
    mesh = fd.UnitSquareMesh(10, 10)
    x, y = fd.SpatialCoordinate(mesh)
    spot = fd.exp(-((x - 0.437) ** 2 + (y - 0.562) ** 2) / 0.01**2)
    by_numpy = data_loads([spot], fd.FunctionSpace(mesh, "DG", 2), 2).sum()
    found = integral(spot, 1, mesh), mesh.comm.allreduce(by_numpy)
    assert found == pytest.approx([np.pi * 0.01**2] * 2, rel=1e-6)


def test_the_fixed_rule_has_other_points_for_a_higher_degree():
    """A replay that only raises the degree must not share the solver's quadrature error."""
    mesh = fd.UnitSquareMesh(5, 5)
    step = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.437, 1, 0)
    areas = [fd.assemble(step * data_measure(mesh, degree, step)) for degree in (2, 3)]
    assert 1e-5 < abs(areas[0] - areas[1]) < 1e-2
