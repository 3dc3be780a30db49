"""`ControlSolver` on various domains, degrees and data, with each control judged by its replay."""

import firedrake as fd
import numpy as np
import pytest
from helpers import curved_disk, rod, solve

import fdctrl
from verification.cases.domains import l_shape
from verification.studies.defaults import step_problem


def assert_converges(coarse, fine, tolerance, gain=3):
    """Assert that the fine control passes, and reduces the coarse control's ratio by `gain`."""
    first, second = (fdctrl.verify(s, steps=500, tolerance=tolerance) for s in (coarse, fine))
    assert second.passed, second
    assert second.ratio < first.ratio / gain


@pytest.mark.parametrize(
    "degree, time_degree", [(1, 1), pytest.param(3, 3, marks=pytest.mark.two_ranks), (4, 2)]
)
@pytest.mark.slow
def test_degrees(degree, time_degree):
    solution = solve(rod(40), degree=degree, time_degree=time_degree)
    assert fdctrl.verify(solution, tolerance=2e-3 if degree == 1 else 1e-4).passed
    # This is the cost of the case heat1d_uniform, as computed by a spectral method.
    assert solution.cost == pytest.approx(58.44, rel=5e-2 if degree == 1 else 2e-3)


@pytest.mark.slow
def test_quadrilaterals():
    def solution(cells):
        mesh = fd.RectangleMesh(cells, cells, 2, 1, quadrilateral=True)
        return solve(rod(mesh=mesh, initial=1, region=fdctrl.Box((0.5, 1.5), (0, 0.75))))

    assert_converges(solution(8), solution(16), 1e-4)


@pytest.mark.slow
def test_tetrahedra():
    region = fdctrl.Box((0, 0.75), (0, 0.75), (0, 1))
    problem = rod(mesh=fd.UnitCubeMesh(4, 4, 4), initial=1, region=region)
    assert fdctrl.verify(solve(problem), steps=200).passed


@pytest.mark.slow
def test_a_curved_domain_with_fields_as_data():
    def solution(refinement):
        mesh = curved_disk(refinement)
        x, _ = fd.SpatialCoordinate(mesh)
        diffusivity = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(0.4 + 0.1 * x)
        initial = fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(1 + x)
        return solve(
            rod(mesh=mesh, equation=fdctrl.Heat(diffusivity), initial=initial, region=x > 0)
        )

    assert_converges(solution(2), solution(3), 1e-3)


@pytest.mark.slow
def test_carleman_weights_on_a_domain_that_is_not_convex():
    def solution(cells):
        problem = rod(mesh=l_shape(cells), initial=1, region=fdctrl.Box((0, 0.5), (0.25, 0.75)))
        return solve(problem, weights=fdctrl.CarlemanWeights(K1=0.4))

    # The re-entrant corner limits the gain of a halved mesh size to 2^(4/3).
    assert_converges(solution(12), solution(24), 1e-3, gain=2)


@pytest.mark.slow
def test_a_target_with_a_source_and_coefficients_that_vary():
    mesh = fd.UnitIntervalMesh(30)
    t = fd.Constant(0.3)
    (x,) = fd.SpatialCoordinate(mesh)
    nu = 0.1 + 0.05 * fd.sin(8 * t + x)
    potential = x * t
    target = fd.sin(t + 2 * x)
    source = fd.cos(t + 2 * x) - (nu * target.dx(0)).dx(0) + potential * target
    problem = rod(
        mesh=mesh,
        equation=fdctrl.Heat(nu, potential),
        initial=target + fd.sin(fd.pi * x),
        target=target,
        source=source,
        time=t,
    )
    solution = solve(problem)
    report = fdctrl.verify(solution, steps=500, tolerance=1e-4)
    assert report.passed
    assert report.uncontrolled_curve[0] == pytest.approx(0.5**0.5, rel=1e-5)
    assert fd.errornorm(fd.sin(1 + 2 * x), solution.state(1.0)) < 1e-5
    assert float(t) == 0.3


def test_a_moving_region():
    t = fd.Constant(0.0)
    solution = solve(rod(40, region=fdctrl.Ball(0.25 + 0.5 * t, 0.2), time=t))
    assert fdctrl.verify(solution, steps=500, tolerance=1e-4).passed
    (x,) = fd.SpatialCoordinate(solution.problem.mesh)
    for time in (0.1, 0.45, 0.7):
        control = solution.control(time)
        nodes = fd.Function(control.function_space()).interpolate(x).dat.data_ro
        inside = abs(nodes - 0.25 - 0.5 * time) < 0.2
        assert control.dat.data_ro[inside].any()
        assert not control.dat.data_ro[~inside].any()


@pytest.mark.parametrize(
    "final_time, diffusivity", [(0.01, 10), (0.1, 0.3), (1, 1), (10, 0.1), (100, 0.001)]
)
@pytest.mark.slow
def test_the_defaults_suit_rough_data_at_any_final_time(final_time, diffusivity):
    solution = solve(step_problem(final_time, diffusivity, 40))
    assert fdctrl.verify(solution, steps=2000, tolerance=2e-4).passed


@pytest.mark.parametrize("final_time, diffusivity", [(0.01, 10), (1, 0.05), (10, 0.1), (100, 1)])
@pytest.mark.slow
def test_the_fewest_default_layers_resolve_the_cost(final_time, diffusivity):
    """An interval of 15 cells gets no extra layers, so it stands for meshes in 2D and 3D."""
    problem = step_problem(final_time, diffusivity, 15)
    assert solve(problem).cost == pytest.approx(solve(problem, layers=300).cost, rel=5e-3)


@pytest.mark.slow
def test_layers_follow_a_coefficient_that_oscillates_and_jumps():
    t = fd.Constant(0.0)
    equation = fdctrl.Heat(fd.conditional(t < 0.374, 0.1, 0.5), 8 * fd.sin(40 * t))
    problem = rod(15, equation=equation, time=t)
    solution = solve(problem)
    assert abs(solution.times - 0.374).min() < 1e-9
    assert solution.cost == pytest.approx(solve(problem, layers=300).cost, rel=5e-3)
    assert fdctrl.verify(solution, steps=1000, tolerance=1e-4).passed


def test_an_unresolved_control_is_not_passed_off_as_good():
    with pytest.warns(UserWarning, match="does not resolve"):
        solution = solve(rod(10, equation=fdctrl.Heat(0.005)))
    assert fdctrl.verify(solution).verdict == "failed"


@pytest.mark.two_ranks
def test_a_control_beyond_double_precision_raises():
    with pytest.raises(fd.ConvergenceError, match="widen the region"):
        solve(rod(40, equation=fdctrl.Heat(0.001)))


@pytest.mark.two_ranks
def test_a_region_on_one_rank_and_a_rank_without_cells():
    one_cell = rod(1, region=fdctrl.Box((0, 1)))
    assert fdctrl.verify(solve(one_cell, degree=4), steps=200).passed
    at_one_end = rod(equation=fdctrl.Heat(0.5), region=fdctrl.Box((0, 0.25)))
    assert fdctrl.verify(solve(at_one_end), steps=200).passed


def test_given_time_nodes():
    problem = rod()
    nodes = np.linspace(0, 0.9, 31)
    assert np.array_equal(solve(problem, layers=list(nodes)).times, nodes)
    assert np.allclose(solve(problem, layers=nodes, stop=0.6).times, nodes[:21])
    to_the_end = solve(problem, layers=np.linspace(0, 1, 41)).times
    assert np.exp(2 / (1 - to_the_end[-1]) - 2) == pytest.approx(1e16)
    assert len(solve(problem, layers=17, stop=0.8).times) == 18


def test_solver_options_reach_petsc():
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    solver = fdctrl.ControlSolver(rod(), solver_parameters=options, options_prefix="mine")
    assert solver.solve().cost == pytest.approx(solve(rod(), solver_parameters="direct").cost)
    assert solver.solver.snes.ksp.pc.getType() == "lu"
    assert solver.solver.snes.getOptionsPrefix() == "mine_"


def test_an_inexact_solve_is_caught():
    options = {"ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.raises(fd.ConvergenceError, match="dual value"):
        solve(rod(), solver_parameters=options)


@pytest.mark.two_ranks
def test_too_little_workspace_is_retried_with_more():
    options = {"mat_mumps_icntl_14": 1, "mat_mumps_cntl_1": 0.5}
    solver = fdctrl.ControlSolver(rod(80), solver_parameters=options)
    assert solver.solve().cost == pytest.approx(58.44, rel=2e-3)
    assert solver.solver.parameters["mat_mumps_icntl_14"] > 1


def test_the_smallest_system_is_solved_and_fails_the_replay():
    with pytest.warns(UserWarning, match="does not resolve"):
        solution = solve(rod(1, region=fdctrl.Box((0, 1))), layers=1, stop=0.5)
    assert fdctrl.verify(solution, steps=50).verdict == "failed"
