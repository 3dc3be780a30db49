"""Each extension's control passes the replay, and does better on a finer mesh."""

import firedrake as fd
import pytest
from helpers import Given, idle, rod, scaled, solve

import fdctrl
from verification.cases import extensions as cases


@pytest.mark.parametrize(
    "build, cells, tolerance",
    [
        (cases.allen_cahn, 10, 1e-3),
        (cases.blow_up, 5, 1e-3),
        (cases.interrupted_region, 10, 1e-3),
        (cases.heated_wall, 6, 1e-3),
        (cases.advection, 5, 1e-3),
        (cases.two_species, 5, 1e-3),
        (cases.insulated, 5, 1e-3),
        (cases.periodic, 5, 1e-3),
    ],
)
@pytest.mark.slow
def test_the_ratio_falls_under_refinement(build, cells, tolerance):
    coarse, fine = (
        fdctrl.verify(solve(build(n)), steps=1000, tolerance=tolerance) for n in (cells, 2 * cells)
    )
    assert fine.passed
    assert fine.ratio < coarse.ratio / 2
    assert fine.uncontrolled > 0.01 * fine.uncontrolled_curve[0]


@pytest.mark.slow
def test_fewer_components_cost_more():
    both, first = (
        solve(rod(equation=cases.TwoSpecies(), initial=(1, 1), controlled=c)) for c in (None, 0)
    )
    assert first.cost > both.cost
    assert both.control(0.2).dat.data_ro.any(axis=0).all()
    assert first.control(0.2).dat.data_ro.any(axis=0).tolist() == [True, False]


@pytest.mark.slow
def test_a_flow_is_stilled_from_its_walls():
    assert fdctrl.verify(solve(cases.driven_walls(10), layers=12), steps=200).passed


def test_a_moving_region_lowers_the_cost():
    fixed, moving = (solve(cases.moving_region(40, swing)) for swing in (0.0, 0.35))
    assert moving.cost < fixed.cost / 10


def test_a_region_that_is_off_has_no_control():
    solution = solve(cases.interrupted_region(10))
    active = [solution.control(t).dat.data_ro.any() for t in (0.05, 0.2, 0.4, 0.6, 0.8)]
    assert active == [False, True, False, True, False]


@pytest.mark.parametrize("power, time", [(2, 0.25), (3, 1 / 32)])
@pytest.mark.slow
def test_the_time_of_a_blow_up_is_reported(power, time):
    """With insulated ends a constant solves y' = y^power. The cubic's steps have false roots."""
    equation = fdctrl.SemilinearHeat(lambda y: -(y**power), diffusivity=0.2)
    report = fdctrl.verify(idle(rod(5, equation=equation, initial=4, dirichlet=())), steps=1000)
    assert report.blow_up == pytest.approx(time, rel=3e-2)
    assert report.verdict == "failed"
    assert "uncontrolled run blows up at t = 0." in str(report)
    assert "The controlled run blows up" in str(report)


@pytest.mark.slow
def test_the_baseline_prevents_a_blow_up():
    problem = cases.blow_up(5)
    assert fdctrl.verify(fdctrl.minimum_norm_control(problem, penalty=1e-5, steps=50), steps=200)


@pytest.mark.slow
def test_a_nonlinearity_with_a_kink():
    """The state crosses the kink on its way to the target, and the logarithm forbids rest."""
    equation = fdctrl.SemilinearHeat(lambda y: fd.ln(y / 4) + abs(y - 4.5) - 0.5, 0.2)
    solution = solve(rod(equation=equation, initial=lambda x: 4 + 2 * fd.sin(fd.pi * x), target=4))
    assert fdctrl.verify(solution, steps=300, tolerance=1e-3).passed


@pytest.mark.slow
def test_the_fixed_point_controls_a_semilinear_equation():
    newton, fixed = (solve(cases.allen_cahn(10), nonlinear_solver=m) for m in (None, "fixed-point"))
    assert newton.cost < fixed.cost
    assert fdctrl.verify(fixed, steps=200, tolerance=1e-3).passed


@pytest.mark.two_ranks
@pytest.mark.slow
def test_a_system_that_cannot_be_controlled_never_passes():
    for coupling in 0.0, fd.Constant(0.0):
        with pytest.raises(ValueError, match=r"cannot be controlled.*components \[1\]"):
            cases.two_species(10, coupling)
    barely = cases.two_species(10, 1e-11)
    try:
        assert not fdctrl.verify(solve(barely), steps=200).passed
    except fd.ConvergenceError as error:
        assert "double precision" in str(error)


def test_a_control_gains_nothing_on_a_component_that_is_not_controlled():
    problem = cases.two_species(10)
    report = fdctrl.verify(Given(problem, lambda t: (0.0, 5.0)), steps=20)
    assert report.ratio == pytest.approx(1)


@pytest.mark.slow
def test_an_equation_of_ones_own_sees_assignments_and_time():
    t = fd.Constant(0.0)
    strength = fd.Constant(1.0)
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x)

    class Own(fdctrl.Equation):
        def operator(self, y, w):
            return (0.1 * y.dx(0) * w.dx(0) + strength * (t * (field * y * w))) * fd.dx

    solver = fdctrl.ControlSolver(rod(mesh=mesh, equation=Own(), time=t))
    first = solver.solve()
    strength.assign(-4.0)
    built_in = solve(rod(mesh=mesh, equation=fdctrl.Heat(0.1, -4 * x * t), time=t))
    assert solver.solve().cost == pytest.approx(built_in.cost, rel=1e-8)
    assert fdctrl.verify(first, steps=200, tolerance=1e-3).passed


@pytest.mark.parametrize(
    "operator, error, message",
    [
        (lambda y, w: y * w + y, ValueError, "linear in w"),
        (lambda y, w: w, ValueError, "both y and w"),
        (lambda y, w: y.dx(0).dx(0) * w, ValueError, "second derivatives"),
        (lambda y, w: fd.grad(y) * w, TypeError, "scalar"),
        (lambda y, w: fd.Constant(float("nan")) * y * w, ValueError, "must be finite"),
    ],
)
def test_a_bad_operator_is_refused(operator, error, message):
    equation = type("Own", (fdctrl.Equation,), {"operator": staticmethod(operator)})()
    with pytest.raises(error, match=message):
        rod(equation=equation)


def test_a_scaled_boundary_control_fails():
    solution = solve(cases.heated_wall(6))
    assert fdctrl.verify(scaled(solution, 0.9), steps=200).ratio == pytest.approx(0.1, rel=0.1)
