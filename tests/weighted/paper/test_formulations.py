"""The paper's formulations. verification/cases/heat.py has the source of the reference values."""

import firedrake as fd
import numpy as np
import pytest
from helpers import cavity, curved_disk, rod, solve

import fdctrl
from verification.cases.domains import l_shape, trapezium
from verification.cases.flows import stokes_brief
from verification.cases.heat import CASES
from verification.studies.inf_sup import inf_sup
from verification.tools.distance import control_distance

HEAT = "primal", "mixed-c1", "mixed-c0", "rescaled"


@pytest.mark.parametrize(
    "name", ["heat1d", pytest.param("heat1d_slow", marks=pytest.mark.two_ranks)]
)
@pytest.mark.slow
def test_heat_on_an_interval(name):
    case = CASES[name]
    costs = set()
    for formulation in ("petrov-galerkin", *HEAT):
        solution = case.solve(20, formulation=formulation)
        assert solution.cost == pytest.approx(case.reference.cost, rel=1e-2)
        assert solution.control_norm == pytest.approx(case.reference.control_norm, rel=1e-2)
        assert fdctrl.verify(solution, steps=400, tolerance=1e-3).passed
        assert not solution.control(1.0).dat.data_ro.any()
        costs.add(f"{solution.cost:.9g}")
    assert len(costs) == 5  # Equal costs would mean that two names select the same system.


@pytest.mark.parametrize("formulation", HEAT)
@pytest.mark.slow
def test_the_papers_heat_experiment(formulation):
    case = CASES["heat2d_paper"]
    solution = case.solve(5, formulation=formulation)
    assert solution.control_norm == pytest.approx(case.reference.control_norm, rel=2e-2)
    assert solution.state_norm == pytest.approx(case.reference.state_norm, rel=1e-2)


@pytest.mark.parametrize("formulation", ["primal", "mixed-c0"])
@pytest.mark.slow
def test_the_unscaled_forms_give_the_usual_fields(formulation):
    solution, default = (CASES["heat1d"].solve(20, formulation=f) for f in (formulation, None))
    assert control_distance(solution, default) < 2e-3
    (x,) = fd.SpatialCoordinate(solution.problem.mesh)
    assert fd.errornorm(fd.sin(fd.pi * x), solution.state(0.0)) < 1e-2
    assert fd.norm(solution.scaled_state) == pytest.approx(fd.norm(default.scaled_state), rel=1e-2)
    assert fd.norm(solution.scaled_adjoint) == pytest.approx(
        fd.norm(default.scaled_adjoint), rel=1e-2
    )


@pytest.mark.slow
def test_c1_elements_on_slanted_sides_bound_the_cost_from_below():
    mesh = trapezium(4)
    problem = rod(mesh=mesh, initial=1, region=fd.SpatialCoordinate(mesh)[0] < 0.75)
    bell, argyris = (solve(problem, formulation="primal", element=e) for e in ("Bell", "Argyris"))
    assert bell.cost < argyris.cost == pytest.approx(solve(problem, degree=4).cost, rel=5e-2)
    for solution in bell, argyris:
        assert fdctrl.verify(solution, steps=200).passed
        control = solution.control(0.3)
        assert fd.assemble(control**2 * fd.ds) < 1e-20 * fd.norm(control) ** 2


@pytest.mark.parametrize("formulation", HEAT)
@pytest.mark.slow
def test_data_that_change_in_time(formulation):
    t = fd.Constant(0.0)
    problem = rod(
        equation=lambda x: fdctrl.Heat(0.1 + 0.05 * fd.sin(4 * t + x), 3 * x * t),
        region=fdctrl.Ball(0.3 + 0.4 * t, 0.3),
        time=t,
    )
    solution = solve(problem, formulation=formulation)
    assert fdctrl.verify(solution, steps=300, tolerance=1e-3).passed


@pytest.mark.slow
def test_a_degree_for_each_field():
    case = CASES["heat1d_slow"]
    options = {
        "degree": {"p": 3, "z": 4, "lambda": 3},
        "time_degree": {"p": 2, "z": 3, "lambda": 2},
        "layers": np.linspace(0, 1, 31),
    }
    solver = case.solver(20, formulation="rescaled", **options)
    assert solver.unknowns == 59 * 61 + 81 * 91 + 59 * 60  # λ̂ is zero at T.
    solution = solver.solve()
    assert solution.times[-1] == 1
    assert solution.cost == pytest.approx(case.reference.cost, rel=1e-2)


def test_a_new_initial_state_is_solved_for():
    size = fd.Constant(1.0)
    solver = fdctrl.ControlSolver(rod(initial=size), formulation="mixed-c0")
    first = solver.solve()
    size.assign(3.0)
    assert solver.solve().cost == pytest.approx(9 * first.cost)
    size.assign(0.0)
    assert solver.solve().control_norm == 0


@pytest.fixture(scope="module")
def stokes_reference():
    return solve(stokes_brief(8), layers=10)


@pytest.mark.parametrize(
    "formulation, cells",
    [
        ("primal", 2),
        ("solenoidal-c1", 2),
        ("multiplier-c1", 4),
        ("mixed-c1", 4),
        ("solenoidal-c0", 4),
        ("mixed-c0", 6),
    ],
)
@pytest.mark.slow
def test_stokes_agrees_with_the_default(formulation, cells, stokes_reference):
    """The `formulations` study refines these, which takes minutes."""
    solution = solve(stokes_brief(cells), layers=12, formulation=formulation)
    assert solution.cost == pytest.approx(stokes_reference.cost, rel=5e-2)
    assert solution.control_norm == pytest.approx(stokes_reference.control_norm, rel=5e-2)
    assert fdctrl.verify(solution, steps=200).passed


@pytest.mark.slow
def test_navier_stokes_by_the_papers_fixed_point():
    problem = cavity(equation=fdctrl.NavierStokes(0.05))
    solution = solve(problem, formulation="mixed-c0", layers=8)
    assert solution.iterations > 2
    assert solution.history[-1] <= 1e-7
    assert fdctrl.verify(solution, steps=100).passed


@pytest.mark.slow
def test_the_inf_sup_constant_falls_with_the_square_root_of_the_step():
    problem = CASES["heat1d"].problem(20)
    coarse, fine = (inf_sup(problem, layers, formulation="rescaled") for layers in (10, 40))
    assert coarse / fine == pytest.approx(2, rel=0.2)


def square(**options):
    return rod(mesh=fd.UnitSquareMesh(2, 2, **options), region=fdctrl.Box((0, 1), (0, 1)))


def jumping():
    return rod(equation=lambda x: fdctrl.Heat(fd.conditional(x < 0.5, 1, 2)))


REFUSED = [
    (rod, {"formulation": "solenoidal-c0"}, "not for Heat.*'mixed-c1', 'petrov.*'rescaled'"),
    (cavity, {"formulation": "rescaled"}, "not for Stokes.*'solenoidal-c1'"),
    (
        lambda: cavity(equation=fdctrl.NavierStokes()),
        {"formulation": "primal"},
        r"\['mixed-c0', 'petrov-galerkin'\]",
    ),
    (
        lambda: square(quadrilateral=True),
        {"formulation": "primal"},
        r"quadrilateral.*\['mixed-c0', 'petrov-galerkin', 'rescaled'\]",
    ),
    (
        lambda: rod(mesh=curved_disk(1), region=fdctrl.Ball((0, 0), 9)),
        {"formulation": "primal"},
        "curved",
    ),
    (jumping, {"formulation": "mixed-c1"}, "may jump"),
    (square, {"formulation": "primal", "element": "Hermite"}, "Argyris"),
    (square, {"formulation": "primal", "element": "Bell", "degree": 6}, "at most 5"),
    (rod, {"formulation": "primal", "degree": {"z": 2}}, r"fields are \['p'\]"),
    (rod, {"formulation": "rescaled", "time_element": {"p": "DG"}}, "time_element of p"),
    (rod, {"degree": {"p": 2}}, "paper's formulations"),
    (rod, {"formulation": "primal", "stop": 0.995}, "overflow"),
    (rod, {"formulation": "rescaled", "solver_parameters": "multigrid"}, "default formulation"),
    (rod, {"solver_parameters": "arrow-hurwicz"}, r"\['mixed-c0', 'mixed-c1', 'rescaled'\]"),
    (rod, {"formulation": "primal", "solver_parameters": "arrow-hurwicz"}, "no multiplier"),
]


@pytest.mark.two_ranks
@pytest.mark.parametrize("build, options, message", REFUSED)
def test_what_does_not_suit_is_refused(build, options, message):
    with pytest.raises(ValueError, match=message):
        fdctrl.ControlSolver(build(), **options)


@pytest.mark.two_ranks
@pytest.mark.slow
def test_holes_are_refused_and_corners_reported():
    square = fd.UnitSquareMesh(3, 3)
    x = fd.SpatialCoordinate(square) - fd.as_vector([0.5, 0.5])
    keep = fd.Function(fd.FunctionSpace(square, "DG", 0))
    keep.interpolate(fd.conditional(fd.dot(x, x) > 0.02, 1, 0))
    frame = fd.Submesh(fd.RelabeledMesh(square, [keep], [1]), 2, 1)
    with pytest.raises(ValueError, match="simply connected.*'multiplier-c1'"):
        fdctrl.ControlSolver(cavity(mesh=frame, initial=0), formulation="solenoidal-c0")
    with pytest.warns(UserWarning, match="re-entrant corner"):
        problem = rod(mesh=l_shape(2), region=fdctrl.Box((0, 1), (0, 1)))
        fdctrl.ControlSolver(problem, formulation="primal")
