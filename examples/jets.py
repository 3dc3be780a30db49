"""Two jets on a cylinder stop its vortex shedding at Re = 100, from one probe in the wake."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from matplotlib.animation import FuncAnimation

import fdctrl

mesh = fdctrl.read_mesh(Path(__file__).with_name("jets.msh"))
x, y = SpatialCoordinate(mesh)
inflow = as_vector([conditional(x < 1e-9, 6 * y * (0.41 - y) / 0.41**2, 0), 0])
kick = 0.01 * curl(max_value(1 - ((x - 0.4) ** 2 + (y - 0.2) ** 2) / 0.1**2, 0) ** 4)

# One jet of 10° blows as the other sucks. The amplitude is their flow rate Q.
r = 0.05  # The cylinder's radius.
width = pi / 18
angle = atan2(x - 0.2, abs(y - 0.2))  # It is measured from the nearer pole.
speed = conditional(abs(angle) < width / 2, pi / (2 * width * r) * cos(pi * angle / width), 0)
shape = sign(y - 0.2) * speed * as_vector([x - 0.2, y - 0.2]) / r
wake = partial(
    fdctrl.ControlProblem,
    fdctrl.NavierStokes(viscosity=1e-3),
    mesh,
    target=fdctrl.SteadyState(inflow),  # This steady flow is unstable.
    dirichlet=("inlet", "walls", "cylinder"),
    region=fdctrl.Actuators(shape, on=fdctrl.Boundary("cylinder"), names=["Q"]),
    bounds=(-0.005, 0.005),
    final_time=6.0,
)
shedding = fdctrl.simulate(wake(initial=lambda steady: steady + kick), steps=600)
problem = wake(initial=shedding.final)
probe = fdctrl.Probe((0.45, 0.2), component=1)
controller = fdctrl.find_controller(problem, [probe], period=0.02, tolerance=2e-2)
PETSc.Sys.Print(f"{controller}\n{controller.report}")

run = fdctrl.simulate(problem, controller, steps=600)
times = np.linspace(0, 6, 101)
drag = 20 * run.force("cylinder")[:, 0]  # The coefficient, for the mean speed 1.
figure = plt.figure(figsize=(12, 2.4), layout="constrained")
flow, curve = figure.subplots(1, 2, width_ratios=[3, 1])
flow.text(*probe.where, "×", fontsize=16, ha="center", va="center")
curve.set(xlabel="t", title="drag coefficient", xlim=(0, 6), ylim=(2.85, 3.35))
curve.axhline(20 * shedding.force("cylinder")[-100:, 0].mean(), color="0.4", ls="--")
(line,) = curve.plot(run.times, drag)
curve.legend(["no control", "jets"], loc="center right")


def draw(time):
    flow.set_title(f"vertical velocity at t = {time:.1f}")
    line.set_ydata(np.where(run.times > time, np.nan, drag))


movie = fdctrl.animate(run, axes=flow, times=times, component=1, flow=None)
trace = FuncAnimation(figure, draw, times)
if COMM_WORLD.rank == 0:
    movie.save("jets.gif", writer="pillow", dpi=80, extra_anim=[trace])
