"""One control of each kind, on any mesh of the unit interval or square."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np

import fdctrl
from verification.cases.flows import swirl

_TOLERANCE = 1e-2
_find = partial(fdctrl.find_control, tolerance=_TOLERANCE)


def _problem(mesh: fd.MeshGeometry, **changes: Any) -> fdctrl.ControlProblem:
    x = fd.SpatialCoordinate(mesh)[0]
    data = {"equation": fdctrl.Heat(0.2), "initial": 1 + x, "region": x < 0.51, "final_time": 1}
    return fdctrl.ControlProblem(mesh=mesh, **data | changes)


def _moving(mesh: fd.MeshGeometry) -> Any:
    x = fd.SpatialCoordinate(mesh)[0]
    t = fd.Constant(0.0)
    return _find(_problem(mesh, region=x < 0.51 + 0.3 * t, time=t))


def _onto_a_target(mesh: fd.MeshGeometry) -> Any:
    target = fd.cos(2 * fd.SpatialCoordinate(mesh)[0])
    return _find(_problem(mesh, target=target, source=0.8 * target))


def _shaken(mesh: fd.MeshGeometry) -> Any:
    """Return a user's control: a good control plus a square wave, which most steps average out."""
    solution = _find(_problem(mesh))
    times = np.linspace(0, 1, 65)

    def control(time: float) -> fd.Function:
        function = solution.control(time)
        function.dat.data[:] += 0.2 * (-1) ** int(64 * time)
        return function

    return SimpleNamespace(problem=solution.problem, control=control, times=times)


def _heater(mesh: fd.MeshGeometry, **changes: Any) -> fdctrl.ControlProblem:
    region = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
    return _problem(mesh, region=region, dirichlet=2, **changes)


Kinds = dict[str, Callable[[fd.MeshGeometry], Any]]
SCALAR_KINDS: Kinds = {
    "field": lambda mesh: _find(_problem(mesh)),
    "flux": lambda mesh: _find(_problem(mesh, region=fdctrl.Boundary(1, flux=True), dirichlet=2)),
    "wall values": lambda mesh: _find(_problem(mesh, region=fdctrl.Boundary(1), dirichlet=2)),
    "moving region": _moving,
    "drifting target": _onto_a_target,
    "actuator": lambda mesh: _find(_heater(mesh)),
    "bounded actuator": lambda mesh: _find(_heater(mesh, bounds=(-3, 3), final_time=2)),
    "least norm": lambda mesh: fdctrl.minimum_norm_control(_problem(mesh), penalty=1e-5, steps=40),
    "law": lambda mesh: fdctrl.find_feedback(
        _problem(mesh, equation=fdctrl.Heat(0.2, -5)), tolerance=_TOLERANCE
    ),
    "nonlinear": lambda mesh: _find(
        _problem(mesh, equation=fdctrl.SemilinearHeat(lambda y: y**3 - 2 * y, diffusivity=0.2))
    ),
    "shaken": _shaken,
}
FLOW_KINDS: Kinds = {
    "Stokes": lambda mesh: _find(_problem(mesh, equation=fdctrl.Stokes(0.05), initial=swirl(mesh))),
    "Navier–Stokes": lambda mesh: _find(
        _problem(mesh, equation=fdctrl.NavierStokes(0.05), initial=0.3 * swirl(mesh))
    ),
}
