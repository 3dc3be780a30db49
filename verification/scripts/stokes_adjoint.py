"""Stop a Stokes vortex to the ratio 1e-2, with firedrake.adjoint and L-BFGS."""

import numpy as np
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

steps = 18
aim = 6.8e-3  # The ratio to reach on these steps, which leaves room for their error.
dt = 1 / steps

mesh = UnitSquareMesh(15, 15)
x, y = SpatialCoordinate(mesh)
region = conditional(max_value(abs(x - 0.4), abs(y - 0.4)) < 0.2, 1, 0)
space = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
old = Function(space)
old.sub(0).interpolate(curl((sin(pi * x) * sin(pi * y)) ** 2 / pi))
new = Function(space)
source = Function(VectorFunctionSpace(mesh, "DG", 0))

# Crank–Nicolson, with a matrix that is factorised once in each run.
u, p = TrialFunctions(space)
w, q = TestFunctions(space)
velocity, _ = split(old)
form = inner((u - velocity) / dt - region * source, w) * dx
form += 0.05 * inner(grad((u + velocity) / 2), grad(w)) * dx
form -= (p * div(w) + q * div(u) + 1e-9 * p * q) * dx  # The last term fixes the mean pressure.
walls = DirichletBC(space.sub(0), 0, "on_boundary")
step = LinearVariationalProblem(*system(form), new, walls, constant_jacobian=True)
solver = LinearVariationalSolver(step, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})

continue_annotation()
sources = [Function(source.function_space()) for _ in range(steps)]
for each in sources:
    source.assign(each)
    solver.solve()
    old.assign(new)
uncontrolled = assemble(inner(velocity, velocity) * dx)
pause_annotation()

# The cells are equal, so SciPy's inner product is that of L², apart from a factor.
variables = [Control(each, riesz_map="l2") for each in sources]
cost = ReducedFunctionalNumPy(ReducedFunctional(uncontrolled, variables))
# The source is a taper times SciPy's unknowns. Fading out saves most steps and iterations.
middles = dt * (np.arange(steps) + 0.5)
taper = np.repeat(np.cos(pi / 2 * middles) ** 1.15, source.function_space().dim())


def stop_at_the_aim(intermediate_result):
    """Stopping early keeps the control small, and is quicker than a penalty on its norm."""
    if intermediate_result.fun < aim**2 * uncontrolled:
        raise StopIteration


result = scipy.optimize.minimize(
    lambda unknowns: (cost(taper * unknowns), taper * cost.derivative()),
    np.zeros_like(taper),
    jac=True,
    method="L-BFGS-B",
    callback=stop_at_the_aim,
    options={"maxcor": 50, "maxiter": 200, "ftol": 0, "gtol": 0},
)
controls = cost.set_controls(taper * result.x)  # One for each step. They act only in the region.
