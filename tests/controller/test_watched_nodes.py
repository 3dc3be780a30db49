"""The nodes at which a design checks the state's bounds, on a mesh that has too many for all."""

import firedrake as fd
import numpy as np
import pytest

import fdctrl
from fdctrl.controller.linearisation import Linearisation
from fdctrl.problem.control_problem import frozen


def test_the_hottest_node_of_a_run_is_watched():
    mesh = fd.UnitSquareMesh(40, 40)
    x, y = fd.SpatialCoordinate(mesh)
    centres = [(a, b) for a in (0.21, 0.52, 0.77) for b in (0.31, 0.68)]
    heaters = [fd.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.004) for a, b in centres]
    problem = fdctrl.ControlProblem(
        fdctrl.Heat(0.1), mesh, initial=0, region=fdctrl.Actuators(*heaters), final_time=1
    )
    probes = [fdctrl.Probe((0.5, 0.5), name="middle")]
    points, _, _ = Linearisation(frozen(problem), 2, probes, rate=3, period=0.02).watched_nodes()
    for amplitudes in np.random.default_rng(0).uniform(0, 1, (6, len(heaters))):
        run = fdctrl.simulate(problem, [amplitudes] * 2, times=[0, 1], steps=20)
        for time in 0.05, 0.1, 1:
            values = run.state(time).dat.data_ro
            assert len(points) < len(values) / 3
            assert values[points].max() == pytest.approx(values.max(), rel=1e-9)
