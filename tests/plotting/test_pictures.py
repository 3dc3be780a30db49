"""Pictures, and exported files."""

import csv
import json
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import cavity, idle, rod, solve
from matplotlib import pyplot
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from PIL import Image

import fdctrl
from fdctrl.numerics.support.axes import add_colour_bar
from verification.cases import extensions as cases


@pytest.fixture
def axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def flow():
    return solve(cavity(), layers=8)


def drawn(axes, kind):
    return [artist for artist in axes.collections if isinstance(artist, kind)]


def length(lines):
    return sum(np.linalg.norm(end - start) for start, end in lines.get_segments())


def test_norms_are_drawn_and_exported(axes, tmp_path):
    report = fdctrl.verify(solve(rod()), steps=20)
    assert fdctrl.plot_norms(report, axes) is axes
    assert axes.get_yscale() == "log"
    curves = [report.uncontrolled_curve, report.controlled_curve]
    assert np.array_equal([line.get_ydata() for line in axes.lines], curves)

    report.write_csv(tmp_path / "norms.csv")
    with open(tmp_path / "norms.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["controlled"]) for row in rows] == report.as_dict()["controlled_curve"]
    assert float(rows[-1]["uncontrolled"]) == report.uncontrolled


def test_a_report_that_overflows_is_still_json():
    report = fdctrl.verify(idle(rod(equation=fdctrl.Heat(1, -900))), steps=2000)
    figures = json.loads(json.dumps(report.as_dict(), allow_nan=False))
    assert (figures["verdict"], figures["passed"], figures["ratio"]) == (
        "inconclusive",
        False,
        None,
    )


@pytest.mark.slow
def test_a_snapshot_of_a_flow_has_its_speed_its_arrows_and_the_region(flow, axes):
    tolerance = flow.problem.mesh.tolerance
    assert fdctrl.plot_snapshot(flow, 0.0, axes=axes) is axes
    (image,) = drawn(axes, TriMesh)
    (arrows,) = drawn(axes, Quiver)
    assert image.get_clim() == pytest.approx((0, 1), abs=0.05)  # The swirl's greatest speed is 1.
    swirl = np.sin(np.pi * arrows.X) ** 2 * np.sin(2 * np.pi * arrows.Y)
    assert np.corrcoef(arrows.U, swirl)[0, 1] > 0.99
    assert [length(lines) for lines in drawn(axes, LineCollection)] == pytest.approx(
        [4, 0, 10 / 3], abs=1e-3
    )
    assert flow.problem.mesh.tolerance == tolerance


@pytest.mark.parametrize("length, drawn_shape", [(5, 1 / 5), (50, 1 / 8)])
def test_a_long_domain_fills_a_new_figure(length, drawn_shape):
    mesh = fd.RectangleMesh(5, 2, length, 1)
    problem = rod(mesh=mesh, initial=0, region=fdctrl.Box((0, length), (0, 0.5)))
    axes = fdctrl.plot_snapshot(fdctrl.simulate(problem, steps=1), 0)
    axes.figure.draw_without_rendering()
    pyplot.close(axes.figure)
    plot, bar = (each.get_position() for each in axes.figure.axes)
    assert axes.bbox.height / axes.bbox.width == pytest.approx(drawn_shape)
    assert plot.width * plot.height > 0.35
    assert bar.height == pytest.approx(plot.height, rel=0.05)


@pytest.mark.parametrize("low, high", [(293.0, 293.01), (-8e-4, 8e-4), (1e5, 1.0001e5)])
def test_a_colour_bars_labels_give_its_values(axes, low, high):
    add_colour_bar(axes.imshow([[low, high]]), axes)
    ticks = axes.figure.axes[1].get_yticklabels()
    labelled = [float(tick.get_text().replace("−", "-")) for tick in ticks]
    assert labelled == pytest.approx([t.get_position()[1] for t in ticks], abs=1e-6 * (high - low))


def test_a_control_on_the_boundary_is_marked(axes):
    fdctrl.plot_snapshot(solve(cases.heated_wall(4), layers=8), 0.2, axes=axes)
    assert length(drawn(axes, LineCollection)[1]) == pytest.approx(1, abs=1e-3)


@pytest.mark.two_ranks
def test_a_cut_shows_the_field_along_its_line(axes):
    solution = solve(rod())
    assert fdctrl.plot_cut(solution, "control", axes, line=(0, 2)) is axes
    values = axes.images[0].get_array()
    rows = np.flatnonzero(abs(values).sum(axis=1).filled(0))
    # The 120 rows span 0 < x < 2, and the control acts in 0.2 < x < 0.6.
    assert (rows.min(), rows.max() + 1) == (12, 36)
    assert values.mask[60:].all()


def test_an_animation_has_a_frame_for_each_time(flow, axes, tmp_path):
    animation = fdctrl.animate(flow, "control", axes, times=(0, 0.2, 1), flow="streamlines")
    animation.save(tmp_path / "control.gif", writer="pillow", dpi=40)
    assert Image.open(tmp_path / "control.gif").n_frames == 3
    assert len(drawn(axes, TriMesh)) == 1
    assert axes.get_title() == "|v| at t = 1"


@pytest.mark.parametrize(
    "options, message",
    [
        ({"time": 2}, "outside"),
        ({"time": 0, "field": "heat"}, "field must"),
        ({"time": 0, "component": 2}, "from 0 to 1"),
        ({"time": 0, "flow": "smoke"}, "flow must"),
    ],
)
def test_bad_requests(flow, axes, options, message):
    with pytest.raises(ValueError, match=message):
        fdctrl.plot_snapshot(flow, axes=axes, **options)


@pytest.mark.two_ranks
def test_a_vtk_series_holds_the_fields_on_the_users_mesh(flow, shared_path):
    from vtkmodules import vtkIOXML
    from vtkmodules.util.numpy_support import vtk_to_numpy

    flow.write_vtk(shared_path / "new" / "flow.pvd", times=(0, 0.5))
    sets = list(ElementTree.parse(shared_path / "new" / "flow.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in sets] == [0, 0.5]
    serial = fd.COMM_WORLD.size == 1
    reader = getattr(vtkIOXML, f"vtkXML{'' if serial else 'P'}UnstructuredGridReader")()
    reader.SetFileName(str(shared_path / "new" / sets[0].get("file")))
    reader.Update()
    grid = reader.GetOutput()
    x, y, _ = np.pi * vtk_to_numpy(grid.GetPoints().GetData()).T
    state, control = (vtk_to_numpy(grid.GetPointData().GetArray(n)) for n in ("state", "control"))
    assert np.allclose(state[:, 0], np.sin(x) ** 2 * np.sin(2 * y), atol=0.05)
    assert control.any() and not control[x > 0.7 * np.pi].any()
    assert grid.GetPointData().HasArray("pressure")
    with pytest.raises(ValueError, match=r"\.pvd"):
        flow.write_vtk(shared_path / "flow.vtu")


def test_pictures_are_drawn_while_pyadjoint_records():
    solution = solve(rod(), layers=8)
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            assert fdctrl.plot_cut(solution).images and fdctrl.plot_snapshot(solution, 0.1).lines
        finally:
            pyadjoint.pause_annotation()
    assert not tape.get_blocks()
