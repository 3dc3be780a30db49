"""Multigrid gives the direct solver's control, and is chosen or refused by size."""

import firedrake as fd
import pytest
from helpers import cavity, rod, solve

import fdctrl
from verification.cases.heat import CASES

SQUARE = fdctrl.Box((0.2, 0.6), (0.2, 0.6))


def refined(mesh, times=1):
    return fd.MeshHierarchy(mesh, times)[-1]


def plate(mesh, equation=None, **changes):
    equation = equation or fdctrl.Heat(1, 1)
    return rod(mesh=mesh, equation=equation, **{"initial": 1, "region": SQUARE} | changes)


def varying():
    mesh = refined(fd.UnitSquareMesh(5, 5, quadrilateral=True))
    t = fd.Constant(0.0)
    x, _ = fd.SpatialCoordinate(mesh)
    region = fdctrl.Box((0.1 + 0.3 * t, 0.6 + 0.3 * t), (0, 1))
    return plate(mesh, fdctrl.Heat(1 + x * t, 1), region=region, time=t)


def flow(equation):
    return cavity(mesh=refined(fd.UnitSquareMesh(3, 3)), equation=equation)


def cube():
    return plate(refined(fd.UnitCubeMesh(2, 2, 2)), region=fdctrl.Box((0, 0.75), (0, 0.75), (0, 1)))


PROBLEMS = {
    "interval": (lambda: rod(mesh=refined(fd.UnitIntervalMesh(20), 2)), {}),
    "varying quadrilaterals": (varying, {}),
    "degrees alone": (lambda: plate(fd.UnitSquareMesh(5, 5)), {"degree": 3}),
    "tetrahedra": (cube, {"stop": 0.7}),
    "stokes": (lambda: flow(fdctrl.Stokes(1)), {}),
    "carleman stokes": (
        lambda: flow(fdctrl.Stokes(1)),
        {"weights": fdctrl.CarlemanWeights(K1=0.1)},
    ),
    "navier-stokes": (lambda: flow(fdctrl.NavierStokes(1)), {}),
}


SLOW = "tetrahedra", "navier-stokes"


def iterations(solver):
    assert solver.solver.snes.ksp.pc.getType() == "python"
    return solver.solver.snes.ksp.getIterationNumber()


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, marks=pytest.mark.slow if c in SLOW else pytest.mark.two_ranks)
        for c in PROBLEMS
    ],
)
@pytest.mark.slow
def test_it_gives_the_direct_solution(case):
    make, options = PROBLEMS[case]
    problem = make()
    options = {"layers": 10, "stop": 0.8} | options
    solver = fdctrl.ControlSolver(problem, solver_parameters="multigrid", **options)
    direct = solve(problem, solver_parameters="direct", **options)
    for _ in range(2):
        solution = solver.solve()
        assert iterations(solver) <= 15
        assert solution.cost == pytest.approx(direct.cost, rel=1e-7)
        expected = direct.control(0.3)
        assert fd.errornorm(expected, solution.control(0.3)) < 1e-5 * fd.norm(expected)


@pytest.mark.parametrize("refinements", [2, 3])
@pytest.mark.slow
def test_the_papers_case_takes_few_iterations_and_passes(refinements):
    case = CASES["heat2d_paper"]
    problem = plate(refined(fd.UnitSquareMesh(5, 5), refinements), initial=1000)
    preset = "multigrid" if refinements == 2 else None  # The finer mesh defaults to multigrid.
    weights = fdctrl.CarlemanWeights((0.5, 0.5))
    solver = fdctrl.ControlSolver(problem, weights=weights, solver_parameters=preset)
    solution = solver.solve()
    assert iterations(solver) <= 15
    assert solution.control_norm == pytest.approx(case.reference.control_norm, rel=1e-3)
    assert fdctrl.verify(solution, steps=1000, refine=3 - refinements).passed


def test_a_small_problem_is_solved_directly():
    solver = fdctrl.ControlSolver(plate(refined(fd.UnitSquareMesh(5, 5))))
    assert solver.solver.snes.ksp.pc.getType() == "cholesky"


def test_grids_that_do_not_resolve_the_weights_are_left_out():
    mesh = refined(fd.UnitIntervalMesh(5), 4)
    solver = fdctrl.ControlSolver(rod(mesh=mesh), solver_parameters="multigrid")
    assert fdctrl.verify(solver.solve(), tolerance=1e-4).passed
    assert iterations(solver) <= 15
    with pytest.warns(UserWarning, match="direct, not multigrid"):
        solution = solve(rod(mesh=refined(fd.UnitIntervalMesh(10))), solver_parameters="multigrid")
    assert fdctrl.verify(solution).passed


@pytest.mark.two_ranks
def test_a_cycle_that_fails_gives_way_to_a_shallower_one():
    problem = rod(mesh=refined(fd.UnitIntervalMesh(40)))
    solver = fdctrl.ControlSolver(
        problem, solver_parameters={"preset": "multigrid", "ksp_max_it": 4}
    )
    assert solver.solver.snes.ksp.pc.getType() == "python"
    with pytest.warns(UserWarning, match="multigrid failed, so the solve is direct"):
        assert solver.solve().cost == pytest.approx(solve(problem).cost)
    assert solver.solver.snes.ksp.pc.getType() == "cholesky"


def test_with_nothing_to_coarsen_it_says_what_to_pass():
    with pytest.raises(ValueError, match="MeshHierarchy"):
        fdctrl.ControlSolver(cavity(), solver_parameters="multigrid")
    with pytest.raises(ValueError, match="not both"):
        fdctrl.ControlSolver(rod(), solver_parameters={"preset": "multigrid", "pc_type": "lu"})


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "refinements, diffusivity, options, advice",
    [
        (3, 1, {"solver_parameters": "direct"}, 'Pass solver_parameters="multigrid"'),
        (3, 1, {"layers": 10**6}, "(?s)at least .* fewer layers"),
        (3, 0.02, {}, "earlier stop"),
        (0, 1, {"solver_parameters": "multigrid"}, "coarser meshes, by passing MeshHierarchy"),
    ],
)
def test_what_does_not_fit_is_refused(monkeypatch, refinements, diffusivity, options, advice):
    monkeypatch.setattr(fdctrl.weighted.solver_base.interface, "available_memory", lambda comm: 2e9)
    monkeypatch.setattr(fd, "ExtrudedMesh", None)  # The refusal must precede the extrusion.
    mesh = refined(fd.UnitSquareMesh(5, 5), 3) if refinements else fd.UnitSquareMesh(60, 60)
    with pytest.raises(MemoryError, match=advice) as error:
        fdctrl.ControlSolver(plate(mesh, fdctrl.Heat(diffusivity)), **options)
    assert error.match(r"unknowns needs .* GB, and there are 2.0 GB")


def test_the_machines_own_memory_is_the_limit():
    with pytest.raises(MemoryError):
        fdctrl.ControlSolver(plate(fd.UnitSquareMesh(20, 20)), layers=10**8)
