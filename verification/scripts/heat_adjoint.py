"""Cool a square to the ratio 1e-2, with firedrake.adjoint and L-BFGS."""

import numpy as np
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

steps = 20
aim = 7e-3  # The ratio to reach on these steps, which leaves room for their error.
dt = 1 / steps

mesh = UnitSquareMesh(20, 20)
x, y = SpatialCoordinate(mesh)
region = conditional(max_value(abs(x - 0.4), abs(y - 0.4)) < 0.2, 1, 0)
space = FunctionSpace(mesh, "CG", 2)
old = Function(space).interpolate(sin(pi * x) * sin(pi * y))
new = Function(space)
source = Function(FunctionSpace(mesh, "DG", 0))

# Crank–Nicolson, with a matrix that is factorised once in each run.
u = TrialFunction(space)
w = TestFunction(space)
mean = (u + old) / 2
form = (((u - old) / dt + mean - region * source) * w + 0.1 * inner(grad(mean), grad(w))) * dx
walls = DirichletBC(space, 0, "on_boundary")
step = LinearVariationalProblem(*system(form), new, walls, constant_jacobian=True)
solver = LinearVariationalSolver(step, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})

continue_annotation()
sources = [Function(source.function_space()) for _ in range(steps)]
for each in sources:
    source.assign(each)
    solver.solve()
    old.assign(new)
uncontrolled = assemble(old**2 * dx)
pause_annotation()

# The cells are equal, so SciPy's inner product is that of L², apart from a factor.
variables = [Control(each, riesz_map="l2") for each in sources]
cost = ReducedFunctionalNumPy(ReducedFunctional(uncontrolled, variables))
# The source is a taper times SciPy's unknowns. Fading out saves most steps and iterations.
middles = dt * (np.arange(steps) + 0.5)
taper = np.repeat(np.cos(pi / 2 * middles) ** 1.5, source.function_space().dim())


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
