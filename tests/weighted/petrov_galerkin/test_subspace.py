"""The subspace solver gives the direct solver's solution, for every kind of problem."""

import firedrake as fd
import numpy as np
import pytest
from helpers import cavity, marked, plate, rod, solve
from independent import sine_series

import fdctrl
from fdctrl.weighted.petrov_galerkin.subspace import corrections, projected
from verification.cases import extensions as cases
from verification.cases.heat import CASES

EARLY = {"layers": 8, "stop": 0.8}
CARLEMAN = {"weights": fdctrl.CarlemanWeights(K1=0.3)}


def changing_coefficients():
    t = fd.Constant(0.0)
    mesh = fd.UnitIntervalMesh(60)
    (x,) = fd.SpatialCoordinate(mesh)
    return rod(mesh=mesh, equation=fdctrl.Heat(0.1 + 0.05 * fd.sin(8 * t + x), x * t), time=t)


PROBLEMS = {
    "heat": (plate, {}),
    "carleman weights": (plate, CARLEMAN),
    "cubic in time": (plate, {"time_degree": 3, "layers": 5}),
    "linear in time": (plate, {"time_degree": 1}),
    "changing coefficients": (changing_coefficients, {}),
    "moving region": (lambda: cases.moving_region(40), {"layers": 20}),
    "advection": (lambda: cases.advection(5), {}),
    "two species": (lambda: cases.two_species(20), {}),
    "periodic": (lambda: cases.periodic(5), {}),
    "heated wall": (lambda: cases.heated_wall(6), {}),
    "stokes": (cavity, {}),
    "driven walls": (lambda: cases.driven_walls(6), {}),
    "allen-cahn": (lambda: cases.allen_cahn(20), {}),
    "fixed point": (lambda: cases.lipschitz(20), {"nonlinear_solver": "fixed-point"}),
    "semilinear, carleman weights": (lambda: cases.lipschitz(20), CARLEMAN),
    "navier-stokes": (lambda: cavity(equation=fdctrl.NavierStokes(0.05)), {}),
    "boussinesq": (lambda: cases.heated_cavity(3), {}),
}
SLOW = (
    "carleman weights",
    "driven walls",
    "allen-cahn",
    "fixed point",
    "semilinear, carleman weights",
    "navier-stokes",
    "boussinesq",
)
TWO_RANKS = "heat", "changing coefficients", "heated wall", "stokes", "driven walls", "allen-cahn"


def assert_same(solution, direct):
    assert solution.cost == pytest.approx(direct.cost, rel=1e-6)
    assert solution.control_norm == pytest.approx(direct.control_norm, rel=1e-6)
    for field in "control", "deviation":
        expected, found = (getattr(each, field)(0.3) for each in (direct, solution))
        assert fd.errornorm(expected, found) < 1e-3 * fd.norm(expected)


@pytest.mark.filterwarnings("ignore:the mesh does not resolve")  # Both solvers use this mesh.
@pytest.mark.parametrize("case", marked(PROBLEMS, slow=SLOW, two_ranks=TWO_RANKS))
def test_it_gives_the_direct_solution(case):
    make, options = PROBLEMS[case]
    problem = make()
    found, direct = (
        solve(problem, solver_parameters=name, **EARLY | options) for name in ("subspace", "direct")
    )
    assert_same(found, direct)


def test_its_fields_are_those_of_the_extruded_mesh():
    found, direct = (solve(plate(5), solver_parameters=n, **EARLY) for n in ("subspace", "direct"))
    for field in "scaled_state", "scaled_adjoint":
        expected = getattr(direct, field).dat.data_ro
        assert getattr(found, field).dat.data_ro == pytest.approx(
            expected, abs=1e-4 * expected.max()
        )


def test_the_error_estimate_is_near_the_true_error_for_a_flux_control():
    """Eight layers leave stiff modes undamped, so most of the error lies in p̂ at the stop."""
    problem = plate(equation=fdctrl.Heat(0.3, 1), region=fdctrl.Boundary(1, flux=True))
    direct = solve(problem, solver_parameters="direct", **EARLY)
    for tolerance in 1e-2, 1e-3, 1e-4:
        options = {"preset": "subspace", "ksp_rtol": tolerance}
        solver = fdctrl.ControlSolver(problem, solver_parameters=options, **EARLY)
        found = solver.solve()
        u = direct.scaled_state.copy(deepcopy=True)
        p = direct.scaled_adjoint.copy(deepcopy=True)
        u.dat.data[:] -= found.scaled_state.dat.data_ro
        p.dat.data[:] -= found.scaled_adjoint.dat.data_ro
        squared_error = fd.assemble(u**2 * fd.dx + p**2 * fd.ds_v(1) + p**2 * fd.ds_t)
        error = np.sqrt(squared_error / (2 * direct.cost))
        estimate = solver._solver._growth.error
        assert error / 2 < estimate <= tolerance


@pytest.mark.slow
def test_a_nonlinear_solve_never_extrudes_the_mesh(monkeypatch):
    monkeypatch.setattr(fd, "ExtrudedMesh", None)
    solution = solve(cases.allen_cahn(20), solver_parameters="subspace", stop=0.85)
    assert solution.iterations > 1
    assert fdctrl.verify(solution, steps=200).passed


@pytest.mark.two_ranks
def test_a_new_initial_state_reuses_the_basis_and_the_factors(monkeypatch):
    mesh = fd.UnitSquareMesh(10, 10)
    shape = fd.Constant((1.0, 0.0))
    x, _ = fd.SpatialCoordinate(mesh)
    problem = rod(mesh=mesh, initial=shape[0] + shape[1] * x, region=x < 0.5)
    solver = fdctrl.ControlSolver(problem, solver_parameters="subspace", **EARLY)
    first = solver.solve()
    monkeypatch.setattr(corrections.Corrections, "__init__", None)  # No new set-up is allowed.
    with monkeypatch.context() as patch:
        patch.setattr(projected.ProjectedSystem, "_factorise", None)
        shape.assign((3.0, 0.0))
        assert solver.solve().cost == pytest.approx(9 * first.cost, rel=1e-7)
    shape.assign((1.0, -4.0))  # The basis grows by what this shape needs.
    assert_same(solver.solve(), solve(problem, solver_parameters="direct", **EARLY))


@pytest.mark.two_ranks
@pytest.mark.slow
def test_a_rank_without_cells_and_a_start_at_rest():
    options = {"degree": 4, **EARLY}
    problem = rod(1, region=fdctrl.Box((0, 1)))
    direct = solve(problem, solver_parameters="direct", **options)
    assert_same(solve(problem, solver_parameters="subspace", **options), direct)
    assert solve(rod(initial=0), solver_parameters="subspace").control_norm == 0


def test_the_default_takes_it_only_where_it_is_quicker():
    problem = CASES["heat2d_slow"].problem(20)
    assert fdctrl.ControlSolver(problem, stop=0.85).preset == "subspace"
    assert fdctrl.ControlSolver(problem, stop=0.85, options_prefix="mine").preset == "direct"
    assert fdctrl.ControlSolver(rod()).preset == "direct"


def test_asking_for_firedrakes_solver_gives_it():
    """Scripts tune and inspect `solver.snes`, whichever solver the default would take."""
    solver = fdctrl.ControlSolver(plate(15), **EARLY)
    first = solver.solve()
    assert solver.preset == "subspace"
    assert solver.solver.snes.ksp.getIterationNumber() == 0  # Reading it repeats no solve.
    assert solver.preset == "direct"
    assert_same(first, solver.solve())
    assert solver.solver.snes.ksp.getIterationNumber() > 0


def test_a_flow_with_carleman_weights_is_left_to_the_other_solvers():
    with pytest.raises(ValueError, match="does not serve a flow with Carleman weights"):
        fdctrl.ControlSolver(cavity(), solver_parameters="subspace", **CARLEMAN)
    with pytest.raises(ValueError, match="subspace"):
        fdctrl.ControlSolver(rod(), solver_parameters="subspace", formulation="mixed-c1")


@pytest.mark.two_ranks
def test_a_solve_that_is_cut_short_raises():
    options = {"preset": "subspace", "ksp_max_it": 1}
    with pytest.raises(fd.ConvergenceError, match="after 1 enlargements"):
        solve(plate(), solver_parameters=options, **EARLY)


@pytest.mark.two_ranks
def test_a_memory_error_names_a_remedy_that_works(monkeypatch):
    for module in (
        fdctrl.weighted.solver_base.interface,
        fdctrl.weighted.search.weighted_search,
        fdctrl.dynamics.memory,
    ):
        monkeypatch.setattr(module, "available_memory", lambda comm: 3e8)
    problem = CASES["heat2d_slow"].problem(20)
    with pytest.raises(MemoryError, match="find_control"):
        fdctrl.ControlSolver(problem)
    assert sine_series(fdctrl.find_control(problem, tolerance=1e-2), 0.1, 1).miss <= 1e-2


@pytest.mark.parametrize("preset", ["subspace", "direct"])
def test_unit_free_weights_are_the_papers_at_unit_time_and_follow_a_change_of_it(preset):
    def solution(unit, **kind):
        problem = rod(equation=fdctrl.Heat(0.1 / unit, 1 / unit), final_time=unit)
        weights = fdctrl.UniformWeights(2 * unit, **kind)
        return solve(problem, weights=weights, solver_parameters=preset, stop=0.8 * unit)

    paper = solution(1.0)
    in_hours = solution(3600.0, unit_free=True)
    assert np.allclose(in_hours.times, 3600 * paper.times)
    assert 60 * in_hours.control_norm == pytest.approx(paper.control_norm, rel=1e-6)
