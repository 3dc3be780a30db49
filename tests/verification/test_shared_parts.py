"""What the solver and the replay share, against answers that use no finite elements.

They share the walls, the regions, the projections, the quadrature and the weak form.
"""

import firedrake as fd
import numpy as np
import pytest
from helpers import Given, cavity, idle, rod, solve
from ufl.domain import extract_unique_domain

import fdctrl


class Chain(fdctrl.Equation):
    """y₀' = (ν y₀ₓ)ₓ − y₀ₓ/2 and y₁' = (ν y₁ₓ)ₓ + 2 y₀, with ν = 0.2 + 0.1 sin 5x."""

    components = 2

    def operator(self, y, w):
        (x,) = fd.SpatialCoordinate(extract_unique_domain(y))
        diffusion = (0.2 + 0.1 * fd.sin(5 * x)) * fd.inner(fd.grad(y), fd.grad(w))
        return diffusion + y[0].dx(0) / 2 * w[0] - 2 * y[0] * w[1]


def finite_volume_distance(force, left_value, cells=200):
    """Return ‖y(1)‖ for `Chain` from y = (0, 1 + x), by finite volumes.

    The component y₀ has Dirichlet data and receives the `force`, and y₁ is insulated.
    """
    h = 1 / cells
    x = (np.arange(cells) + 0.5) / cells
    nu = 0.2 + 0.1 * np.sin(5 * h * np.arange(cells + 1))

    def rate(t, y, with_data=True):
        wall = left_value(t) if with_data else 0
        source = force(t, x) if with_data else 0
        # Each component gets a ghost cell at either end.
        first = np.concatenate([[2 * wall - y[0]], y[:cells], [-y[cells - 1]]])
        second = np.concatenate([[y[cells]], y[cells:], [y[-1]]])
        first_rate, second_rate = (np.diff(nu * np.diff(u)) / h**2 for u in (first, second))
        first_rate += source - (first[2:] - first[:-2]) / (4 * h)
        return np.concatenate([first_rate, second_rate + 2 * y[:cells]])

    # Crank–Nicolson, after two backward Euler half steps. The rate is affine in y.
    y = np.concatenate([0 * x, 1 + x])
    dt = 1 / 4000
    matrix = np.transpose([rate(1, unit, with_data=False) for unit in np.eye(2 * cells)])
    inverse = np.linalg.inv(np.eye(2 * cells) - dt / 2 * matrix)
    for t in dt / 4, 3 * dt / 4:
        y = y + dt / 2 * inverse @ rate(t, y)
    for t in dt * np.arange(1.5, 4000):
        y = y + dt * inverse @ rate(t, y)
    return np.sqrt(h) * np.linalg.norm(y)


def chain(region):
    data = {"initial": lambda x: fd.as_vector([0, 1 + x]), "dirichlet": {0: (1, 2), 1: ()}}
    return rod(equation=Chain(), region=region, controlled=0, **data)


@pytest.mark.slow
def test_a_boundary_control_leaves_the_other_components_insulated():
    report = fdctrl.verify(
        Given(chain(fdctrl.Boundary(1)), lambda t: (-np.sin(np.pi * t), 7.0)), steps=400
    )
    expected = [
        finite_volume_distance(lambda t, x: 0, lambda t, a=a: a * np.sin(np.pi * t))
        for a in (0, -1)
    ]
    assert [report.uncontrolled, report.controlled] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("region", [fdctrl.Boundary(1), fdctrl.Box((0.2, 0.6))])
@pytest.mark.slow
def test_finite_volumes_confirm_a_computed_control(region):
    solution = fdctrl.find_control(chain(region), tolerance=1e-3)
    space = solution.control(0).function_space()
    nodes = fd.Function(space).interpolate(
        fd.SpatialCoordinate(space.mesh())[0] * fd.Constant((1, 0))
    )
    order = nodes.dat.data_ro[:, 0].argsort()
    size = space.ufl_element().degree() + 1

    def control(t, x):
        """The polynomial through the nodal values of each of the 20 cells, at ten points."""
        places, values = (
            f.dat.data_ro[order, 0].reshape(20, size) for f in (nodes, solution.control(t))
        )
        coefficients = np.linalg.solve(np.vander(places[0]), values.T)
        return (np.vander(x[:10], size) @ coefficients).T.ravel()

    data = control, lambda t: 0
    if isinstance(region, fdctrl.Boundary):
        data = lambda t, x: 0, lambda t: solution.control(t).dat.data_ro[order[0], 0]
    assert finite_volume_distance(*data) < 3e-3 * solution.report.uncontrolled


def test_a_region_and_a_step_in_the_data_against_a_sine_series():
    """A constant force acts in a box. The walls x = 0 and 1 are cold, the others insulated."""
    mesh = fd.UnitSquareMesh(10, 10)
    x, _ = fd.SpatialCoordinate(mesh)
    region = fdctrl.Box((0.2, 0.6), (0.1, 0.4))
    initial = fd.conditional(x < 0.437, 1, 0)
    problem = rod(mesh=mesh, initial=initial, region=region, dirichlet=(1, 2))
    report = fdctrl.verify(Given(problem, lambda t: -3.0), steps=200)

    k = np.pi * np.arange(1, 200)[:, None]
    m = np.pi * np.arange(200)
    along = np.sqrt(2) * (np.cos(0.2 * k) - np.cos(0.6 * k)) / k
    across = np.where(m, np.sqrt(2), 1) * (
        0.4 * np.sinc(0.4 * m / np.pi) - 0.1 * np.sinc(0.1 * m / np.pi)
    )
    rates = 1 + 0.1 * (k**2 + m**2)
    free = np.sqrt(2) * (1 - np.cos(0.437 * k)) / k * (m == 0) * np.exp(-rates)
    forced = 3 * along * across * np.expm1(-rates) / rates
    assert report.uncontrolled == pytest.approx(np.linalg.norm(free), rel=2e-4)
    assert report.controlled == pytest.approx(np.linalg.norm(free + forced), rel=2e-4)


@pytest.mark.slow
def test_a_flow_loses_its_gradient_and_decays_at_the_first_stokes_eigenvalue():
    """On the unit square the eigenvalue is 52.3447, as for the buckling of a clamped plate."""
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    vortex = fd.curl((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2)
    with pytest.warns(UserWarning, match="projected"):
        problem = cavity(mesh=mesh, initial=vortex + fd.grad(x**2 * y))
    report = fdctrl.verify(idle(problem), steps=200)
    curve = report.uncontrolled_curve
    times = report.times
    assert curve[0] == pytest.approx(np.pi * np.sqrt(3 / 8), rel=1e-3)
    rate = np.log(curve[-20] / curve[-1]) / (times[-1] - times[-20])
    assert rate == pytest.approx(0.05 * 52.3447, rel=2e-3)


@pytest.mark.slow
def test_a_term_that_is_piecewise_constant_in_the_state_is_kept():
    """The equation is y' = −y − ½ while y > 0.3, and y' = −y afterwards."""
    equation = fdctrl.SemilinearHeat(lambda y: y + fd.conditional(y > 0.3, 0.5, 0.0))
    problem = rod(4, equation=equation, initial=1, dirichlet=(), region=fdctrl.Box((0, 1)))
    expected = 0.3 * np.exp(np.log(1.5 / 0.8) - 1)
    assert fdctrl.verify(idle(problem), steps=1000).uncontrolled == pytest.approx(
        expected, rel=1e-3
    )

    ignition = fdctrl.SemilinearHeat(lambda y: fd.conditional(y > 0.3, -2.0, 0.0), 0.1)
    solution = solve(rod(equation=ignition))
    assert solution.cost > 1.2 * solve(rod(equation=fdctrl.Heat(0.1))).cost
    assert fdctrl.verify(solution, steps=400).passed
