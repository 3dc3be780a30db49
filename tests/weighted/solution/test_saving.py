"""Saving and loading results, including files in the older formats and damaged files."""

import builtins
import os
import pickle
import signal
import subprocess
import sys

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import ROOT, cavity, curved_disk, marked, rod, solve

import fdctrl
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.control_problem import frozen
from verification.cases import extensions as cases
from verification.cases.heat import CASES

DATA = ROOT / "tests" / "data"
WORLD = fd.COMM_WORLD
# These are the `figures` of the solution in format_1.h5.
FORMAT_1 = [3928.92659, 4.87723095, 0.359702199, 0.0176543191, 179.491965, 0.99330575]


def figures(solution):
    """Return numbers that identify a solution. The moments change if nodal values are permuted."""
    x = fd.SpatialCoordinate(solution.problem.mesh)
    moments = [
        fd.assemble((1 + x[0] + 3 * x[len(x) - 1] ** 2) * fd.inner(f, f) * fd.dx(degree=12))
        for f in (solution.control(0.13), solution.state(0.13))
    ]
    ratio = fdctrl.verify(solution, steps=20).ratio
    return [solution.cost, solution.control_norm, solution.state_norm, ratio, *moments]


def on_a_curved_mesh():
    mesh = curved_disk(1)
    t = fd.Constant(0.0)
    x, _ = fd.SpatialCoordinate(mesh)
    diffusivity = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(0.4 + 0.1 * x)
    equation = fdctrl.Heat(diffusivity, t)
    return solve(rod(mesh=mesh, equation=equation, initial=1, region=x > -2, time=t), layers=8)


def on_quadrilaterals():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2, quadrilateral=True), 1)[-1]
    return solve(rod(mesh=mesh, region=fdctrl.Box((0, 0.75), (0, 1))), layers=8)


SOLUTIONS = {
    "curved": on_a_curved_mesh,
    "quadrilaterals": on_quadrilaterals,
    "flow": lambda: solve(cavity(), layers=8),
    "semilinear": lambda: solve(cases.allen_cahn(10)),
    "system": lambda: solve(cases.two_species(10)),
    "moving": lambda: solve(cases.moving_region(20), layers=30),
    "boundary": lambda: solve(cases.heated_wall(4), layers=8),
    "periodic": lambda: solve(cases.periodic(5), layers=8),
    "paper": lambda: CASES["heat1d"].solve(
        10, formulation="mixed-c1", solver_parameters="preconditioned-arrow-hurwicz"
    ),
}

SLOW = "curved", "periodic", "flow", "system", "paper", "semilinear", "quadrilaterals"
TWO_RANKS = "curved", "boundary", "periodic"


@pytest.mark.parametrize("name", marked(SOLUTIONS, slow=SLOW, two_ranks=TWO_RANKS))
def test_saving_loading_and_saving_again_lose_nothing(name, shared_path):
    solution = SOLUTIONS[name]()
    path = shared_path / "résultat 1.h5"
    solution.save(path)
    fdctrl.load(path).save(str(path))
    loaded = fdctrl.load(path)
    assert figures(loaded) == pytest.approx(figures(solution), rel=1e-6)
    assert (loaded.history, loaded.arrow_hurwicz) == (solution.history, solution.arrow_hurwicz)
    assert np.array_equal(loaded.times, solution.times)
    assert os.listdir(shared_path) == [path.name]


@pytest.mark.two_ranks
@pytest.mark.slow
def test_another_number_of_ranks(shared_path):
    solution = solve(cavity(), layers=8)
    expected = figures(solution)
    solution.save(shared_path / "all.h5")

    def alone():
        loaded = fdctrl.load(shared_path / "all.h5", comm=fd.COMM_SELF)
        loaded.save(shared_path / "one.h5")
        return figures(loaded)

    assert on_root(WORLD, alone) == pytest.approx(expected, rel=1e-6)
    assert figures(fdctrl.load(shared_path / "one.h5")) == pytest.approx(expected, rel=1e-6)


@pytest.mark.two_ranks
def test_a_file_of_format_1_opens_with_no_code_run(monkeypatch):
    """The file holds heat on square_4.1.msh, with a named region and wall, and Carleman weights."""
    fdctrl.load(DATA / "format_1.h5")  # Firedrake's own caches do use pickle.

    def refuse(*_):
        raise AssertionError("stored text was evaluated")

    with monkeypatch.context() as patch:
        patch.setattr(pickle, "loads", refuse)
        patch.setattr(builtins, "eval", refuse)
        solution = fdctrl.load(DATA / "format_1.h5")
    assert figures(solution) == pytest.approx(FORMAT_1, rel=1e-6)
    again = rod(mesh=solution.problem.mesh, region="zone de contrôle")
    assert fd.assemble(frozen(again).place.indicator * fd.dx) == pytest.approx(0.5)
    weights = fdctrl.CarlemanWeights(K1=0.5)
    assert solve(solution.problem, layers=6, weights=weights).cost == pytest.approx(solution.cost)


@pytest.mark.two_ranks
def test_a_file_of_format_2_opens():
    """The file holds a report, Robin walls, a flux control, a `TimeSeries` and a `Trajectory`."""
    solution = fdctrl.load(DATA / "format_2.h5")
    saved = [7.02065652, 2.60252820, 0.745412849, 0.0170720953, 0.607136775, 3.11889261]
    assert figures(solution) == pytest.approx(saved, rel=1e-6)
    assert solution.report.passed
    assert solution.report.controlled == pytest.approx(2.893e-4, rel=1e-3)


@pytest.mark.two_ranks
def test_a_baseline_of_format_2_opens():
    """The baseline's target is a `SteadyState`."""
    baseline = fdctrl.load(DATA / "format_2_baseline.h5")
    x, _ = fd.SpatialCoordinate(baseline.problem.mesh)
    moment = fd.assemble((1 + x) * baseline.control(0.13) ** 2 * fd.dx)
    found = [baseline.control_norm, moment, fdctrl.verify(baseline, steps=20).ratio]
    assert found == pytest.approx([0.569893357, 0.332372615, 0.0373249997], rel=1e-6)


@pytest.mark.two_ranks
def test_a_feedback_law_of_format_2_opens():
    """The law has two actuators, whose shapes are a formula and a `Function`."""
    law = fdctrl.load(DATA / "format_2_law.h5")
    (x,) = fd.SpatialCoordinate(law.problem.mesh)
    assert law.amplitudes(0.13, 1 + x) == pytest.approx([-626.459611, -38.1201641], rel=1e-6)
    assert law.report.passed and law.report.reduction == pytest.approx(4.378332e-6, rel=1e-6)
    assert fdctrl.verify(law, tolerance=1e-4).passed


# Each list has the report's final distance, and the temperatures at r = 0.03 after 100 s and 300 s.
FORMAT_3 = {
    "solution": [1.89396211e-4, 39.4237542, 79.9988586],
    "baseline": [3.41858386e-2, 36.0772141, 79.6559310],
    "law": [3.89838901e-5, 56.5210747, 79.9996772],
    "bounded": [4.70359831e-2, 36.2366748, 79.9909047],
    "controller": [5.21584282e-3, 37.0863532, 79.9884320],
}


@pytest.mark.parametrize(
    "kind",
    [*list(FORMAT_3)[:-1], pytest.param("controller", marks=pytest.mark.two_ranks)],
)
def test_each_kind_of_format_3_opens(kind):
    """A lamp heats a cylinder of two metals to 80 °C, at which the wall loses 500 × 60 W/m²."""
    result = fdctrl.load(DATA / f"format_3_{kind}.h5")
    problem = result.problem
    report = result.report
    readings = fdctrl.simulate(problem, result, steps=150).read(fdctrl.Probe(0.03))
    assert [report.controlled, *readings[[50, -1], 0]] == pytest.approx(FORMAT_3[kind], rel=1e-6)
    assert report.passed and problem.axisymmetric
    assert problem.holding == pytest.approx([30_000])
    assert list(problem.region.names) == ["lampe à gaz"]
    if kind == "bounded":
        assert report.within == 0.5 and report.state_range.max() == pytest.approx(87.75913)
        assert [float(end) for end in frozen(problem).bounds[1]] == [8e4]
        assert frozen(problem).state_bounds[1] is not None
    if kind == "controller":
        assert result.probes[0].name == "sonde" and result.step([-1e6, -1e6]).max() <= 8e4


def test_a_feedback_law_of_format_4_opens():
    """The law has one actuator, and its report comes from a replay on two grids."""
    law = fdctrl.load(DATA / "format_4_law.h5")
    assert law.amplitudes(0.3, 1) == pytest.approx([-87.9155682], rel=1e-6)
    assert law.report.controlled == pytest.approx(8.34967924e-5, rel=1e-6)
    assert "corrected by 126 on the mesh refined once" in str(law.report)
    assert fdctrl.verify(law).passed


def test_a_controller_of_format_5_opens():
    """The controller has a stated noise. Its report has a set-point, bounds and errors in space."""
    controller = fdctrl.load(DATA / "format_5_controller.h5")
    report = controller.report
    figures = (
        report.largest_deviation,
        report.error_in_space,
        report.slowest_rate,
        report.with_noise,
    )
    assert figures == pytest.approx([0.0211554615, 0.207174492, 0.0231421051, 0.899194017])
    assert report.passed and "± 1e-11" in str(report)
    assert fdctrl.verify(controller, within=2).with_noise == pytest.approx(0.9, rel=0.05)


def test_a_baseline_of_format_6_opens():
    """It is that of a system whose two equations are scaled, and has its dual solution."""
    least = fdctrl.load(DATA / "format_6_baseline.h5")
    figures = least.cost, least.final_distance, fd.norm(least.adjoint(0.5)), least.control_norm
    assert figures == pytest.approx([0.360978104, 0.00239275998, 4.15827673, 0.815293325])


def test_a_set_point_of_format_6_opens():
    """It asks for 4.2 and 4.1 at two probes, but the bounds allow only 4."""
    control = fdctrl.load(DATA / "format_6_bounded.h5")
    assert control.report.largest_set_point_gap == pytest.approx(0.2)
    assert "Without them those gaps would be 0.05" in str(control.report)
    with pytest.warns(UserWarning, match="bounds keep the held state 0.158"):
        assert fdctrl.verify(control, within=0.1).passed


def test_a_linear_controller_of_format_7_opens():
    """Its probe is slow and has a valid range. It has safe amplitudes, and one further plant."""
    controller = fdctrl.load(DATA / "format_7_controller.h5")
    (probe,) = controller.probes
    assert (float(probe.lag), float(probe.delay), tuple(probe.valid)) == (0.1, 0.1, (-1, 3))
    assert controller.report.passed and "plants[0]" in str(controller.report)
    assert controller.margins.delay == pytest.approx(0.502120745)
    amplitudes = [controller.step([0.01 * k])[0] for k in range(3)]
    assert amplitudes == pytest.approx([3, 3, 2.47060675])
    assert controller.step([4.0]) == [0] and "middle" in controller.fault


def test_a_predictive_controller_of_format_7_opens():
    """Its heater may change by 0.5 in a period, and its set-point is from 0.5 to 1."""
    controller = fdctrl.load(DATA / "format_7_predictive.h5")
    assert "10 of the 10 cases" in str(controller.report)
    assert (controller.problem.rate_limit, controller.problem.total_limit) == ([5], 2.5)
    amplitudes = [controller.step([0.7], 0.8)[0] for _ in range(3)]
    assert amplitudes == pytest.approx([0.491453181, 0.991453181, 1.34945264])
    with pytest.raises(ValueError, match=r"set-points from 0\.5 to 1"):
        controller.step([0.7], 1.1)


def test_a_profile_of_format_7_opens():
    """The middle of a rod follows a ramp, which reaches 1 at t = 3."""
    control = fdctrl.load(DATA / "format_7_bounded.h5")
    assert control.control_norm == pytest.approx(0.500117437)
    assert "from the profile 0.04027" in str(control.report)
    report = fdctrl.verify(control, within=0.05, steps=100)
    assert report.passed and report.largest_deviation == pytest.approx(0.04, rel=0.05)


@pytest.mark.slow
def test_a_save_that_is_killed_leaves_the_old_file(tmp_path):
    path = tmp_path / "old.h5"
    solve(rod()).save(path)
    before = path.read_bytes()
    script = f"""
import os, signal, firedrake, fdctrl
solution = fdctrl.load({str(DATA / "format_1.h5")!r})
firedrake.CheckpointFile.save_function = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
solution.save({str(path)!r})
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=DATA.parent.parent, env=os.environ)
    assert result.returncode == -signal.SIGKILL
    assert path.read_bytes() == before


def newer(path):
    with h5py.File(path, "r+") as file:
        file["fdctrl"].attrs["format_version"] = 99


def foreign(path):
    with fd.CheckpointFile(str(path), "w", comm=fd.COMM_SELF) as file:
        file.save_mesh(fd.UnitIntervalMesh(2, comm=fd.COMM_SELF))


def flipped(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda path: os.truncate(path, 5000), "truncated"),
        (lambda path: os.truncate(path, 0), "empty"),
        (lambda path: path.write_text("time,value"), "no solution that fdctrl saved"),
        (foreign, "HDF5 file, but no solution"),
        (newer, "version, 99, is newer"),
        (flipped, "damaged"),
    ],
)
def test_a_bad_file_is_explained(spoil, message, shared_path):
    path = shared_path / "bad.h5"
    on_root(WORLD, lambda: path.write_bytes((DATA / "format_1.h5").read_bytes()))
    on_root(WORLD, lambda: spoil(path))
    with pytest.raises(ValueError, match=f"bad.h5.*{message}"):
        fdctrl.load(path)


@pytest.mark.two_ranks
def test_a_bad_place_is_explained(shared_path):
    solution = solve(rod())
    with pytest.raises(FileNotFoundError, match="no folder"):
        solution.save(shared_path / "absent" / "file.h5")
    with pytest.raises(IsADirectoryError):
        solution.save(shared_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        fdctrl.load(shared_path / "absent")
