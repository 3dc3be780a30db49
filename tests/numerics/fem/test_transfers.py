"""Moving fields to the cylinder and back, and to a finer mesh, loses nothing."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.mg.utils import get_level
from helpers import curved_disk

from fdctrl.numerics.fem.expressions import discontinuous_space
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.weighted.spacetime.cylinder import Cylinder, continuous_in_time
from fdctrl.weighted.spacetime.fields import CylinderField

pytestmark = pytest.mark.two_ranks

TIMES = np.array([0, 0.01, 0.3, 0.35, 0.9])


def moved_quadrilaterals():
    mesh = fd.UnitSquareMesh(3, 4, quadrilateral=True)
    x, y = mesh.coordinates.dat.data.T
    x += 0.3 * x * y**2
    return mesh


MESHES = {
    "intervals": lambda: fd.IntervalMesh(7, -1, 2),
    "curved triangles": lambda: curved_disk(1),
    "moved quadrilaterals": moved_quadrilaterals,
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 1, 2),
}


@pytest.fixture(scope="module", params=MESHES)
def mesh(request):
    return MESHES[request.param]()


def noise(space):
    return fd.RandomGenerator(fd.PCG64(seed=1)).uniform(space, 0.0, 1.0)


def test_lifting_and_slicing_are_exact(mesh):
    space = fd.FunctionSpace(mesh, "CG", 3)
    function = noise(space)
    x = fd.SpatialCoordinate(mesh)
    cylinder = Cylinder(mesh, TIMES)
    field = fd.Function(cylinder.space(space.ufl_element(), continuous_in_time(3)))
    field.interpolate(cylinder.lift(function) * cylinder.t**3 + cylinder.lift(x[0]))
    slices = CylinderField.of(cylinder, field).at
    for time in (0, 0.2, 0.35, 0.9):
        expected = fd.Function(space).interpolate(function * fd.Constant(time**3) + x[0])
        assert np.allclose(slices(time), expected.dat.data_ro, rtol=0, atol=1e-12)


def test_lifted_gradients_are_in_space_alone():
    mesh = fd.UnitSquareMesh(3, 3)
    velocity = noise(fd.VectorFunctionSpace(mesh, "CG", 2))
    t = fd.Constant(1.0)
    x = fd.SpatialCoordinate(mesh)
    integrand = fd.div(t * x[0] * velocity) ** 2 + t**2 * fd.grad(velocity)[0, 1]
    cylinder = Cylinder(mesh, TIMES)
    lifted = fd.assemble(cylinder.lift(integrand, {t: cylinder.t}) * fd.dx(degree=(4, 2)))
    assert lifted == pytest.approx(fd.assemble(integrand * fd.dx) * 0.9**3 / 3)


@pytest.mark.parametrize("levels", [1, 2])
def test_refinement_keeps_the_domain_and_its_fields(mesh, levels):
    def moment(function):
        domain = function.function_space().mesh()
        weight = 1 + fd.SpatialCoordinate(domain)[0] ** 2
        return fd.assemble(weight * function**2 * fd.dx(degree=10))

    function = noise(discontinuous_space(mesh, 2))
    refinement = Refinement(mesh, levels)
    children = 2 ** (levels * mesh.topological_dimension)
    assert refinement.fine.cell_set.size == children * mesh.cell_set.size
    assert moment(refinement.function(function)) == pytest.approx(moment(function), rel=1e-12)


def test_refinement_leaves_a_mesh_in_its_hierarchy():
    hierarchy = fd.MeshHierarchy(fd.UnitIntervalMesh(4), 1)
    alone = fd.UnitIntervalMesh(4)
    for mesh in (hierarchy[1], alone):
        Refinement(mesh, 1)
    assert get_level(hierarchy[1]) == (hierarchy, 1)
    assert get_level(alone) == (None, None)
