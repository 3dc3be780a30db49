"""A flow's iterative solves must give a factorisation's result, or fall back on one."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad, inner
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)

import fdctrl
from fdctrl.dynamics import memory
from fdctrl.numerics.algebra import approximate_inverses, flow_solver, solver_choice
from fdctrl.numerics.algebra.approximate_inverses import ApproximateInverse
from fdctrl.numerics.algebra.distributed import own_rows
from fdctrl.numerics.algebra.flow_solver import FlowSolver
from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem import component_assembly
from fdctrl.numerics.fem.component_assembly import assembled_matrix, matrix_assembly
from fdctrl.problem.control_problem import frozen
from fdctrl.problem.state_space import StateSpace
from fdctrl.weighted.petrov_galerkin.subspace import growth
from tests.numerics.algebra.test_solves import scipy_solution
from verification.cases.flows import duct, stokes_cube


def iterate(monkeypatch):
    """Treat every flow as a large one, and return the list of the solvers that factorise anyway."""
    monkeypatch.setattr(solver_choice, "_MOST_FACTORISED_FOR_A_FLOW", 0)
    monkeypatch.setattr(component_assembly, "_FEWEST_UNKNOWNS", 0)
    factorised = []
    start_factors = FlowSolver._start_factors

    def recorded(solver):
        factorised.append(solver)
        start_factors(solver)

    monkeypatch.setattr(FlowSolver, "_start_factors", recorded)
    return factorised


def system(shift=10.0, viscosity=0.1, wind=0.0, length=1.0, unit=1.0, walls=None):
    """Return the states of a flow in a graded box, and the matrix of an Oseen operator on them."""
    mesh = fd.UnitCubeMesh(3, 3, 3)
    mesh.coordinates.dat.data[:] = length * mesh.coordinates.dat.data_ro**1.5
    x = fd.SpatialCoordinate(mesh)
    data = {"initial": (0, 0, 0), "region": x[0] > -1, "final_time": 1, "dirichlet": walls}
    model = frozen(fdctrl.ControlProblem(fdctrl.Stokes(), mesh, **data)).model
    states = StateSpace(model, mesh, 2)
    factors = [fd.Constant(unit * each) for each in (shift, viscosity * length**2, wind * length)]

    def oseen(y, w):
        return dot(
            fd.as_vector(factors),
            fd.as_vector([dot(y, w), inner(grad(y), grad(w)), dot(y.dx(0), w)]),
        )

    form = states.weak_form(oseen, fd.TrialFunction(states.space), length)
    return states, assembled_matrix(form)


def assert_agree(states, found, expected, error):
    for part in states.is_pressure, ~states.is_pressure:
        size = states.mesh.comm.allreduce(abs(expected[:, part]).sum() / part.sum())
        assert found[:, part] == pytest.approx(expected[:, part], abs=error * size)


def random_loads(states, matrix):
    """Return the loads of random solutions, which so have the right sizes in any units."""
    solutions = np.random.default_rng(states.mesh.comm.rank).normal(size=(2, states.size))
    loads = multiply(matrix, solutions)
    loads[:, states.fixed] = solutions[:, states.fixed]
    return loads


OUTLET = (1, 3, 4, 5, 6)
SLIP = {0: (1, 2), 1: (3, 4), 2: (5, 6)}


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"shift": 0.0, "walls": OUTLET},
        {"viscosity": 0.0, "length": 1e-3},
        {"shift": 1.0, "viscosity": 0.02, "wind": 1.0, "walls": OUTLET},
        {"walls": SLIP},
    ],
    ids=["closed", "steady with an outlet", "projection in mm", "convection", "slip"],
)
@pytest.mark.two_ranks
def test_the_iteration_agrees_with_scipy(monkeypatch, case):
    factorised = iterate(monkeypatch)
    states, matrix = system(**case)
    loads = random_loads(states, matrix)
    solver = states.solver(matrix.copy())
    assert_agree(states, solver.solve(loads), scipy_solution(matrix, states.fixed, loads), 1e-7)
    loads = states.free(loads)
    expected = scipy_solution(matrix, states.fixed, loads, transposed=True)
    assert_agree(
        states, states.free(solver.solve(loads, transposed=True)), states.free(expected), 1e-7
    )
    assert isinstance(solver, FlowSolver)
    assert not factorised


@pytest.mark.parametrize("walls", [OUTLET, SLIP], ids=["one block", "slip"])
@pytest.mark.parametrize("wind", [0.0, 0.5])
@pytest.mark.two_ranks
def test_the_iteration_with_multigrid_agrees_with_scipy(monkeypatch, walls, wind):
    """On so small a mesh, multigrid would lose its trial."""
    factorised = iterate(monkeypatch)
    monkeypatch.setattr(
        approximate_inverses,
        "_quickest_inverse",
        lambda matrix, *_: ApproximateInverse(matrix, approximate_inverses.MULTIGRID),
    )
    states, matrix = system(shift=0.0, wind=wind, walls=walls)
    loads = random_loads(states, matrix)
    solver = states.solver(matrix.copy())
    assert_agree(states, solver.solve(loads), scipy_solution(matrix, states.fixed, loads), 1e-7)
    assert not factorised


@pytest.mark.parametrize(("inertia", "wants_multigrid"), [(0.0, True), (1e5, False)])
@pytest.mark.two_ranks
def test_multigrid_wins_its_trial_only_if_diffusion_dominates(inertia, wants_multigrid):
    space = fd.FunctionSpace(fd.UnitSquareMesh(40, 40), "CG", 1)
    y = fd.TrialFunction(space)
    w = fd.TestFunction(space)
    form = (fd.Constant(inertia) * y * w + inner(grad(y), grad(w))) * dx
    matrix = fd.assemble(form, bcs=fd.DirichletBC(space, 0, "on_boundary")).petscmat
    load = matrix.getDiagonal().array
    inverse = approximate_inverses._quickest_inverse(matrix, load, symmetric=True)
    assert (inverse._ksp.pc.getType() == "gamg") == wants_multigrid


def test_the_iterations_are_few_in_any_units(monkeypatch):
    iterate(monkeypatch)
    counts = []
    for case in {}, {"length": 1e-3, "unit": 1e6}:
        states, matrix = system(**case)
        solver = states.solver(matrix.copy())
        solver.tolerate(1e-6)
        solver.solve(states.free(multiply(states.mass, random_loads(states, states.mass)[:1])))
        counts.append(solver.ksp.its)
    assert 0 < max(counts) <= min(min(counts) + 5, 45)


@pytest.mark.two_ranks
def test_a_rough_solve_can_keep_the_constraint_and_ignore_a_gradient(monkeypatch):
    iterate(monkeypatch)
    states, matrix = system()
    loads = random_loads(states, matrix)
    pressures = states.free(loads * states.is_pressure)
    loads += 1e6 * states.free(multiply(matrix, pressures))
    solver = states.solver(matrix.copy())
    solver.tolerate(1e-3)
    solver.keep_constraint()
    found = solver.solve(loads)
    assert_agree(states, found, scipy_solution(matrix, states.fixed, loads), 0.05)
    residuals = states.free(multiply(matrix, found) - loads)
    assert abs(residuals[:, states.is_pressure]).max() < 1e-12 * abs(pressures).max()


def test_the_iteration_follows_a_matrix_that_changes(monkeypatch):
    factorised = iterate(monkeypatch)
    states, matrix = system()
    loads = random_loads(states, matrix)
    solver = states.solver(matrix.copy(), lasting=False)
    for factor in 1.1, 50.0:
        matrix.scale(factor)
        matrix.copy(solver.matrix)
        solver.update(keep_factors=True)
        assert_agree(states, solver.solve(loads), scipy_solution(matrix, states.fixed, loads), 1e-7)
    assert not factorised


@pytest.mark.two_ranks
def test_a_stalled_iteration_falls_back_or_says_why_it_cannot(monkeypatch):
    factorised = iterate(monkeypatch)
    monkeypatch.setitem(flow_solver._GMRES, "ksp_max_it", 50)
    states, matrix = system(shift=0.0, viscosity=1e-4, wind=1.0)
    loads = random_loads(states, matrix)
    solver = states.solver(matrix.copy())
    solver.keep_constraint()
    assert_agree(states, solver.solve(loads), scipy_solution(matrix, states.fixed, loads), 1e-7)
    assert factorised == [solver]
    monkeypatch.setattr(solver_choice, "available_memory", lambda _: 1e3)
    with pytest.raises(MemoryError, match="iteration does not converge"):
        states.solver(matrix.copy()).solve(loads)


def test_the_estimates_of_memory_are_near_the_peaks_in_the_docs():
    """The cases are the duct, and the cube with 20 cells along each side."""
    for is_linear, sizes, peak in [
        (False, [(382_243, 35_443), (111_225, 4_896)], 9.7e9),
        (True, [(749_864, 68_921), (216_024, 9_261)], 6.9e9),
    ]:
        richer, own = (memory.SpaceSize(3, 3, n, part, is_linear) for n, part in sizes)
        assert memory.replay_memory(richer, own) == pytest.approx(peak, rel=0.15)


@pytest.mark.parametrize("options", [{"ksp_type": "bcgs"}, {"pc_type": "lu"}], ids=str)
def test_a_users_options_apply_to_a_large_flow(monkeypatch, options):
    iterate(monkeypatch)
    with solving_with(options):
        states, matrix = system()
        loads = random_loads(states, matrix)
        solver = states.solver(matrix.copy())
        assert_agree(states, solver.solve(loads), scipy_solution(matrix, states.fixed, loads), 1e-7)
    assert solver.ksp.getType() == options.get("ksp_type", "preonly")


@pytest.mark.two_ranks
def test_only_the_blocks_that_are_not_zero_are_stored(monkeypatch):
    iterate(monkeypatch)
    mesh = fd.UnitCubeMesh(2, 2, 2)
    linear = fd.FunctionSpace(mesh, "CG", 1)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * linear
    y, p = fd.TrialFunctions(space)
    w, q = fd.TestFunctions(space)
    viscosity = fd.Function(linear).assign(1.0)
    form = (viscosity * inner(grad(y), grad(w)) - p * div(w) - q * div(y)) * dx + y[0] * w[2] * ds(
        1
    )
    assembly = matrix_assembly(form)
    matrix = assembly()
    viscosity.interpolate(1 + fd.SpatialCoordinate(mesh)[0])
    assert assembly() is matrix
    expected = fd.assemble(form, mat_type="aij").petscmat
    assert abs(own_rows(matrix) - own_rows(expected)).max() < 1e-14
    block = fd.assemble(fd.TrialFunction(linear) * fd.TestFunction(linear) * dx).petscmat
    assert matrix.getInfo()["nz_used"] <= 10 * block.getInfo()["nz_used"] + linear.dim()


@pytest.mark.slow
@pytest.mark.parametrize("region", [fdctrl.Box((0, 1), (0, 1), (0, 2 / 3)), fdctrl.Boundary(1)])
def test_the_subspace_solver_finds_the_same_control(monkeypatch, region):
    cube = stokes_cube(3)
    data = {"initial": cube.initial, "region": region, "final_time": 1.0}
    problem = fdctrl.ControlProblem(fdctrl.Stokes(0.2), cube.mesh, **data)

    def cost():
        solver = fdctrl.ControlSolver(problem, layers=3, stop=0.5, solver_parameters="subspace")
        return solver.solve().cost

    monkeypatch.setattr(growth, "_LARGEST_COMPLETE_BASIS", 0)
    expected = cost()
    factorised = iterate(monkeypatch)
    rough = []
    allow = FlowSolver.allow_rough_solves
    monkeypatch.setattr(
        FlowSolver, "allow_rough_solves", lambda solver: rough.append(allow(solver))
    )
    assert cost() == pytest.approx(expected, rel=1e-6)
    assert rough
    assert not factorised


@pytest.mark.slow
def test_a_steady_state_and_a_run_with_blowing_and_convection_are_the_same(monkeypatch):
    def fields():
        problem = duct(2, 10.0, region=fdctrl.Boundary(3), final_time=0.2)
        x, _, z = fd.SpatialCoordinate(problem.mesh)
        blowing = fd.as_vector([0, x * (3 - x) * z * (1 - z), 0])
        run = fdctrl.simulate(problem, lambda time: fd.Constant(time) * blowing, steps=4)
        steady = fd.Function(run.final.function_space()).interpolate(problem.target_at(0))
        return [fd.norm(field) for field in (steady, run.final - steady, run.final[1] - x)]

    expected = fields()
    factorised = iterate(monkeypatch)
    assert fields() == pytest.approx(expected, rel=1e-7)
    assert not factorised


@pytest.mark.slow
def test_the_gradient_of_a_run_is_the_same(monkeypatch):
    def gradient():
        cube = stokes_cube(3)
        viscosity = fd.Function(fd.FunctionSpace(cube.mesh, "R", 0), val=0.05)
        data = {"initial": 100 * cube.initial, "region": cube.region, "final_time": 0.5}
        problem = fdctrl.ControlProblem(fdctrl.NavierStokes(viscosity), cube.mesh, **data)
        with set_working_tape():
            continue_annotation()
            try:
                energy = fd.assemble(fdctrl.simulate(problem, steps=2).final ** 2 * dx)
            finally:
                pause_annotation()
            return float(ReducedFunctional(energy, Control(viscosity)).derivative().dat.data_ro[0])

    expected = gradient()
    factorised = iterate(monkeypatch)
    assert expected < 0
    assert gradient() == pytest.approx(expected, rel=1e-6)
    assert not factorised
