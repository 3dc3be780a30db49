"""Where should four heaters and three probes go, on a plate with one cold edge?"""

from firedrake import *

import fdctrl

mesh = RectangleMesh(21, 15, 1.4, 1)
places = [(i / 10, j / 10) for i in range(1, 14) for j in range(1, 10)]
problem = fdctrl.ControlProblem(
    fdctrl.Heat(0.1, 1),
    mesh,
    initial=0,
    target=fdctrl.SetPoint(1),
    region=fdctrl.Actuators(*(fdctrl.Ball(place, 0.08) for place in places)),
    dirichlet=1,  # The left edge is kept cold, and the others are insulated.
    bounds=(0, 40),
    final_time=2,
)
among = [fdctrl.Probe(place) for place in places]
placement = fdctrl.find_placement(problem, actuators=4, probes=3, among=among)
PETSc.Sys.Print(f"{placement}\nholding amplitudes: {placement.problem.holding.round(1)}")
assert placement.problem.holding.max() <= 40
