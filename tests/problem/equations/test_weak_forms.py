"""Weak forms over several measures, tensor diffusion, and controls that are fluxes."""

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from firedrake import dS, ds, dx, grad, inner
from helpers import ROOT, Given, cavity, idle, rod, solve
from independent import TimeLoop, heat

import fdctrl
from fdctrl.problem.control_problem import frozen
from verification.cases import devices
from verification.cases.devices import WeakForm


def diffusion(y, w):
    return 0.1 * inner(grad(y), grad(w))


@pytest.mark.slow
def test_a_robin_wall_against_its_exact_mode():
    """With 0.1 y' = −0.3 (y − 2) at x = 1, y = 1.5 x + exp(−0.1 k² t) sin kx, if tan k = −k/3."""
    k = scipy.optimize.brentq(lambda k: np.tan(k) + k / 3, 1.6, 3.1)
    equation = WeakForm(lambda y, w: diffusion(y, w) * dx + 0.3 * (y - 2) * w * ds(2))
    problem = rod(
        equation=equation, initial=lambda x: 1.5 * x + fd.sin(k * x), target=fdctrl.SteadyState()
    )
    (x,) = fd.SpatialCoordinate(problem.mesh)
    assert fd.errornorm(1.5 * x, problem.target_at(0)) < 1e-12
    exact = 1.5 * x + np.exp(-0.1 * k**2) * fd.sin(k * x)
    assert fd.errornorm(exact, fdctrl.simulate(problem, steps=200).final) < 1e-5
    assert solve(problem).iterations == 1  # A constant term leaves the equation linear.


@pytest.mark.slow
def test_two_materials_against_their_exact_mode():
    """The mode is sin(k x) on the left and c sin(√3 k (1 − x)) on the right, with equal fluxes."""
    problem = devices.layered_materials(10)
    root = np.sqrt(3)
    k = scipy.optimize.brentq(lambda k: root / np.tan(0.6 * k) + 1 / np.tan(0.4 * root * k), 1, 4)
    x, _ = fd.SpatialCoordinate(problem.mesh)
    right = np.sin(0.6 * k) / np.sin(0.4 * root * k) * fd.sin(root * k * (1 - x))
    mode = fd.conditional(x < 0.6, fd.sin(k * x), right)
    problem = rod(
        mesh=problem.mesh, equation=problem.equation, initial=mode, region=1, dirichlet=(1, 2)
    )
    report = fdctrl.verify(idle(problem), steps=200)
    assert report.uncontrolled / report.uncontrolled_curve[0] == pytest.approx(
        np.exp(-0.3 * k**2), rel=1e-4
    )


def test_a_tensor_diffusivity_against_an_oblique_wave():
    mesh = fd.PeriodicUnitSquareMesh(10, 10)
    x, y = fd.SpatialCoordinate(mesh)
    equation = fdctrl.Heat(((0.02, 0.005), (0.005, 0.01)))
    problem = rod(mesh=mesh, equation=equation, initial=fd.sin(2 * fd.pi * (x - y)), region=x < 0.5)
    expected = np.exp(-4 * np.pi**2 * 0.02) / 2**0.5
    assert fdctrl.verify(idle(problem), steps=100).uncontrolled == pytest.approx(expected, rel=1e-3)


@pytest.mark.two_ranks
def test_a_flux_control_adds_its_heat():
    mesh = fd.RectangleMesh(4, 4, 1, 2)
    region = fdctrl.Boundary(1, flux=True)
    problem = rod(mesh=mesh, equation=fdctrl.Heat(1), initial=0, region=region, dirichlet=())
    run = fdctrl.simulate(problem, lambda t: 3 * t, steps=10, refine=1)
    assert fd.assemble(run.final * dx) == pytest.approx(3)


def conduction(tensor):
    return lambda y, w: inner(fd.Constant(tensor) * grad(y), grad(w))


# Each case has its equation and its walls stated again, for the time loop.
CASES = {
    devices.robin_walls: (
        lambda y, w: heat(0.2)(y, w) + 0.3 * (y - 1) * w * ds - 0.1 * w * ds(1),
        {"walls": ()},
    ),
    devices.layered_materials: (
        lambda y, w: conduction(0.3)(y, w) * dx(1) + conduction(0.1)(y, w) * dx(2),
        {},
    ),
    devices.tensor_diffusion: (lambda y, w: conduction(((0.2, 0.05), (0.05, 0.1)))(y, w) * dx, {}),
    devices.radiation: (lambda y, w: heat(0.2)(y, w) + 0.05 * (y**4 - 1) * w * ds, {"walls": ()}),
    devices.flux_control: (heat(0.3), {"walls": [2], "flux": (1,)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_passes_in_find_control(case):
    form, walls = CASES[case]
    loop = TimeLoop(fdctrl.find_control(case(10), tolerance=1e-4), form, **walls)
    assert loop.distances(target=loop.steady_state(fd.Constant(1.0)), steps=100).miss <= 1e-4


def cooled_rod(**changes):
    """It radiates at x = 1, and loses heat to a flow through the wall at x = 0."""
    mesh = fd.UnitIntervalMesh(10)
    (n,) = fd.FacetNormal(mesh)
    equation = WeakForm(
        lambda y, w: 3 * diffusion(y, w) * dx + 0.1 * y**3 * w * ds(2) - 0.2 * n * y * w * ds(1)
    )
    return rod(mesh=mesh, equation=equation, initial=1, **changes)


@pytest.mark.two_ranks(long=True)
@pytest.mark.slow
def test_every_method_serves_boundary_terms_and_a_flux_control(shared_path):
    problem = cooled_rod(region=fdctrl.Boundary(1, flux=True))
    direct, subspace = (
        solve(problem, solver_parameters=name, stop=0.9) for name in ("direct", "subspace")
    )
    assert subspace.control_norm == pytest.approx(direct.control_norm, rel=1e-5)
    baseline = fdctrl.minimum_norm_control(problem, penalty=1e-6, steps=30)
    assert baseline.control_norm < direct.control_norm
    for result in direct, baseline:
        result.save(shared_path / "flux.h5")
        loaded = fdctrl.load(shared_path / "flux.h5")
        assert fdctrl.verify(loaded, steps=120).passed
        assert fdctrl.plot_snapshot(loaded, 0.1, "control").lines


@pytest.mark.slow
def test_a_traction_stills_a_flow():
    problem = cavity(equation=fdctrl.Stokes(0.07), region=fdctrl.Boundary(1, 4, flux=True))
    solution = fdctrl.find_control(problem, tolerance=1e-2)
    assert TimeLoop(solution, heat(0.07), walls=(2, 3), flux=(1, 4)).distances().miss <= 1e-2
    assert not fdctrl.verify(Given(problem, lambda t: solution.control(t / 2)), steps=50).passed


@pytest.mark.slow
def test_markers_are_taken_by_name():
    mesh = fdctrl.read_mesh(ROOT / "examples" / "cylinder.msh")
    equation = WeakForm(lambda y, w: diffusion(y, w) * dx - w * dx("wake") - 2 * w * ds("inlet"))
    problem = rod(mesh=mesh, equation=equation, initial=0, region="wake", dirichlet=())
    heat = fd.assemble(frozen(problem).place.indicator * dx) + 2  # The inlet has length 1.
    assert fd.assemble(fdctrl.simulate(problem, steps=4).final * dx) == pytest.approx(heat)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "message, changes",
    [
        (
            "not by dS",
            {"equation": WeakForm(lambda y, w: diffusion(y, w) * dx + y("+") * w("+") * dS)},
        ),
        (
            "boundary marker 7",
            {"equation": WeakForm(lambda y, w: diffusion(y, w) * dx + y * w * ds(7))},
        ),
        ("cell marker 'steel'", {"equation": WeakForm(lambda y, w: diffusion(y, w) * dx("steel"))}),
        ("positive definite", {"equation": fdctrl.Heat(((-1,),))}),
        ("1 × 1 matrix", {"equation": fdctrl.Heat(((1, 0), (0, 1)))}),
        ("flux control cannot act", {"region": fdctrl.Boundary(1, flux=True), "dirichlet": (1, 2)}),
    ],
)
def test_bad_forms_are_refused(message, changes):
    with pytest.raises(ValueError, match=message):
        rod(**changes)
