"""A predictive controller takes a bar through two ramps and two soaks, within its limits."""

from firedrake import *

import fdctrl

mesh = IntervalMesh(20, 0.2)  # A steel bar in SI units. Its state is the rise over the air.
(x,) = SpatialCoordinate(mesh)
section = 1e-4
bumps = [max_value(1 - abs(x - centre) / 0.03, 0) / 0.03 for centre in (0.04, 0.1, 0.16)]  # 1 W.
probes = [fdctrl.Probe(place, lag=3, delay=2, name=f"at {place} m") for place in (0.03, 0.1, 0.17)]
t = Constant(0)
profile = 100 * min_value(t / 300, 1) + 30 * min_value(max_value((t - 500) / 150, 0), 1)
problem = fdctrl.ControlProblem(
    fdctrl.Heat(45 * section, 0.4, capacity=3.8e6 * section),
    mesh,
    initial=0,
    target=fdctrl.SetPoint(profile, where=probes),
    region=fdctrl.Actuators(*bumps),
    dirichlet=(),
    bounds=(0, 20),
    rate_limit=1,
    total_limit=40,
    time=t,
    final_time=750,
)
controller = fdctrl.find_predictive_controller(problem, probes, period=2, within=3, noise=0.1)
PETSc.Sys.Print(controller.report)
