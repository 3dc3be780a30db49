"""One call gives a control that passes its replay, or an error that says why none does."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from helpers import cavity, marked, rod
from independent import TimeLoop, heat, sine_series

import fdctrl
from fdctrl.weighted.search.discretisation import Discretiser
from fdctrl.weighted.search.weighted_search import WeightedSearch
from verification.cases import extensions as cases
from verification.cases.gmsh import MESH_CASES
from verification.cases.heat import CASES


def assert_verified(solution, tolerance, steps=1000):
    """A replay of another kind, with plain steps on a finer mesh, must agree with its report."""
    report = solution.report
    assert report.tolerance == tolerance
    assert report.refine + report.added_degree >= 1
    assert report.controlled <= tolerance * min(report.uncontrolled_curve[[0, -1]])
    again = fdctrl.verify(solution, steps=steps, refine=1, tolerance=tolerance)
    assert again.passed, again


def stepped_square():
    """The initial state jumps in the same place in each cell of a column, so errors add up."""
    mesh = fd.UnitSquareMesh(20, 20)
    region = fdctrl.Box((0.2, 0.8), (0.2, 0.8))
    return rod(mesh=mesh, initial=lambda x: fd.conditional(x < 0.437, 1, 0), region=region)


def degree(solution):
    return solution.deviation(0).function_space().ufl_element().degree()


PROBLEMS = {
    "heat": (lambda: CASES["heat2d_slow"].problem(10), 1e-3),
    "a jump inside the cells": (stepped_square, 1e-4),
    "stokes": (cavity, 1e-2),
    "heated wall": (lambda: cases.heated_wall(6), 1e-2),
    "moving region": (lambda: cases.moving_region(20), 1e-4),
    "interrupted region": (lambda: cases.interrupted_region(20), 1e-4),
    "two species": (lambda: cases.two_species(10), 1e-4),
    "allen-cahn": (lambda: cases.allen_cahn(20), 1e-3),
    "blow-up": (lambda: cases.blow_up(10), 1e-3),
    "navier-stokes": (lambda: cavity(equation=fdctrl.NavierStokes(0.05)), 1e-2),
    "driven walls": (lambda: cases.driven_walls(8), 1e-2),
    "boussinesq": (lambda: cases.heated_cavity(6), 1e-2),
}
QUICK = "heat", "stokes", "heated wall"


@pytest.mark.parametrize(
    "case", marked(PROBLEMS, slow=PROBLEMS.keys() - QUICK, two_ranks=["heat", "stokes"])
)
def test_it_passes(case):
    make, tolerance = PROBLEMS[case]
    problem = make()
    solution = fdctrl.find_control(problem, tolerance=tolerance)
    assert solution.control(0.1).function_space().mesh() is problem.mesh
    assert_verified(solution, tolerance)


@pytest.mark.slow
def test_it_passes_on_a_mesh_from_gmsh():
    """The study `automatic` has the larger cases."""
    make, tolerance = MESH_CASES["plate"]
    solution = fdctrl.find_control(make(), tolerance=tolerance)
    assert TimeLoop(solution, heat(0.1)).distances().miss <= tolerance


def test_its_control_is_nearly_the_least():
    """The least norm that reaches this ratio is 0.442, by a spectral solver."""
    solution = fdctrl.find_control(CASES["heat2d_slow"].problem(20))
    assert sine_series(solution, 0.1, 1).miss <= solution.report.tolerance == 1e-4
    assert 0.442 < solution.control_norm <= 1.25 * 0.442


@pytest.mark.slow
def test_a_tolerance_near_round_off_is_met():
    solution = fdctrl.find_control(rod(40), tolerance=1e-8)
    assert sine_series(solution, 0.1, 1, sines=30).miss <= 1e-8
    assert solution.report.floor < 1e-8 / 3


def test_a_coarse_mesh_gets_a_higher_degree():
    coarse, fine = (fdctrl.find_control(rod(cells)) for cells in (5, 40))
    assert degree(coarse) > degree(fine) == 2
    assert_verified(coarse, 1e-4)


@pytest.mark.parametrize("flaw", [{"fineness": 0.2}, {"growth": 1e2}])
def test_a_poor_first_plan_is_mended_where_it_is_at_fault(flaw, monkeypatch):
    first = Discretiser.first
    monkeypatch.setattr(
        Discretiser, "first", lambda *given: dataclasses.replace(first(*given), **flaw)
    )
    solution = fdctrl.find_control(rod(40))
    assert degree(solution) == 2
    assert_verified(solution, 1e-4)


@pytest.mark.slow
def test_an_unstable_equation_must_also_end_nearer_than_it_began():
    solution = fdctrl.find_control(rod(40, equation=fdctrl.Heat(0.3, -8)), tolerance=1e-3)
    assert solution.report.uncontrolled > 100 * solution.report.uncontrolled_curve[0]
    assert_verified(solution, 1e-3, steps=4000)  # The growth amplifies the error in time too.


def in_units(kind, length, time):
    mesh = fd.SquareMesh(6, 6, length)
    x, y = fd.SpatialCoordinate(mesh) / fd.Constant(length)
    diffusivity = length**2 / time
    region = fdctrl.Box((0, 2 / 3 * length), (0, length))
    data = {"equation": fdctrl.Heat(0.2 * diffusivity, 1 / time), "initial": 1 + x * y}
    if kind == "wall":
        region = fdctrl.Boundary(1, 4)
    if kind == "flow":
        stream = (fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2
        vortex = fd.Constant(length) * fd.curl(stream)
        data = {"equation": fdctrl.Stokes(0.05 * diffusivity), "initial": vortex}
    return rod(mesh=mesh, region=region, final_time=time, **data)


@pytest.mark.parametrize("kind", marked(["heat", "wall", "flow"], slow=["flow"]))
def test_the_result_is_the_same_in_any_units(kind):
    def figures(length, time):
        solution = fdctrl.find_control(in_units(kind, length, time), tolerance=1e-2)
        scale = np.sqrt(length * time) if kind == "wall" else length / np.sqrt(time)
        return solution.times / time, solution.control_norm / scale, solution.report.ratio

    times, norm, ratio = figures(1.0, 1.0)
    random = np.random.default_rng(0)
    for length, time in 10 ** random.uniform((-9, -9), (7, 14), (3, 2)):
        other = figures(length, time)
        assert other[0] == pytest.approx(times, rel=1e-6)
        assert other[1] == pytest.approx(norm, rel=1e-4)
        assert other[2] == pytest.approx(ratio, rel=1e-2)


@pytest.mark.two_ranks
def test_a_tolerance_out_of_reach_raises_with_the_best_attempt(monkeypatch):
    monkeypatch.setitem(
        WeightedSearch.highest_degrees, 1, 3
    )  # The search up to degree 8 takes a minute.
    with pytest.raises(fd.ConvergenceError, match="mesh does not resolve.*Refine it") as error:
        fdctrl.find_control(rod(2, region=fdctrl.Box((0, 0.5))), tolerance=1e-5)
    report = error.value.solution.report
    assert not report.passed
    assert error.match(f"best attempt reached {report.ratio:.1e}")


@pytest.mark.parametrize(
    "changes, advice",
    [
        pytest.param(
            {"equation": fdctrl.Heat(0.001)}, "widen the region", marks=pytest.mark.two_ranks
        ),
        ({"equation": fdctrl.Heat(1), "final_time": 100}, "Free decay alone"),
        ({"initial": 0}, "nothing to control"),
        ({"equation": fdctrl.Heat(0.3, -40)}, "unstable.*Call find_feedback"),
    ],
)
@pytest.mark.slow
def test_an_impossible_request_is_explained(changes, advice):
    with pytest.raises(fd.ConvergenceError, match=advice):
        fdctrl.find_control(rod(**changes))


@pytest.mark.two_ranks
def test_bad_arguments_are_refused():
    for tolerance in 0, -1e-3, 1, np.nan:
        with pytest.raises(ValueError, match="tolerance"):
            fdctrl.find_control(rod(), tolerance=tolerance)
    with pytest.raises(TypeError, match="ControlProblem"):
        fdctrl.find_control(fdctrl.Heat(1))


def test_it_shows_its_progress(capfd, monkeypatch):
    monkeypatch.setenv("FDCTRL_PROGRESS", "1")
    monkeypatch.setattr(fdctrl.numerics.support.progress, "_SECONDS_BETWEEN_UPDATES", -1)
    fdctrl.find_control(rod(5))
    shown = capfd.readouterr().err
    assert all(part in shown for part in ("attempt 1", "finding out why", "attempt 2", "replaying"))


@pytest.mark.two_ranks
def test_its_solution_is_saved_drawn_and_exported_with_its_report(shared_path):
    solution = fdctrl.find_control(in_units("heat", 1e3, 86400.0), tolerance=1e-2)
    solution.save(shared_path / "found.h5")
    loaded = fdctrl.load(shared_path / "found.h5")
    assert loaded.report.as_dict() == solution.report.as_dict()
    assert str(loaded.report) == str(solution.report)
    assert loaded.control_norm == pytest.approx(solution.control_norm, rel=1e-10)
    assert fdctrl.verify(loaded).ratio == pytest.approx(solution.report.ratio, rel=0.2)
    (controlled, *_) = fdctrl.plot_norms(loaded.report).get_lines()
    assert len(controlled.get_xdata()) == len(solution.report.times)
    assert fdctrl.plot_snapshot(loaded, 1e4, "control").collections
    loaded.write_vtk(shared_path / "series.pvd", times=(0, 1e4))
    assert (shared_path / "series.pvd").read_text().count("<DataSet") == 2
