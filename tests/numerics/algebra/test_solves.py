"""Multigrid and users' options must give a factorisation's result, or report that they cannot."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse.linalg
from firedrake import dot, dx, grad, inner
from firedrake.petsc import PETSc

import fdctrl
from fdctrl.dynamics import memory
from fdctrl.numerics.algebra import solver_choice, sparse_solver
from fdctrl.numerics.algebra.distributed import from_own_rows, own_rows
from fdctrl.numerics.algebra.guesses import SolutionSpace
from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.algebra.reordered import ReorderedSolver
from fdctrl.numerics.algebra.sparse_solver import SparseSolver, is_positive_definite
from fdctrl.numerics.fem.refinement import from_linear_elements, vertices_of_unknowns
from fdctrl.numerics.support.errors import LinearSolveError

pytestmark = pytest.mark.two_ranks
ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}


@pytest.fixture
def always_multigrid(monkeypatch):
    never = dict.fromkeys(solver_choice._MOST_FACTORISED, 0)
    monkeypatch.setattr(solver_choice, "_MOST_FACTORISED", never)


def choice_for(space):
    return solver_choice.SolverChoice(
        3, lambda: from_linear_elements(space), lambda: vertices_of_unknowns(space)
    )


def system(jump=1.0, wind=0.0, shift=0.0, unit=1.0, components=1):
    """Return a matrix on a cube, the indices of one wall's unknowns, and a `SolverChoice`."""
    mesh = fd.UnitCubeMesh(4, 4, 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2, dim=components)
    y = fd.TrialFunction(space)
    w = fd.TestFunction(space)
    x = fd.SpatialCoordinate(mesh)
    jump, wind, shift, unit = map(fd.Constant, (jump, wind, shift, unit))
    form = fd.conditional(x[0] > 0.5, jump, 1) * inner(grad(y), grad(w)) + shift * inner(y, w)
    form += wind * dot(y.dx(1), w) + y[0] * w[components - 1]
    matrix = fd.assemble(unit * form * dx, mat_type="aij").petscmat
    on_wall = fd.Function(space)
    fd.DirichletBC(space, [1] * components, 1).apply(on_wall)
    return matrix, np.flatnonzero(on_wall.dat.data_ro.ravel()), choice_for(space)


def scipy_solution(matrix, fixed, loads, transposed=False):
    """Return this rank's part of the solutions that SciPy's LU gives for the whole matrix."""
    comm = matrix.comm.tompi4py()
    first, last = matrix.getOwnershipRange()
    whole = scipy.sparse.vstack(comm.allgather(own_rows(matrix))).tolil()
    for row in np.concatenate(comm.allgather(first + fixed)):
        whole[row] = 0
        whole[row, row] = 1
    factors = scipy.sparse.linalg.splu(whole.tocsc())
    whole_loads = np.hstack(comm.allgather(loads))
    return factors.solve(whole_loads.T, "T" if transposed else "N").T[:, first:last]


@pytest.mark.parametrize(
    ("case", "iterates"),
    [
        ({}, True),
        ({"jump": 1e4, "unit": 1e-16}, True),
        ({"wind": 20.0, "unit": 1e-16}, True),
        ({"components": 2}, True),
        ({"shift": -15.0}, True),
        ({"wind": 3e3}, False),
    ],
    ids=str,
)
def test_multigrid_agrees_with_scipy(always_multigrid, case, iterates):
    matrix, fixed, choice = system(**case)
    loads = np.random.default_rng(1).normal(size=(2, matrix.getLocalSize()[0]))
    solver = choice.solver(matrix.copy(), fixed, "few")
    for transposed in False, True:
        expected = scipy_solution(matrix, fixed, loads, transposed)
        found = solver.solve(loads, transposed=transposed)
        assert found == pytest.approx(expected, abs=1e-8 * abs(expected).max())
    assert (solver.ksp.pc.getType() == "mg") == iterates


def test_earlier_solutions_spare_the_iterations_even_after_their_space_was_full(always_multigrid):
    matrix, fixed, choice = system()
    choice._solutions = SolutionSpace(6)
    solver = choice.solver(matrix.copy(), fixed, "sequence")
    random = np.random.default_rng(2)
    usual, *others = random.normal(size=(12, 1, matrix.getLocalSize()[0]))
    iterations = []
    for other in others[1:]:
        solver.solve(usual + 1e-9 * other)
    solver.ksp.setMonitor(lambda *_: iterations.append(1))
    found = solver.solve(3 * usual)
    assert choice._solutions.generation > 0
    assert found == pytest.approx(scipy_solution(matrix, fixed, 3 * usual), abs=1e-7)
    with_a_guess = len(iterations)
    solver.solve(others[0])
    without_a_guess = len(iterations) - with_a_guess
    assert with_a_guess < without_a_guess / 2


@pytest.mark.parametrize("case", [{}, {"wind": 20.0, "components": 2}], ids=str)
def test_factors_in_the_order_of_the_vertices_agree_with_scipy(case, monkeypatch):
    monkeypatch.setattr(solver_choice, "_FEWEST_REORDERED", 0)
    matrix, fixed, choice = system(**case)
    loads = np.random.default_rng(1).normal(size=(3, matrix.getLocalSize()[0]))
    solver = choice.solver(matrix.copy(), fixed, "sequence")
    assert isinstance(solver, ReorderedSolver) == (matrix.comm.size == 1)
    for transposed, keep_factors in (False, True), (True, False), (False, False):
        expected = scipy_solution(matrix, fixed, loads, transposed)
        found = solver.solve(loads, transposed=transposed)
        assert found == pytest.approx(expected, abs=1e-8 * abs(expected).max())
        matrix.shift(0.01)
        matrix.copy(solver.matrix)
        solver.update(keep_factors=keep_factors)


@pytest.mark.parametrize("lasting", [False, True])
def test_multigrid_follows_a_matrix_that_changes(always_multigrid, lasting):
    matrix, fixed, choice = system()
    loads = np.random.default_rng(1).normal(size=(1, matrix.getLocalSize()[0]))
    solver = choice.solver(matrix.copy(), fixed, "sequence", lasting=lasting)
    for factor in 1.0, 1.1, 1.1, 50.0:
        matrix.scale(factor)
        matrix.copy(solver.matrix)
        solver.update(keep_factors=True)
        expected = scipy_solution(matrix, fixed, loads)
        assert solver.solve(loads) == pytest.approx(expected, abs=1e-8 * abs(expected).max())
        assert solver.ksp.getType() == "cg"


@pytest.mark.parametrize(("shift", "definite"), [(-0.99, True), (-1.01, False), (-1e4, False)])
def test_definiteness(shift, definite):
    assert is_positive_definite(system(shift=shift)[0]) == definite


def distributed(whole):
    """Return a SciPy matrix as a PETSc matrix whose rows the ranks share."""
    comm = fd.COMM_WORLD
    rows = np.array_split(np.arange(whole.shape[0]), comm.size)[comm.rank]
    return from_own_rows(scipy.sparse.csr_array(whole)[rows], len(rows), comm)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [-1e-5, 1e-5])
def test_the_pivots_decide_definiteness_if_cg_is_too_slow(shift, monkeypatch):
    """The insulated cube's least eigenvalue is the shift, and only the last pivot shows that."""
    new_ksp = sparse_solver.new_ksp

    def hasty_ksp(*arguments, **named):
        ksp = new_ksp(*arguments, **named)
        ksp.setTolerances(max_it=3)
        return ksp

    monkeypatch.setattr(sparse_solver, "new_ksp", hasty_ksp)
    n = 32  # For a smaller cube, MUMPS would not call ScaLAPACK.
    differences = np.diff(np.eye(n), axis=0)
    line = scipy.sparse.csr_array(differences.T @ differences)
    cube = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line)
    matrix = distributed(cube + shift * scipy.sparse.eye_array(n**3))
    assert is_positive_definite(matrix) == (shift > 0)


def projection(beside):
    """Return the CG solver of a tridiagonal matrix with a unit diagonal, and a row of ones."""
    matrix = distributed(np.eye(20) + beside * (np.eye(20, k=1) + np.eye(20, k=-1)))
    ones = np.ones((1, matrix.getLocalSize()[0]))
    return SparseSolver(matrix, np.empty(0, dtype=int), "cg"), ones


def test_a_projection_never_returns_zero_for_a_load_that_cg_cannot_square():
    solver, ones = projection(0.25)
    for unit in 1e-200, 1e200:
        assert solver.solve(unit * ones) / unit == pytest.approx(solver.solve(ones))
    assert np.isnan(solver.solve(np.nan * ones)).all()


def test_a_projection_that_breaks_down_says_so():
    solver, ones = projection(2.0)
    with pytest.raises(LinearSolveError, match="a projection failed: the matrix is indefinite"):
        solver.solve(np.random.default_rng(0).normal(size=ones.shape))


def iterations_on_a_bar(parameters, degree=2, unit=1.0):
    """Return the iterations of one solve on a long bar, where the coarsest level matters most."""
    space = fd.VectorFunctionSpace(fd.BoxMesh(60, 2, 2, 30, 1, 1), "CG", degree, dim=1)
    form = inner(grad(fd.TrialFunction(space)), grad(fd.TestFunction(space))) * dx
    matrix = fd.assemble(form, mat_type="aij").petscmat
    matrix.scale(unit)
    size = matrix.getLocalSize()[0]
    fixed = fd.DirichletBC(space, 0, 1).nodes
    iterations = []
    with solving_with(parameters):
        choice = choice_for(space)
        solver = choice.solver(matrix, fixed[fixed < size], "few")
        solver.ksp.setMonitor(lambda *_: iterations.append(1))
        solver.solve(np.ones((1, size)))
    return len(iterations)


@pytest.mark.parametrize(
    "parameters",
    [None, {"ksp_type": "minres"}, {"mg_coarse_pc_type": "lu"}, {"pc_type": "gamg"}],
    ids=str,
)
def test_the_iterations_do_not_depend_on_the_units(always_multigrid, parameters):
    plain, tiny = (iterations_on_a_bar(parameters, unit=unit) for unit in (1.0, 1e-18))
    assert tiny <= 1.2 * plain


def test_options_reach_the_levels_of_multigrid(always_multigrid):
    without_coarse_solve = iterations_on_a_bar({"mg_coarse_pc_type": "jacobi"})
    with_more_smoothing = iterations_on_a_bar({"mg_levels_sub_pc_factor_levels": 2})
    assert with_more_smoothing < iterations_on_a_bar(None) < without_coarse_solve / 2


def test_multigrid_by_name_is_the_usual_one_on_linear_elements_too(always_multigrid):
    named = iterations_on_a_bar({"pc_type": "mg"}, degree=1)
    assert named <= 1.2 * iterations_on_a_bar(None, degree=1)


def rod(**changes):
    data = {"initial": 1, "region": fdctrl.Box((0.2, 0.6)), "final_time": 1}
    return fdctrl.ControlProblem(fdctrl.Heat(0.1), fd.UnitIntervalMesh(10), **data | changes)


class Jacobi(fd.PCBase):
    """A user's preconditioner that needs only the matrix."""

    def initialize(self, pc):
        self.diagonal = pc.getOperators()[1].getDiagonal()

    def apply(self, pc, residual, correction):
        correction.pointwiseDivide(residual, self.diagonal)

    update = initialize
    applyTranspose = apply


def difference(problem, parameters):
    """Return the relative change that these `solver_parameters` make to a run's final state."""
    plain, other = (
        fdctrl.simulate(problem, steps=20, solver_parameters=each).final
        for each in (None, parameters)
    )
    return fd.errornorm(plain, other) / fd.norm(plain)


@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_type": "mg"},
        *(
            {"pc_type": "mg", "ksp_type": name}
            for name in ("gmres", "bcgs", "richardson", "symmlq")
        ),
        {"pc_type": "mg", "pc_mg_type": "multiplicative", "mg_levels_pc_type": "sor"},
        {"pc_type": "python", "pc_python_type": f"{__name__}.Jacobi"},
        {"pc_type": "lu"},
        {"pc_type": "gamg", "ksp": {"type": "cg", "rtol": 0.05}},
        {"pc_type": "jacobi", "ksp_max_it": 8, "ksp_convergence_test": "skip"},
    ],
    ids=str,
)
def test_loose_options_do_not_change_a_run(parameters):
    assert difference(rod(), parameters) < 1e-10


@pytest.mark.parametrize("useless", [{"ksp_atol": 1e9}, {"ksp_type": "preonly"}], ids=str)
def test_options_that_do_not_solve_give_way_with_a_warning(useless):
    with pytest.warns(UserWarning, match="failed with these solver_parameters"):
        assert difference(rod(), {"pc_type": "none", **useless}) < 1e-10


def test_options_reach_the_replay_and_leave_its_verdict_alone(monkeypatch):
    problem = rod()
    before = PETSc.Options().getAll()
    sizes = set()
    checked_solver = solver_choice.CheckedSolver

    def recording_solver(matrix, *arguments):
        sizes.add(matrix.size[0])
        return checked_solver(matrix, *arguments)

    monkeypatch.setattr(solver_choice, "CheckedSolver", recording_solver)
    loose = {"pc_type": "jacobi", "ksp_rtol": 0.01}
    solution = fdctrl.find_control(problem, tolerance=1e-2, solver_parameters=loose)
    assert {21, 41} <= sizes
    sizes.clear()
    plain = fdctrl.verify(solution, tolerance=1e-2)
    assert solution.report.ratio == pytest.approx(plain.ratio, rel=0.1)
    assert not sizes
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ("direct", TypeError, "dict of PETSc options"),
        ({"pc_type": ["lu"]}, TypeError, "a string, a number or None"),
        ({"snes_rtol": 1e-3}, ValueError, "cannot set 'snes_rtol'"),
        ({"pc_type": "gmag"}, ValueError, "PETSc refused.*gmag"),
        (ASSEMBLED, ValueError, "AssembledPC.*no form"),
        ({"pc_type": "mg", "mg_coarse": ASSEMBLED}, ValueError, "AssembledPC.*no form"),
        ({"ksp_rtoll": 1e-3}, UserWarning, "no solve in space used.*ksp_rtoll"),
    ],
)
def test_bad_options(parameters, error, message):
    with pytest.raises(error, match=message):
        fdctrl.simulate(rod(), steps=2, solver_parameters=parameters)


def test_a_simulation_that_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match="the simulation has about"):
        fdctrl.simulate(rod(), refine=40)


def test_the_estimate_of_memory_follows_the_choice():
    flow = memory.SpaceSize(3, 3, 2_000_000, pressures=180_000)
    factorised = {"pc_type": "lu"}
    with pytest.warns(UserWarning, match="no solve in space used"), solving_with(factorised):
        with_factors = memory.run_memory(flow)
    assert 3 * memory.run_memory(flow) < with_factors


def warm_cube(**changes):
    """Return a cube of 2,197 unknowns, whose set-point is a million times its initial deviation."""
    mesh = fd.UnitCubeMesh(6, 6, 6)
    x = fd.SpatialCoordinate(mesh)
    data = {"initial": 1e6 + x[0], "target": fdctrl.SteadyState(1e6 + 0.5), "dirichlet": ()}
    data |= {"region": fdctrl.Actuators(1, x[0]), "final_time": 1}
    return fdctrl.ControlProblem(fdctrl.Heat(0.5), mesh, **data | changes)


@pytest.mark.slow
def test_multigrid_leaves_a_replay_unchanged_at_a_large_offset(always_multigrid, monkeypatch):
    problem = warm_cube(bounds=(-50, 50))
    solution = fdctrl.find_control(problem, tolerance=1e-2)
    iterated = fdctrl.verify(solution, refine=0, tolerance=1e-2)
    monkeypatch.undo()
    factorised = fdctrl.verify(solution, refine=0, tolerance=1e-2)
    assert iterated.passed
    assert iterated.ratio == pytest.approx(factorised.ratio, rel=1e-3)
