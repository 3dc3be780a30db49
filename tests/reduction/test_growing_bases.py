"""Meshes just large enough for the solvers to grow a basis, as they do on users' meshes.

The subspace solver starts with a complete basis if there are at most 300 free unknowns, and the
baseline if there are fewer than 1,800. A flow's constraints count against its unknowns.
"""

import firedrake as fd
import pytest
from helpers import cavity, plate, solve
from independent import TimeLoop, heat, navier_stokes, penalised_optimum, sine_series

import fdctrl
from verification.cases.feedback import bump

slow = pytest.mark.slow
two_ranks = pytest.mark.two_ranks
EARLY = {"layers": 6, "stop": 0.8}
LEFT_PART = fdctrl.Box((0, 0.75), (0, 1))


def field():
    """This plate, like those of the other cases, has at least 361 free unknowns."""
    return plate(), heat(0.1, 1), {}


def actuators():
    mesh = fd.UnitSquareMesh(10, 10)
    centres = (0.3, 0.3), (0.7, 0.35), (0.35, 0.72), (0.65, 0.62)
    shapes = [bump(mesh, centre, 0.2) for centre in centres]
    return plate(mesh=mesh, region=fdctrl.Actuators(*shapes)), heat(0.1, 1), {"shapes": shapes}


def flux():
    problem = plate(equation=fdctrl.Heat(0.3, 1), region=fdctrl.Boundary(1, flux=True))
    return problem, heat(0.3, 1), {"walls": (2, 3, 4), "flux": (1,)}


def wall_values():
    problem = plate(equation=fdctrl.Heat(0.2, 1), region=fdctrl.Boundary(1))
    return problem, heat(0.2, 1), {"driven": (1,)}


def semilinear():
    problem = plate(equation=fdctrl.SemilinearHeat(lambda y: y**3, 0.1), initial=2)
    return problem, lambda y, w: heat(0.1)(y, w) + y**3 * w * fd.dx, {}


def unstable():
    return plate(equation=fdctrl.Heat(0.3, -12)), heat(0.3, -12), {}


def stokes(cells=8):
    """This flow, like those of the other cases, has 450 free unknowns and 81 constraints."""
    return cavity(cells, region=LEFT_PART), heat(0.05), {}


def driven_stokes():
    problem = cavity(8, equation=fdctrl.Stokes(0.07), region=fdctrl.Boundary(1, 4))
    return problem, heat(0.07), {"driven": (1, 4)}


def convection():
    problem = cavity(8, equation=fdctrl.NavierStokes(0.05), region=LEFT_PART)
    return problem, navier_stokes(0.05), {}


def assert_confirmed(result, form, options, tolerance, steps=50):
    distances = TimeLoop(result, form, **options).distances(steps=steps)
    assert distances.miss <= tolerance
    assert result.report.uncontrolled == pytest.approx(distances.uncontrolled, rel=1e-2)


@pytest.mark.parametrize(
    "case, tolerance",
    [
        pytest.param(field, 1e-3, marks=two_ranks),
        (actuators, 1e-3),
        pytest.param(flux, 1e-3, marks=slow),
        pytest.param(wall_values, 1e-2, marks=slow),
        pytest.param(semilinear, 1e-3, marks=slow),
        pytest.param(stokes, 1e-2, marks=[slow, two_ranks]),
        pytest.param(convection, 1e-2, marks=slow),
    ],
)
def test_a_time_loop_confirms_the_control(case, tolerance):
    problem, form, options = case()
    assert_confirmed(fdctrl.find_control(problem, tolerance=tolerance), form, options, tolerance)


@pytest.mark.parametrize(
    "case",
    [
        unstable,
        pytest.param(actuators, marks=slow),
        pytest.param(wall_values, marks=slow),
        pytest.param(stokes, marks=slow),
    ],
)
@pytest.mark.slow
def test_a_time_loop_confirms_the_law(case):
    problem, form, options = case()
    assert_confirmed(fdctrl.find_feedback(problem, tolerance=1e-2), form, options, 1e-2, steps=100)


@pytest.mark.filterwarnings("ignore:the mesh does not resolve")  # Both have the same coarse mesh.
@pytest.mark.parametrize(
    "case",
    [
        wall_values,
        pytest.param(flux, marks=slow),
        pytest.param(stokes, marks=slow),
        pytest.param(semilinear, marks=slow),
        pytest.param(driven_stokes, marks=slow),
        pytest.param(convection, marks=slow),
    ],
)
@pytest.mark.slow
def test_the_grown_basis_gives_the_direct_solution(case):
    """A control that reaches the target need not be the one of least cost."""
    problem, *_ = case()
    found, direct = (solve(problem, solver_parameters=n, **EARLY) for n in ("subspace", "direct"))
    assert found.cost == pytest.approx(direct.cost, rel=1e-6)
    assert fd.errornorm(direct.control(0.3), found.control(0.3)) < 1e-3 * fd.norm(
        direct.control(0.3)
    )


@pytest.mark.parametrize("case", [field, stokes])
@pytest.mark.slow
def test_these_meshes_are_large_enough_for_the_basis_to_grow(case):
    problem, *_ = case()
    with pytest.raises(fd.ConvergenceError, match="after 1 enlargements"):
        solve(problem, solver_parameters={"preset": "subspace", "ksp_max_it": 1}, **EARLY)


@two_ranks
@pytest.mark.slow
def test_the_baseline_finds_the_optimum_of_a_sine_series():
    """There are 2,401 free unknowns. The baseline promises a cost within 1% of the least."""
    mesh = fd.UnitSquareMesh(25, 25)
    penalty = 1e-5
    x, y = fd.SpatialCoordinate(mesh)
    problem = plate(mesh=mesh, initial=fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    result = fdctrl.minimum_norm_control(problem, penalty=penalty)
    norm, distance = penalised_optimum(0.1, 1, penalty)
    reached = sine_series(result, 0.1, 1, sines=20).controlled
    cost = result.control_norm**2 + reached**2 / penalty
    assert 1 <= cost / (norm**2 + distance**2 / penalty) <= 1.01
    assert result.control_norm == pytest.approx(norm, rel=1e-2)


@slow
def test_a_time_loop_confirms_the_baseline_of_a_flow():
    """The flow has 1,854 more free unknowns than constraints."""
    problem, form, options = stokes(17)
    result = fdctrl.minimum_norm_control(problem, tolerance=5e-2, steps=30)
    assert_confirmed(result, form, options, 5e-2, steps=60)
