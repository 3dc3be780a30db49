"""Call a feedback law from your own time loop, on a plant that differs from the model."""

from firedrake import *

import fdctrl

mesh = UnitIntervalMesh(20)
(x,) = SpatialCoordinate(mesh)
heaters = fdctrl.Actuators(*(max_value(0.01 - (x - c) ** 2, 0) for c in (0.3, 0.55, 0.75)))
model = fdctrl.Heat(diffusivity=0.3, potential=-10)  # It is unstable.
problem = fdctrl.ControlProblem(model, mesh, initial=sin(pi * x), region=heaters, final_time=1.0)
law = fdctrl.find_feedback(problem, tolerance=1e-4)
PETSc.Sys.Print(law.report)

# Backward Euler, with a lower diffusivity and another initial state. Any stepper would serve.
steps = 400
space = FunctionSpace(mesh, "CG", 2)
y = Function(space).interpolate(x**2)
w = TestFunction(space)
previous = y.copy(deepcopy=True)
control = law.control(0, y)
rate = (y - previous) * steps
residual = ((rate - 10 * y - control) * w + 0.27 * inner(grad(y), grad(w))) * dx
step = NonlinearVariationalProblem(residual, y, DirichletBC(space, 0, "on_boundary"))
solver = NonlinearVariationalSolver(step, solver_parameters={"snes_type": "ksponly"})
start = norm(y)
for n in range(steps):
    control.assign(law.control(n / steps, previous))
    solver.solve()
    previous.assign(y)
PETSc.Sys.Print(f"The plant ends at {norm(y) / start:.1e} of its initial distance.")
