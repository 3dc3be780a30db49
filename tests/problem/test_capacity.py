"""Heat capacity and axisymmetry, against finite volumes and a Bessel series."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from firedrake import ds, dx, grad, inner
from helpers import cavity, rod, solve

import fdctrl

# A wall of copper and steel, 0.1 m thick, in SI units. A heater lies in the copper.
K = (400.0, 16.0)
C = (3.4e6, 3.9e6 / 3)
LENGTH = 0.1


def heater(x, maximum=fd.max_value):
    return 1e4 * maximum(1 - ((x - 0.03) / 0.015) ** 2, 0) ** 2


def two_metals(**changes):
    mesh = fd.IntervalMesh(30, LENGTH)
    (x,) = fd.SpatialCoordinate(mesh)
    k, c = (fd.conditional(x < 0.05, *pair) for pair in (K, C))
    data = {"initial": 100.0, "region": fdctrl.Actuators(heater(x)), "final_time": 200.0}
    return fdctrl.ControlProblem(fdctrl.Heat(k, capacity=c), mesh, dirichlet=2, **data | changes)


def finite_volumes(amplitude, final_time, volumes=400, steps=2000):
    """Return the volumes' centres and final temperatures.

    The left face is insulated, and the right face is held at 0.
    """
    h = LENGTH / volumes
    x = h * (np.arange(volumes) + 0.5)
    k, c = (np.where(x < 0.05, *pair) for pair in (K, C))
    links = 2 / (1 / k[1:] + 1 / k[:-1]) / h**2
    matrix = np.diag(np.append(links, 2 * k[-1] / h**2) + np.append(0, links))
    matrix -= np.diag(links, 1) + np.diag(links, -1)
    rates, modes = scipy.linalg.eigh(matrix, np.diag(c))
    state = modes.T @ (100 * c)
    load = modes.T @ heater(x, np.maximum)
    dt = final_time / steps
    for n in range(steps):
        decay = np.exp(-rates * dt)
        state = decay * state + (1 - decay) / rates * load * amplitude((n + 0.5) * dt)
    return x, modes @ state


def values_at(field, points):
    return fd.PointEvaluator(field.function_space().mesh(), points[:, None]).evaluate(field)


def test_a_wall_of_two_metals_agrees_with_finite_volumes():
    def power(t):
        return 300 * np.sin(t / 40)

    run = fdctrl.simulate(two_metals(), lambda t: np.array([power(t)]), steps=400)
    x, expected = finite_volumes(power, 200.0)
    assert abs(expected - finite_volumes(lambda t: 0, 200.0)[1]).max() > 1
    assert values_at(run.final, x) == pytest.approx(expected, abs=5e-3)


def test_a_control_brings_the_finite_volumes_to_rest():
    solution = fdctrl.find_control(two_metals(), tolerance=1e-3)
    _, controlled = finite_volumes(lambda t: solution.amplitudes(t)[0], 200.0)
    _, free = finite_volumes(lambda t: 0, 200.0)
    assert np.linalg.norm(controlled) < 1e-3 * np.linalg.norm(free)
    assert solution.report.uncontrolled == pytest.approx(np.sqrt(LENGTH * np.mean(free**2)), 1e-3)


@pytest.mark.slow
def test_a_law_and_the_baseline_take_a_capacity(shared_path):
    problem = two_metals()
    _, free = finite_volumes(lambda t: 0, 200.0)
    fdctrl.find_feedback(problem, tolerance=1e-2).save(shared_path / "law.h5")
    baseline = fdctrl.minimum_norm_control(problem, tolerance=1e-2)
    for result in fdctrl.load(shared_path / "law.h5").closed_loop, baseline:
        _, controlled = finite_volumes(lambda t, result=result: result.amplitudes(t)[0], 200.0)
        assert np.linalg.norm(controlled) < 1e-2 * np.linalg.norm(free)
    assert baseline.control_norm < fdctrl.find_control(problem, tolerance=1e-2).control_norm


@pytest.mark.parametrize("region", [fdctrl.Box((0.2, 0.6)), fdctrl.Boundary(1)])
def test_a_uniform_capacity_changes_only_the_unit_of_a_source(region):
    plain = solve(rod(region=region), solver_parameters="subspace", stop=0.9)
    heavy = solve(rod(equation=fdctrl.Heat(1e5, 1e6, capacity=1e6), region=region), stop=0.9)
    unit = 1 if isinstance(region, fdctrl.Boundary) else 1e6
    assert heavy.cost == pytest.approx(plain.cost, rel=1e-6)
    assert heavy.control_norm == pytest.approx(unit * plain.control_norm, rel=1e-6)


def with_mass(mass, components=None):
    methods = {"mass": lambda self, y, w: mass(y, w), "components": components}
    methods["operator"] = lambda self, y, w: 0.1 * inner(grad(y), grad(w))
    return type("Own", (fdctrl.Equation,), methods)()


def test_a_wall_that_stores_heat_keeps_the_total():
    """Both ends store heat, so neither is a Dirichlet wall.

    The total heat is 1/3 + ½, and the total capacity is 1 + 2·½, so the rod ends at 5/12.
    """
    equation = with_mass(lambda y, w: y * w * dx + 0.5 * y * w * ds)
    run = fdctrl.simulate(rod(equation=equation, initial=lambda x: x**2, final_time=60), steps=100)
    assert run.final.dat.data_ro == pytest.approx(5 / 12, rel=1e-6)


@pytest.mark.two_ranks
def test_a_bad_mass_is_refused():
    t = fd.Constant(0.0)
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    for equation, words in [
        (fdctrl.Heat(capacity=x - 0.5), "capacity must be positive"),
        (fdctrl.Heat(capacity=1 + t), "must not depend on time"),
        (with_mass(lambda y, w: (1 + y**2) * y * w), "must not depend on the state"),
        (with_mass(lambda y, w: (x - 0.1) * y * w), "must be positive"),
        (with_mass(lambda y, w: y * w * dx - y * w * ds), "positive definite"),
        (with_mass(lambda y, w: inner(y, w) + y[0] * w[1], 2), "symmetric"),
        (with_mass(lambda y, w: y * w**2), "equation's mass must be linear in w"),
    ]:
        with pytest.raises(ValueError, match=words):
            rod(mesh=mesh, equation=equation, time=t, initial=0)


@pytest.mark.parametrize("options", [{"solver_parameters": "direct"}, {"formulation": "rescaled"}])
def test_other_solvers_refuse_a_capacity_and_axisymmetry_by_name(options):
    with pytest.raises(ValueError, match="a capacity"):
        solve(rod(equation=fdctrl.Heat(capacity=2.0)), **options)
    with pytest.raises(ValueError, match="axisymmetry"):
        solve(rod(axisymmetric=True), **options)


def ring(r, maximum=fd.max_value):
    return maximum(0.09 - (r - 0.5) ** 2, 0) ** 2 / 0.09**2


def bessel_series(amplitude, steps=2000):
    """Return the final coefficients of the normalised modes J0(λr) sin(πz).

    Also return the final value at the body's centre.
    """
    roots = scipy.special.jn_zeros(0, 40)
    r = (np.arange(4000) + 0.5) / 4000
    norms = np.sqrt(np.pi / 2) * abs(scipy.special.j1(roots))
    moments = np.pi * r * scipy.special.j0(np.outer(roots, r)) / norms[:, None] / len(r)
    state = moments @ (1 - r**2)
    load = moments @ ring(r, np.maximum)
    rates = 0.1 * (roots**2 + np.pi**2)
    for n in range(steps):
        decay = np.exp(-rates / steps)
        state = decay * state + (1 - decay) / rates * load * amplitude((n + 0.5) / steps)
    return state, sum(state / norms)


def cylinder():
    mesh = fd.UnitSquareMesh(10, 10)
    r, z = fd.SpatialCoordinate(mesh)
    data = {
        "initial": (1 - r**2) * fd.sin(fd.pi * z),
        "region": fdctrl.Actuators(ring(r) * fd.sin(fd.pi * z)),
    }
    return fdctrl.ControlProblem(fdctrl.Heat(0.1), mesh, final_time=1, axisymmetric=True, **data)


@pytest.mark.two_ranks
@pytest.mark.slow
def test_an_axisymmetric_cylinder_agrees_with_its_bessel_series(shared_path):
    fdctrl.find_control(cylinder(), tolerance=1e-2).save(shared_path / "cylinder.h5")
    solution = fdctrl.load(shared_path / "cylinder.h5")
    free, controlled = (
        bessel_series(a)[0] for a in (lambda t: 0, lambda t: solution.amplitudes(t)[0])
    )
    assert solution.report.uncontrolled == pytest.approx(np.linalg.norm(free), rel=1e-3)
    assert np.linalg.norm(controlled) < 1e-2 * np.linalg.norm(free)

    run = fdctrl.simulate(solution.problem, lambda t: [3 * t], steps=100)
    assert run.read(fdctrl.Probe((0, 0.5)))[-1, 0] == pytest.approx(
        bessel_series(lambda t: 3 * t)[1], rel=1e-3
    )


def test_the_axis_is_no_wall_beside_a_wall_that_loses_heat():
    class Cooled(fdctrl.Equation):
        def operator(self, y, w):
            return inner(grad(y), grad(w)) * dx + (y - 1) * w * ds((2, 3, 4))

    mesh = fd.UnitSquareMesh(3, 3)
    target = fdctrl.SteadyState()
    problem = rod(
        mesh=mesh, equation=Cooled(), region=fd.Constant(1.0), target=target, axisymmetric=True
    )
    assert problem.target_at(0).dat.data_ro == pytest.approx(1.0)


def test_what_cannot_be_axisymmetric_is_refused():
    with pytest.raises(ValueError, match="axisymmetric flow"):
        cavity(axisymmetric=True)
    with pytest.raises(ValueError, match="r ≥ 0"):
        rod(mesh=fd.IntervalMesh(10, -1, 1), axisymmetric=True)
    with pytest.raises(ValueError, match="axis"):
        rod(region=fdctrl.Boundary(1, flux=True), axisymmetric=True)
