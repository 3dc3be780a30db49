"""A hot plate's whole job: place the heaters, fit the model, design a controller, and write C."""

from pathlib import Path

import numpy as np
from firedrake import *

import fdctrl

mesh = fdctrl.read_mesh(Path(__file__).with_name("hot_plate.msh"))
x1, x2 = SpatialCoordinate(mesh)
d, air, radius = 0.01, 20, 0.015


class Plate(fdctrl.Equation):
    def __init__(self, h, k, c):
        self.h, self.k, self.c = h, k, c

    def mass(self, y, w):
        return d * self.c * y * w * dx("aluminium") + d * 3.9e6 * y * w * dx("steel")

    def operator(self, y, w):
        conduction = d * inner(grad(y), grad(w))
        loss = self.h * (y - air) * w
        inside = self.k * conduction * dx("aluminium") + 16 * conduction * dx("steel")
        return inside + 2 * loss * dx + d * loss * ds("edge")


def oven(plate, places, set_point=150, final_time=400, time=None):
    bumps = [max_value(1 - ((x1 - a) ** 2 + (x2 - b) ** 2) / radius**2, 0) ** 2 for a, b in places]
    return fdctrl.ControlProblem(
        plate,
        mesh,
        initial=air,
        target=fdctrl.SetPoint(set_point),
        region=fdctrl.Actuators(*(3 / (pi * radius**2) * bump for bump in bumps)),
        bounds=(0, 400),
        rate_limit=25,
        total_limit=1500,
        final_time=final_time,
        time=time,
    )


guesses = {"h": Constant(10), "k": Constant(167), "c": Constant(2.43e6)}
model = Plate(**guesses)
grid = np.array([(i, j) for i in range(1, 15) for j in range(1, 10)]) * 0.02
heating = fdctrl.find_placement(oven(model, grid), actuators=6)
places = grid[heating.actuator_indices]
PETSc.Sys.Print(heating)

free = [point for point in grid if np.linalg.norm(places - point, axis=1).min() > 2 * radius]
among = [fdctrl.Probe(point, lag=3, delay=2, valid=(0, 300)) for point in free]
probes = fdctrl.find_placement(heating.problem, probes=4, among=among).probes

plant = Plate(h=13, k=150, c=2.67e6)
trial = oven(plant, places, final_time=240)
test = fdctrl.simulate(trial, 200 * np.eye(6), times=range(0, 180, 30), steps=120, refine=1)
log = test.read(*probes) + np.random.default_rng(0).normal(0, 0.1, (len(test.times), 4))

fit = fdctrl.fit_parameters(oven(model, places), guesses, probes, test.times, log, control=test)
PETSc.Sys.Print(fit)
assert abs(fit.values["h"] - plant.h) < 2 * fit.errors["h"] < 0.3

controller = fdctrl.find_predictive_controller(
    fit.problem, probes, period=5, noise=0.1, set_points=(80, 150), plants=fit.plants(), safe=0
)
PETSc.Sys.Print(controller.report)

t = Constant(0)
dial = oven(plant, places, conditional(t < 400, 80, 150), final_time=800, time=t)
run = fdctrl.simulate(dial, controller, steps=400)
for time in 300, 800:
    PETSc.Sys.Print(f"At {time} s, the mean is {assemble(run.state(time) * dx) / 0.06:.1f} °C")
axes = run.read(*probes).plot()
if COMM_WORLD.rank == 0:
    axes.figure.savefig("dial.png")

controller.write_c("oven.c", prefix="oven", header=True, single=True, self_test=True)
