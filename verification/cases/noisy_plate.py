"""The hot plate as a device: a plain time loop, and four thermocouples that are read with noise."""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from firedrake.petsc import PETSc

import fdctrl
from verification.cases.thermal import AIR, THERMOCOUPLES, Plate, heaters, hot_plate

NOISE = 0.1  # The standard deviation of a reading, in K.
PERIOD = 1.0  # The time between readings, in s.
LARGEST_POWER = 400.0  # The most that a heater gives, in W.
# The factors by which a plate differs from its model, when a controller's robustness is measured.
WRONG = {"loss": 1.3, "conductivity": 0.9, "capacity": 1.1}
PROBES = [fdctrl.Probe(point) for point in THERMOCOUPLES]


def bounded_plate(mesh: fd.MeshGeometry) -> fdctrl.ControlProblem:
    return hot_plate(mesh, bounds=(0, LARGEST_POWER))


class Matrices(NamedTuple):
    """The plate as  E u′ + A u = B a,  with the readings z = C u.

    Here u = y − air, in a quadratic `space`. The matrices are valid on one rank only.
    """

    space: fd.FunctionSpace
    E: scipy.sparse.csc_array
    A: scipy.sparse.csc_array
    B: np.ndarray
    C: np.ndarray


def as_sparse(matrix: PETSc.Mat) -> scipy.sparse.csc_array:
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize()).tocsc()


def matrices(mesh: fd.MeshGeometry, plate: Plate | None = None, /, **factors: float) -> Matrices:
    """Assemble the plate with Firedrake alone. By default it is the `Plate` of these factors."""
    space = fd.FunctionSpace(mesh, "CG", 2)
    plate = plate or Plate(mesh, **factors)
    u = fd.TrialFunction(space)
    w = fd.TestFunction(space)
    y = fd.Function(space)

    def sparse(form: object) -> scipy.sparse.csc_array:
        return as_sparse(fd.assemble(form).petscmat)

    points = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, THERMOCOUPLES, reorder=False), "DG", 0)
    loads = [fd.assemble(shape * w * fd.dx(degree=20)) for shape in heaters(mesh).shapes]
    return Matrices(
        space,
        sparse(plate.mass(u, w) * fd.dx),
        sparse(fd.derivative(plate.operator(y, w), y)),
        np.transpose([load.dat.data_ro for load in loads]),
        sparse(fd.interpolate(u, points)).toarray(),
    )


class Recording(NamedTuple):
    """The last temperature, and the readings and the powers with a row for each second."""

    final: fd.Function
    readings: np.ndarray
    powers: np.ndarray


def run(
    plate: Matrices, step: Callable[[np.ndarray], np.ndarray], seconds: int, start: object = AIR
) -> Recording:
    """Call `step` with noisy readings once a second, and take two Crank–Nicolson steps for each."""
    solve = scipy.sparse.linalg.splu(plate.E + PERIOD / 4 * plate.A, "MMD_AT_PLUS_A").solve
    state = fd.Function(plate.space).interpolate(start)
    random = np.random.default_rng(0)
    u = state.dat.data_ro - AIR
    readings = []
    powers = []
    for second in range(seconds + 1):
        readings.append(AIR + plate.C @ u + NOISE * random.normal(size=len(plate.C)))
        powers.append(step(readings[-1]))
        if second == seconds:
            break
        for _ in range(2):
            u = 2 * solve(plate.E @ u + PERIOD / 4 * plate.B @ powers[-1]) - u
    state.dat.data_wo[:] = AIR + u
    return Recording(state, np.array(readings), np.array(powers))


def rms(field: fd.Function, other: fd.Function) -> float:
    """Return the root mean square of the difference of two fields, over the plate's area."""
    return float(fd.errornorm(field, other) / np.sqrt(0.3 * 0.2))


def errors(plate: Matrices, state: fd.Function, target: fd.Function) -> tuple[float, float]:
    """Return the error as a root mean square, and the largest error at a thermocouple, in K."""
    at_probes = plate.C @ (state.dat.data_ro - target.dat.data_ro)
    return rms(state, target), float(abs(at_probes).max())


def estimation_error(problem: fdctrl.ControlProblem, controller: fdctrl.Controller) -> float:
    """Return the rms error of an estimate from 400 s of readings, some of which are lost."""
    x, y = fd.SpatialCoordinate(problem.mesh)
    start = 60 + 40 * fd.cos(12 * x) * fd.sin(20 * y + 1)
    controller.reset()
    record = run(matrices(problem.mesh), controller.step, 400, start)
    times = np.arange(401.0)
    lost = np.random.default_rng(1).random(record.readings.shape) < 0.2
    readings = np.where(lost, np.nan, record.readings)
    estimate = fdctrl.estimate_state(
        problem, PROBES, times, readings, control=record.powers, noise=NOISE
    )
    return rms(estimate, record.final)
