"""Slices of three-dimensional fields, checked against fields and outlines that are known."""

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, rod
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import fdctrl


def showing(field, mesh, region, equation=None):
    """Return a result whose control is `field` at all times, without solving anything."""
    space = fd.VectorFunctionSpace if field.ufl_shape else fd.FunctionSpace
    control = fd.Function(space(mesh, "DG", 2)).interpolate(field)
    zero = fd.Constant(np.zeros(field.ufl_shape))
    problem = fdctrl.ControlProblem(
        equation or fdctrl.Heat(1), mesh, initial=zero, region=region, final_time=1
    )
    return fdctrl.MinimumNormControl(problem, 1.0, 0, np.array([0, 1]), [control], 1.0)


def draw(result, **options):
    return fdctrl.plot_snapshot(result, 0.5, "control", Figure().subplots(), **options)


def colours(axes):
    """Return the drawn triangles' corners, by [coordinate, triangle, corner], and their values."""
    (image,) = (artist for artist in axes.collections if isinstance(artist, TriMesh))
    mesh = image._triangulation
    return np.array([mesh.x, mesh.y])[:, mesh.triangles], image.get_array()[mesh.triangles]


def area(corners):
    (a, b), (c, d) = np.diff(corners).transpose(0, 2, 1)
    return abs(a * d - b * c).sum() / 2


def outlines(axes):
    """Return the drawn lengths of the walls, the controlled walls, and the region's border."""
    lines = [artist for artist in axes.collections if isinstance(artist, LineCollection)]
    return [sum(np.linalg.norm(b - a) for a, b in each.get_segments()) for each in lines]


@pytest.fixture(scope="module")
def cube():
    mesh = fd.UnitCubeMesh(4, 4, 4)
    x, y, z = fd.SpatialCoordinate(mesh)
    return showing(x * y + z**2, mesh, fdctrl.Box((0, 0.5), (0.25, 0.5), (0.5, 1)))


@pytest.mark.two_ranks
@pytest.mark.parametrize("unit, origin", [(1e-6, 0), (1e3, 6e6)])
@pytest.mark.slow
def test_slices_of_a_block_with_a_hole_in_any_units(unit, origin):
    mesh = fdctrl.read_mesh(ROOT / "verification/cases/data/block.msh")
    mesh.coordinates.dat.data[:] = origin + unit * mesh.coordinates.dat.data_ro
    x, y, z = ((c - fd.Constant(origin)) / fd.Constant(unit) for c in fd.SpatialCoordinate(mesh))
    block = showing(x * y + z**2, mesh, "patch")
    axes = draw(block)  # The default plane halves the patch.
    assert axes.get_title() == f"v at t = 0.5, x₃ = {origin + 0.3 * unit:.6g}"
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x₁", "x₂")
    corners, values = colours(axes)
    x, y = corners = (corners - origin) / unit
    # Vertices within 1.2e-6 of the plane count as lying on it.
    assert abs(values - (x * y + 0.3**2)).max() < 1e-6
    # The hole is a polygon just inside the circle of radius 0.12.
    assert 1 - area(corners) == pytest.approx(np.pi * 0.12**2, rel=0.06)
    walls, controlled, region = np.array(outlines(axes)) / unit
    assert walls - 4 == pytest.approx(2 * np.pi * 0.12, rel=0.02)
    assert (controlled, region) == pytest.approx((0, 1.6))

    for name in "x1", "x2":  # Under MPI, a rank may have no cell on these walls.
        corners, _ = colours(draw(block, plane=(name, origin + unit)))
        assert area(corners / unit) == pytest.approx(0.6)
    with pytest.raises(ValueError, match="does not cut the domain"):
        draw(block, plane=("x3", origin + 0.61 * unit))


@pytest.mark.parametrize(
    "plane, labels, exact, border",
    [
        (("x1", 0.3), "x₂x₃", lambda y, z: 0.3 * y + z**2, 1.5),
        ("x2", "x₁x₃", lambda x, z: 0.375 * x + z**2, 2),
        (("x3", 0), "x₁x₂", lambda x, y: x * y, 0),
        # The next plane runs along faces of the cells, and the one after it cuts off slivers.
        (("x3", 0.75), "x₁x₂", lambda x, y: x * y + 0.75**2, 1.5),
        (("x3", 0.7501), "x₁x₂", lambda x, y: x * y + 0.7501**2, 1.5),
        (("x3", 1), "x₁x₂", lambda x, y: x * y + 1, 1.5),
    ],
)
def test_each_plane_is_covered_once_with_the_fields_values(cube, plane, labels, exact, border):
    axes = draw(cube, plane=plane)
    corners, values = colours(axes)
    assert axes.get_xlabel() + axes.get_ylabel() == labels
    assert np.allclose(values, exact(*corners), rtol=0, atol=1e-9)
    assert area(corners) == pytest.approx(1)
    assert outlines(axes) == pytest.approx([4, 0, border], abs=1e-4)


def test_a_flow_has_its_whole_speed_and_the_arrows_of_its_part_in_the_plane(cube):
    mesh = cube.problem.mesh
    x, y, z = fd.SpatialCoordinate(mesh)
    flow = showing(fd.as_vector([z, 2 + y, -x]), mesh, fdctrl.Boundary(1), fdctrl.Stokes(1))
    axes = draw(flow, plane=("x2", 0.1))
    (x, z), speed = colours(axes)
    assert np.allclose(speed, np.sqrt(z**2 + 2.1**2 + x**2))
    (arrows,) = (artist for artist in axes.collections if isinstance(artist, Quiver))
    scale = arrows.U[0] / arrows.Y[0]
    assert scale > 0 and np.allclose([arrows.U, arrows.V], [scale * arrows.Y, -scale * arrows.X])
    assert outlines(axes) == pytest.approx([4, 1, 0])


def test_the_default_plane_finds_a_wall_an_actuator_and_one_of_two_parts(cube):
    mesh = cube.problem.mesh
    x, _, z = fd.SpatialCoordinate(mesh)
    bump = fdctrl.Actuators(fd.max_value(0.25 - abs(z - 0.25), 0))
    for region, level in (fdctrl.Boundary(6), "1"), (bump, "0.25"), (abs(z - 0.5) > 0.25, "0.875"):
        assert draw(showing(x, mesh, region)).get_title().endswith(f"x₃ = {level}")


def test_a_slice_is_animated(cube, tmp_path):
    axes = Figure().subplots()
    animation = fdctrl.animate(cube, "control", axes, times=(0, 1), plane=("x1", 0.3))
    animation.save(tmp_path / "slice.gif", writer="pillow", dpi=20)
    assert axes.get_title() == "v at t = 1, x₁ = 0.3"


@pytest.mark.parametrize(
    "plane, error, message",
    [
        (("x3", 1.5), ValueError, "x3 = 1.5 does not cut the domain, in which x3 runs from 0 to 1"),
        ("z", ValueError, "plane must be one of"),
        (0.5, ValueError, "plane must be one of"),
        ((2, 0.5), ValueError, "plane must be one of"),
        (("x1", np.nan), ValueError, "position must be finite"),
        (("x1", "top"), TypeError, "position must be a real number"),
    ],
)
def test_bad_planes(cube, plane, error, message):
    with pytest.raises(error, match=message):
        draw(cube, plane=plane)


def test_only_a_3d_domain_is_sliced():
    with pytest.raises(ValueError, match="this one is 1D"):
        draw(fdctrl.simulate(rod(), steps=1), plane="x1")
