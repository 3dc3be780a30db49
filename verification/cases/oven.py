"""The hot plate as an oven: limits on its heaters, four jobs, and a plain time loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse.linalg

import fdctrl
from verification.cases import noisy_plate, thermal
from verification.cases.noisy_plate import NOISE
from verification.cases.thermal import AIR, LAG

PERIOD = 2.0  # In s. It equals the sensors' delay.
RATE_LIMIT = 25.0  # In W/s.
TOTAL_LIMIT = 1500.0  # In W.
HOTTEST = 175.0  # In °C.
PROFILE = (0, 300, 500, 650, 750), (20, 120, 120, 150, 150)  # Times in s, and set-points in °C.
_MODES = 150  # The faster modes settle within about a second, and are taken to do so at once.
_STEPS_PER_PERIOD = 2

# A step takes the time and a row of readings for each loop, and returns a row of powers for each.
Step = Callable[[float, np.ndarray], np.ndarray]


class Job(NamedTuple):
    """A run from a uniform `start` until `end`. The set-point may be known in advance."""

    start: float
    set_point: Callable[[float], float]
    end: float
    is_known: bool = False


JOBS = {
    "heating": Job(AIR, lambda time: 150.0, 800),
    "warm start": Job(150.0, lambda time: 150.0, 400),
    "dial": Job(AIR, lambda time: 80.0 if time < 400 else 150.0, 1000),
    "profile": Job(AIR, lambda time: float(np.interp(time, *PROFILE)), 900, is_known=True),
}


def limited_plants(mesh: fd.MeshGeometry) -> dict[str, fdctrl.ControlProblem]:
    """Return the three plants, each with all the oven's limits."""
    limits = {"rate_limit": RATE_LIMIT, "total_limit": TOTAL_LIMIT, "state_bounds": (None, HOTTEST)}
    return thermal.three_plants(mesh, **limits)


def controller(mesh: fd.MeshGeometry, **options: Any) -> fdctrl.Controller:
    """Return one controller for the three plants, and for set-points from 50 to 150 °C."""
    return controller_for(list(limited_plants(mesh).values()), **options)


def controller_for(plants: Sequence[fdctrl.ControlProblem], **options: Any) -> fdctrl.Controller:
    """Return the `controller` for the `limited_plants`, which have already been stated."""
    right, *others = plants
    defaults: dict[str, Any] = {"period": PERIOD, "noise": NOISE, "set_points": (50, 150)}
    options = defaults | options
    return fdctrl.find_predictive_controller(right, thermal.slow_probes(), plants=others, **options)


def steps_of(controller: Any, job: Job) -> Step:
    """Return the steps of a fresh run of the controller."""
    controller.reset()

    def step(time: float, readings: np.ndarray) -> np.ndarray:
        def coming(ahead: float) -> float:
            return job.set_point(time + ahead)

        return controller.step(readings[0], coming if job.is_known else coming(0))[np.newaxis]

    return step


class OvenRuns(NamedTuple):
    """What some loops have done. Each array is indexed by [period, loop], and then by the heater.

    Attributes:
        errors: the root mean square distance from the set-point, at the end of each period.
    """

    errors: np.ndarray
    hottest: np.ndarray
    powers: np.ndarray

    def within_from(self, distance: float) -> np.ndarray:
        """Return the time from which each loop's error stays within this distance."""
        ends = PERIOD * np.arange(2, len(self.errors) + 2)[:, np.newaxis]
        return np.where(self.errors > distance, ends, 0.0).max(axis=0)


class ModalPlate:
    """One of the three plates, as its slow modes plus the steady response of all the others."""

    def __init__(self, mesh: fd.MeshGeometry, name: str) -> None:
        equation = thermal.OtherPlate(mesh, *thermal.PLANTS[name])
        space, E, A, B, C = noisy_plate.matrices(mesh, equation)
        rates, modes = scipy.sparse.linalg.eigsh(A, _MODES, E, sigma=0, v0=np.ones(len(B)))
        steady = modes.T @ B / rates[:, np.newaxis]
        fields = np.hstack([modes, scipy.sparse.linalg.splu(A).solve(B) - modes @ steady])
        self._decay = np.pad(np.exp(-rates * PERIOD / _STEPS_PER_PERIOD), (0, B.shape[1]))
        self._steady = np.vstack([steady, np.eye(B.shape[1])])
        self._uniform = np.pad(modes.T @ E.sum(axis=1), (0, B.shape[1]))
        self._readers = C @ fields
        product = fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx
        mass = noisy_plate.as_sparse(fd.assemble(product).petscmat)
        self._gram = fields.T @ (mass @ fields) / mass.sum()
        self._mean = mass.sum(axis=0) @ fields / mass.sum()
        warming = scipy.sparse.linalg.splu(A + E / LAG).solve(B)
        self._under_heaters = fields[(warming > 0.7 * warming.max(axis=0)).any(axis=1)]

    def readings_when_held(self, powers: np.ndarray) -> np.ndarray:
        return AIR + self._readers @ self._steady @ powers

    def run(self, step: Step, job: Job, loops: int = 1) -> OvenRuns:
        """Run so many loops side by side. Their sensors lag, are one period late, and are noisy."""
        random = np.random.default_rng(0)
        ratio = PERIOD / _STEPS_PER_PERIOD / LAG
        kept = np.exp(-ratio)
        mean_kept = (1 - kept) / ratio
        states = np.tile((job.start - AIR) * self._uniform, (loops, 1))
        late = lagged = signals = states @ self._readers.T
        rows = []
        for time in np.arange(0, job.end, PERIOD):
            powers = step(time, AIR + late + NOISE * random.normal(size=late.shape[1]))
            late = lagged
            steady = powers @ self._steady.T
            for _ in range(_STEPS_PER_PERIOD):
                states = steady + self._decay * (states - steady)
                before = signals
                signals = states @ self._readers.T
                lagged = kept * lagged + (mean_kept - kept) * before + (1 - mean_kept) * signals
            rise = job.set_point(time + PERIOD) - AIR
            squares = np.sum(states @ self._gram * states, axis=1) - 2 * rise * states @ self._mean
            hottest = AIR + (states @ self._under_heaters.T).max(axis=1)
            rows.append((np.sqrt(abs(squares + rise**2)), hottest, powers))
        return OvenRuns(*map(np.array, zip(*rows, strict=True)))
