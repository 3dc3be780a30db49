"""Loads that are integrated with NumPy agree with those of Firedrake's kernels."""

import firedrake as fd
import numpy as np
import pytest
from helpers import curved_disk, marked

from fdctrl.numerics.fem.formulas import as_formula
from fdctrl.numerics.fem.gradients import Gradient
from fdctrl.numerics.fem.loads import data_load
from fdctrl.numerics.fem.many_loads import data_loads, wall_loads

MESHES = {
    "intervals": lambda: fd.UnitIntervalMesh(7),
    "curved triangles": lambda: curved_disk(1),
    "quadrilaterals": lambda: fd.UnitSquareMesh(3, 2, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 1, 1),
}


@pytest.mark.parametrize("name", marked(MESHES, list(MESHES)[1:], ["curved triangles"]))
def test_they_agree_with_the_kernels_in_the_cells_and_on_the_walls(name):
    mesh = MESHES[name]()
    x = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    field = fd.Function(space).interpolate(x * x[0])
    offset = x - fd.Constant([0.4] * len(x))
    bump = fd.max_value(1 - fd.dot(offset, offset) / 0.3, 0) ** 2
    smooth = fd.grad(bump) + fd.exp(-fd.inner(x, field)) * fd.atan2(x[0], 2) * offset
    jumping = fd.conditional(fd.dot(offset, offset) < 0.2, field, 0 * field)
    found = data_loads([smooth, jumping], space, 2)
    for row, data in zip(found, (smooth, jumping), strict=True):
        expected = data_load(as_formula(data).expression, space, 2).dat.data_ro.ravel()
        assert row == pytest.approx(expected, abs=1e-11)

    pressure = fd.cos(x[0]) * fd.FacetNormal(mesh) + field
    form = fd.inner(pressure, fd.TestFunction(space)) * fd.ds(1, degree=6)
    expected = fd.assemble(form).dat.data_ro.ravel()
    assert wall_loads([pressure], space, (1,), 6)[0] == pytest.approx(expected, abs=1e-12)


def test_data_that_are_no_formula_go_to_a_kernel():
    mesh = fd.UnitIntervalMesh(5)
    (x,) = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 2)
    slope = fd.Function(space).interpolate(x**2).dx(0)
    assert as_formula(slope) is None
    assert np.subtract(*data_loads([slope, 2 * x], space, 2)) == pytest.approx(0, abs=1e-14)
    assert wall_loads([slope], space, (2,), 2).sum() == pytest.approx(2)


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["triangles", "quadrilaterals", "tetrahedra"])
def test_a_strip_on_a_wall_has_its_true_moments_wherever_it_ends(name):
    if name == "tetrahedra":
        mesh = fd.UnitCubeMesh(3, 2, 2)
    else:
        mesh = fd.UnitSquareMesh(5, 2, quadrilateral=name == "quadrilaterals")
    x = fd.SpatialCoordinate(mesh)[0]
    space = fd.FunctionSpace(mesh, "CG", 2)
    strip = fd.conditional(abs(x - 0.437) < 0.15, -fd.FacetNormal(mesh)[1], 0)
    (load,) = wall_loads([strip], space, (3,), 6)
    moment = mesh.comm.allreduce(load @ fd.Function(space).interpolate(x).dat.data_ro)
    assert moment == pytest.approx(0.437 * 0.3, rel=1e-5)


@pytest.mark.two_ranks
def test_the_gradient_of_a_load_on_a_wall_follows_the_same_jump():
    mesh = fd.UnitSquareMesh(5, 2)
    x = fd.SpatialCoordinate(mesh)[0]
    height = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=3.0)
    one = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).assign(1.0)
    gradient = Gradient([height])
    gradient.add_wall_load(fd.conditional(x < 0.437, height**2, 0), one, (3,), 6)
    assert mesh.comm.allreduce(gradient.sums[height, 0].sum()) == pytest.approx(6 * 0.437)
