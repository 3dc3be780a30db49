"""Two judges of a control that share no code with fdctrl: a sine series, and a plain time loop.

Each takes the equation from the test. From the result it reads only the control, the times at which
that may jump, and the problem's mesh, initial state and final time.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake import div, dot, grad, inner
from ufl.algorithms import expand_derivatives


class Distances(NamedTuple):
    """The L² distances from the target at t = 0, and at T without and with the control."""

    start: float
    uncontrolled: float
    controlled: float

    @property
    def miss(self):
        """The least tolerance that the control meets."""
        return self.controlled / min(self.start, self.uncontrolled)


def sine_series(result, diffusivity, potential=0.0, *, directions=None, sines=12):
    """Solve  y_t − ν Δy + G y = v  mode by mode, in the unit interval, square or cube.

    If the domain is a thin insulated bar, `directions` is 1: its modes are those of the interval.
    """
    problem = result.problem
    mesh = result.problem.mesh
    directions = directions or mesh.geometric_dimension
    samples = fd.FunctionSpace(mesh, "Quadrature", 8)
    weights = fd.assemble(fd.TestFunction(samples) * fd.dx(degree=8)).dat.data_ro
    volume = mesh.comm.allreduce(weights.sum())
    k = np.pi * np.arange(1, sines + 1)
    coordinates = list(fd.SpatialCoordinate(mesh))[:directions]

    def sampled(field):
        return fd.Function(samples).interpolate(field).dat.data_ro.copy()

    modes = [np.sqrt(2) * np.sin(np.outer(sampled(x), k)) for x in coordinates]
    rates = potential + diffusivity * sum(np.ix_(*[k**2] * directions))

    def coefficients(values):
        terms = weights * values / np.sqrt(volume)
        for factor in modes[:0:-1]:
            terms = np.einsum("pk,p...->pk...", factor, terms)
        return mesh.comm.allreduce(np.tensordot(modes[0], terms, (0, 0)))

    initial = sampled(problem.initial)
    final_time = problem.final_time
    final = free = np.exp(-rates * final_time) * coefficients(initial)
    control = result.control(0)
    sampling = fd.interpolate(control, samples)
    for begin, end in pairwise(result.times):
        for point, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
            t = begin + (end - begin) * (1 + point) / 2
            control.assign(result.control(t))
            forcing = coefficients(fd.assemble(sampling).dat.data_ro)
            final = final + weight * (end - begin) / 2 * np.exp(-rates * (final_time - t)) * forcing
    start = math.sqrt(mesh.comm.allreduce(weights @ initial**2))
    return Distances(start, np.linalg.norm(free), np.linalg.norm(final))


def penalised_optimum(diffusivity, potential, penalty, sines=20):
    """Return ‖v‖ and ‖y(1)‖ for the v in (0.2, 0.6)² that minimises ‖v‖² + ‖y(1)‖²/ε.

    The heat equation starts from sin πx₁ sin πx₂ in the unit square. With its Gramian W and its
    free final state b, the optimum has ‖v‖² = zᵀ W z and y(1) = ε z, where (W + ε) z = b.
    """
    k = np.pi * np.arange(1, sines + 1)
    points, weights = np.polynomial.legendre.leggauss(60)
    modes = np.sqrt(2) * np.sin(np.outer(k, 0.4 + 0.2 * points))
    overlaps = 0.2 * weights * modes @ modes.T
    rates = potential + diffusivity * np.add.outer(k**2, k**2).ravel()
    sums = np.add.outer(rates, rates)
    gramian = np.kron(overlaps, overlaps) * -np.expm1(-sums) / sums
    free = np.eye(len(rates))[0] * np.exp(-rates[0]) / 2
    z = np.linalg.solve(gramian + penalty * np.eye(len(rates)), free)
    return np.sqrt(z @ gramian @ z), penalty * np.linalg.norm(z)


def heat(diffusivity, potential=0.0):
    """∫ ν ∇y:∇w + G y·w,  which is also the form of the Stokes equations."""
    diffusivity = fd.Constant(diffusivity)
    potential = fd.Constant(potential)
    return lambda y, w: (diffusivity * inner(grad(y), grad(w)) + potential * inner(y, w)) * fd.dx


def navier_stokes(viscosity):
    """∫ ν ∇y:∇w + (y·∇)y·w"""
    return lambda y, w: heat(viscosity)(y, w) + inner(dot(grad(y), y), w) * fd.dx


# Alexander's diagonally implicit Runge–Kutta method, which is L-stable and of order 3.
GAMMA = 0.4358665215084590
STAGES = (
    (),
    ((1 - GAMMA) / 2,),
    (-(6 * GAMMA**2 - 16 * GAMMA + 1) / 4, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4),
)


class TimeLoop:
    """Steps  ∫ y_t·w + form(y, w) = ∫ v·w,  by default one degree above the control's.

    A state that is a vector is an incompressible flow, in Taylor–Hood elements.

    Args:
        result: a solution, a baseline or a feedback law.
        form: a function of y and w.
        walls: the markers on which y equals `boundary`, which is zero by default.
        flux: the markers on which the control is a flux, if it does not act in the cells.
        driven: the markers on which the control is the value of y, if it does not act in the cells.
        shapes: the actuators, if the control is to be made from them and its amplitudes.
        time: the `Constant` that stands for t in `form`.
    """

    def __init__(
        self,
        result,
        form,
        *,
        walls=("on_boundary",),
        boundary=None,
        flux=(),
        driven=(),
        shapes=(),
        time=None,
        degree=None,
    ):
        self._result = result
        self._shapes = shapes
        self._time = time
        self._is_law = hasattr(result, "closed_loop")
        mesh = result.problem.mesh
        initial = result.problem.initial
        self._control = result.control(0, initial) if self._is_law else result.control(0)
        degree = degree or self._control.ufl_element().degree() + 1
        if initial.ufl_shape:
            space = fd.VectorFunctionSpace(mesh, "CG", degree)
            space *= fd.FunctionSpace(mesh, "CG", degree - 1)
        else:
            space = fd.FunctionSpace(mesh, "CG", degree)
        self._unknowns = fd.Function(space)
        self._change = fd.Function(space)
        self._state = self._unknowns.subfunctions[0]
        y, *pressure = fd.split(self._unknowns)
        w, *test = fd.TestFunctions(space)
        self._known = fd.Function(self._state.function_space())
        self._rate = fd.Constant(0.0)

        v = self._control
        self._amplitudes = [fd.Constant(0.0) for _ in shapes]
        if shapes:
            v = sum(a * shape for a, shape in zip(self._amplitudes, shapes, strict=True))
        residual = self._rate * inner(y - self._known, w) * fd.dx + form(y, w)
        if not driven:
            residual -= inner(v, w) * (fd.ds(flux) if flux else fd.dx(degree=10))
        if pressure:  # The small last term fixes the pressure's constant.
            (p,) = pressure
            (q,) = test
            residual -= (p * div(w) + q * div(y) + 1e-10 * p * q) * fd.dx

        states = space.sub(0) if pressure else space
        on_walls, self._wall_values = (self._known.copy(deepcopy=True) for _ in range(2))
        if boundary is not None:
            on_walls.interpolate(boundary)
        self._walls = [fd.DirichletBC(states, on_walls, marker) for marker in walls]
        self._driven = [fd.DirichletBC(states, self._wall_values, marker) for marker in driven]
        fixed = [fd.DirichletBC(states, 0, marker) for marker in (*walls, *driven)]
        jacobian = expand_derivatives(fd.derivative(residual, self._unknowns))
        self._is_linear = self._unknowns not in jacobian.coefficients()
        step = fd.LinearVariationalProblem(
            jacobian, -residual, self._change, fixed, constant_jacobian=True
        )
        self._newton = fd.LinearVariationalSolver(step)

    def steady_state(self, guess):
        self._rate.assign(0)
        self._state.interpolate(guess)
        self._apply(None, 0)
        self._solve(fresh=True)
        return self._state.copy(deepcopy=True)

    def run(self, initial, steps, controlled):
        """Return y(T). No step is longer than T/`steps`, or spans a time of the control's."""
        final_time = self._result.problem.final_time
        state = self._state
        self._unknowns.zero()
        state.project(initial, solver_parameters={"ksp_rtol": 1e-12})
        nodes = sorted({*self._result.times, final_time}) if controlled else (0, final_time)
        for begin, end in pairwise(nodes):
            count = math.ceil((end - begin) / final_time * steps - 1e-9)
            length = (end - begin) / count
            if not math.isclose(float(self._rate), 1 / (GAMMA * length)):
                self._rate.assign(1 / (GAMMA * length))
                self._newton.invalidate_jacobian()
            for n in range(count):
                old = state.dat.data_ro.copy()
                slopes = []
                for row in STAGES:
                    # The last stage stays just inside its step, since the control may jump there.
                    t = begin + length * (n + min(sum(row) + GAMMA, 1 - 1e-9))
                    self._known.dat.data_wo[:] = old + sum(map(np.multiply, row, slopes))
                    self._apply(self._result if controlled else None, t)
                    self._solve()
                    slopes.append((state.dat.data_ro - self._known.dat.data_ro) / GAMMA)
        return state.copy(deepcopy=True)

    def distances(self, *, initial=None, target=None, steps=50):
        """`target` is a steady target, or a pair of its values at 0 and at T. The default is 0."""
        zero = fd.Function(self._state.function_space())
        target = zero if target is None else target
        initial = self._result.problem.initial if initial is None else initial
        first, last = target if isinstance(target, tuple) else (target, target)
        free, final = (self.run(initial, n, c) for n, c in ((30, False), (steps, True)))
        return Distances(*map(fd.norm, (zero + initial - first, free - last, final - last)))

    def _apply(self, result, t):
        """Set the control and the boundary values. A law is given the state of the last stage."""
        if self._time is not None:
            self._time.assign(t)
            self._newton.invalidate_jacobian()
        arguments = (t, self._state) if self._is_law else (t,)
        if self._shapes:
            values = result.amplitudes(*arguments) if result else np.zeros(len(self._shapes))
            for amplitude, value in zip(self._amplitudes, values, strict=True):
                amplitude.assign(value)
        else:
            self._control.assign(result.control(*arguments) if result else 0)
        if self._driven:
            self._wall_values.interpolate(self._control)
        for condition in (*self._walls, *self._driven):
            condition.apply(self._unknowns)

    def _solve(self, fresh=False):
        """Newton's method, which keeps its Jacobian while that converges quickly."""
        for iteration in range(30):
            if fresh or iteration > 3:
                self._newton.invalidate_jacobian()
            self._newton.solve()
            self._unknowns += self._change
            change = self._change.subfunctions[0]
            if self._is_linear or change.dat.norm <= 1e-7 * self._state.dat.norm:
                return
        raise AssertionError("Newton's method did not converge")
