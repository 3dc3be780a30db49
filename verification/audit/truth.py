"""The true answers, from the modes of high-order elements that are fitted to the data.

A linear equation is solved exactly in time, mode by mode. This file uses only NumPy and SciPy.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
from numpy.polynomial import legendre

from verification.audit.cases import AuditCase, Formula, Interval

ARRAYS = SimpleNamespace(sin=np.sin, exp=np.exp, where=np.where)  # The namespace for a `Formula`.
_LONGEST_ELEMENT = 0.125
_GRADING = 5.0 ** -np.arange(2, 9)  # The distances from an edge at which elements end.
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5  # The two Gauss points of the unit interval.


class Signal(NamedTuple):
    """Amplitudes, as a function of the time that is smooth between the `times`."""

    at: Callable[[float], np.ndarray]
    times: Sequence[float]


class Axis:
    """The modes of  −(ν y′)′ + b y′  on the unit interval, by spectral elements of one degree.

    Attributes:
        points, weights: the quadrature rule.
        rates: the modes' eigenvalues.
        project: the matrix from values at the `points` to the modes' coefficients.
        wall_value, wall_flux: the load on each mode from a unit value, or a unit flux, at x = 0.
    """

    def __init__(self, case: AuditCase, degree: int, velocity: float) -> None:
        self._degree = degree
        self._ends = _element_ends(case)
        self._size = (len(self._ends) - 1) * degree + (0 if case.left == "periodic" else 1)
        places, weights = legendre.leggauss(degree + 6)
        lengths = np.diff(self._ends)[:, np.newaxis]
        self.points = (self._ends[:-1, np.newaxis] + lengths * (1 + places) / 2).ravel()
        self.weights = (lengths * weights / 2).ravel()
        if case.left == "axis":
            self.weights *= 2 * np.pi * self.points
        values = self._basis(self.points)
        slopes = self._basis(self.points, derivative=1)
        tests = values.T * self.weights
        diffusivity = case.diffusivity(ARRAYS, self.points)
        mass = tests @ values
        stiffness = slopes.T * self.weights * diffusivity @ slopes + velocity * tests @ slopes
        self._free = free = np.ones(self._size, dtype=bool)
        free[0] = case.left in ("periodic", "flux", "axis")
        free[-1] = case.left == "periodic"
        inner_mass = mass[free][:, free]
        inner_stiffness = stiffness[free][:, free]
        # The inverse problem finds the slow modes accurately, however small some elements are.
        solve = scipy.linalg.eig if velocity else scipy.linalg.eigh
        inverses, self._vectors = solve(inner_mass, inner_stiffness + inner_mass)
        squared_norms = np.sum(self._vectors.conj() * (inner_mass @ self._vectors), axis=0)
        self._vectors /= np.sqrt(abs(squared_norms))
        self.rates = 1 / np.where(inverses.real > 1e-15, inverses, inverses + 2e-15) - 1
        from_loads = np.linalg.inv(inner_mass @ self._vectors)
        self.project = from_loads @ tests[free]
        self._lift = np.eye(self._size)[0]
        self._lift[free] -= np.linalg.solve(inner_mass, mass[free, 0])
        self.wall_value = -from_loads @ (stiffness @ self._lift)[free]
        self.wall_flux = from_loads[:, 0]

    def modes_at(self, points: np.ndarray) -> np.ndarray:
        return self._basis(points)[:, self._free] @ self._vectors

    def lift_at(self, points: np.ndarray) -> np.ndarray:
        """Return the state that is 1 on the left wall, and orthogonal to every mode."""
        return self._basis(points) @ self._lift

    def _basis(self, points: np.ndarray, derivative: int = 0) -> np.ndarray:
        degree = self._degree
        ends = self._ends
        elements = np.clip(np.searchsorted(ends, points) - 1, 0, len(ends) - 2)
        lengths = np.diff(ends)[elements]
        nodes = -np.cos(np.pi * np.arange(degree + 1) / degree)
        series = legendre.legder(np.linalg.inv(legendre.legvander(nodes, degree)), derivative)
        local = legendre.legval(2 * (points - ends[elements]) / lengths - 1, series).T
        table = np.zeros((len(points), self._size))
        columns = (degree * elements[:, np.newaxis] + np.arange(degree + 1)) % self._size
        np.put_along_axis(table, columns, local * (2 / lengths[:, np.newaxis]) ** derivative, 1)
        return table


def _element_ends(case: AuditCase) -> np.ndarray:
    """Return the elements' ends, graded towards the data's edges and the walls' thin layers."""
    ends = [*np.arange(0, 1.01, _LONGEST_ELEMENT), *case.edges]
    diffusivity = np.min(case.diffusivity(ARRAYS, np.array([0.0, 1.0])))
    intervals = [event[0] for event in (case.pulse, case.heating) if event]
    shortest = min([1.0, *(end - start for start, end in intervals)])
    layer = np.sqrt(diffusivity * shortest)  # The thinnest layer that diffusion makes.
    for wall, side in (0, 1), (1, -1):
        ends += list(wall + side * _GRADING[layer / 5 < _GRADING])
    if len(case.edges) <= 2:
        finest = min(layer, *np.diff([0, *case.edges, 1])[1:] / 2, 0.04, *filter(None, case.edges))
        distances = _GRADING[finest / 5 < _GRADING]
        ends += [edge + side * d for edge in case.edges for side in (-1, 1) for d in distances]
    if case.find == "field":
        ends = list(np.linspace(0, 1, 2 * case.cells + 1))
    ends = np.unique(np.clip(ends, 0, 1)).tolist()
    return np.array([end for end, after in pairwise([*ends, 2]) if after - end > 1e-9])


class Plant:
    """A case's equation for y − ȳ in modes:  x′ + `rates` x = `inputs` a,  with any cubic term."""

    def __init__(self, case: AuditCase, degree: int) -> None:
        self.case = case
        velocities = (case.velocity, 0.0)[: case.dimension]
        self.axes = [Axis(case, degree, velocity) for velocity in velocities]
        rates = reduce(np.add.outer, [axis.rates for axis in self.axes]).ravel()
        self.rates = rates + case.potential + 1j * case.rotation
        self._weights = reduce(np.multiply.outer, [axis.weights for axis in self.axes]).ravel()
        self._at_points = [axis.modes_at(axis.points) for axis in self.axes]
        self.start = self._projected(self._sampled(case.initial))
        self.initial_norm = self._norm(self._sampled(case.initial))
        walls = {"value": self.axes[0].wall_value, "flux": self.axes[0].wall_flux}
        shapes = [self._projected(self._sampled(shape)) for shape in case.shapes]
        self.inputs = np.array([walls[case.left]] if case.left in walls else shapes).T

    def norm(self, state: np.ndarray, amplitudes: np.ndarray) -> float:
        values = _applied(self._at_points, state)
        return self._norm(values + self._wall_part(self.axes[0].points, amplitudes))

    def values(self, states: np.ndarray, amplitudes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return rows of states at these points or, in two dimensions, on their square grid."""
        tables = [axis.modes_at(points) for axis in self.axes]
        if len(tables) == 1:
            return states @ tables[0].T + self._wall_part(points, amplitudes)
        return np.array([_applied(tables, state) for state in states])

    def peak(self, states: np.ndarray, amplitudes: np.ndarray) -> float:
        points = np.linspace(0, 1, 1001 if len(self.axes) == 1 else 301)
        if len(self.axes) == 1:
            points = np.union1d(points, [*self.axes[0].points, *self.case.edges])
        return float(abs(self.values(states, amplitudes, points)).max())

    def run(
        self, signal: Signal, parts: int, *, heated: bool = False, linear: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return times until T, with the states and the amplitudes just before each of those times.

        Each smooth piece of the signal is cut into `parts`. With `heated`, the case's source acts,
        so the state is y, and not y − ȳ. With `linear`, the cubic term is left out.
        """
        case = self.case
        events = [*(case.kick[0] if case.kick else ()), *(case.heating[0] if case.heating else ())]
        breaks = np.unique([0.0, 1.0, *signal.times, *events, *(case.window or ())])
        fractions = np.linspace(0, 1, parts + 1)
        if heated:  # The peak may come just after a pulse.
            fractions = np.union1d(fractions, np.geomspace(1e-4, 1, parts // 2))
        times = np.unique(
            [start + (end - start) * fractions[:-1] for start, end in pairwise(breaks)]
        )
        times = np.append(times, 1.0)
        source = self._projected(self._sampled(case.heating[1])) if case.heating and heated else 0
        states = [self.start + 0j]
        amplitudes = [0 * signal.at(0.0)]
        for start, end in pairwise(times):
            early, late = (signal.at(start + (end - start) * share) for share in _GAUSS)
            slope = (late - early) / (_GAUSS[1] - _GAUSS[0])
            first = early - _GAUSS[0] * slope
            load = self.inputs @ first + (source if _is_during(start, case.heating) else 0)
            kick = case.kick[1] if case.kick and _is_during(start, case.kick) else 0
            advance = self._nonlinear if case.cubic and not linear else self.advanced
            states.append(advance(states[-1], end - start, load, self.inputs @ slope, kick))
            amplitudes.append(first + slope)
        return times, np.array(states), np.array(amplitudes)

    def advanced(
        self, state: np.ndarray, length: float, load: np.ndarray, rise: np.ndarray, kick: float = 0
    ) -> np.ndarray:
        """Return the exact state after a time `length`, while the load goes linearly up by `rise`.

        `kick` is added to every rate.
        """
        z = -(self.rates + kick) * length
        is_small = abs(z) < 1e-3
        safe = np.where(is_small, 1, z)
        first = np.where(is_small, 1 + z / 2 + z**2 / 6, np.expm1(safe) / safe)
        second = np.where(is_small, 1 / 2 + z / 6 + z**2 / 24, (first - 1) / safe)
        return np.exp(z) * state + length * (first * load + second * rise)

    def _nonlinear(
        self, state: np.ndarray, length: float, load: np.ndarray, rise: np.ndarray, kick: float
    ) -> np.ndarray:
        (modes,) = self._at_points
        project = self.axes[0].project
        rates = self.rates.real + kick

        def rate(time: float, x: np.ndarray) -> np.ndarray:
            cubes = project @ (modes @ x) ** 3
            return load + rise * time / length - rates * x - self.case.cubic * cubes

        def jacobian(time: float, x: np.ndarray) -> np.ndarray:
            return -np.diag(rates) - 3 * self.case.cubic * (project * (modes @ x) ** 2) @ modes

        options = {"method": "LSODA", "jac": jacobian, "rtol": 1e-9, "atol": 1e-11}
        return scipy.integrate.solve_ivp(rate, (0, length), state.real, **options).y[:, -1]

    def _wall_part(self, points: np.ndarray, amplitudes: np.ndarray) -> np.ndarray | float:
        if self.case.left != "value":
            return 0.0
        return amplitudes[..., :1] * self.axes[0].lift_at(points)

    def _sampled(self, formula: Formula) -> np.ndarray:
        grid = np.meshgrid(*(axis.points for axis in self.axes), indexing="ij")
        return (formula(ARRAYS, *grid) + 0 * grid[0]).ravel()

    def _projected(self, values: np.ndarray) -> np.ndarray:
        return _applied([axis.project for axis in self.axes], values)

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self._weights @ abs(values) ** 2))


def _is_during(time: float, event: tuple[Interval, object] | None) -> bool:
    """Return whether a case's kick or heating acts just after this time."""
    if event is None:
        return False
    (start, end), _ = event
    return start <= time < end


def _applied(matrices: list[np.ndarray], vector: np.ndarray) -> np.ndarray:
    """Return the Kronecker product of one or two matrices, times the vector."""
    if len(matrices) == 1:
        return matrices[0] @ vector
    first, second = matrices
    return (first @ vector.reshape(first.shape[1], -1) @ second.T).ravel()


def reference_distance(plant: Plant) -> float:
    """Return the smaller of the uncontrolled run's distances at 0 and at T."""
    nothing = np.zeros(plant.inputs.shape[1])
    final = plant.run(Signal(lambda _: nothing, ()), 1)[1][-1]
    return min(plant.initial_norm, plant.norm(final, nothing))


def figure(plant: Plant, states: np.ndarray, amplitudes: np.ndarray) -> float:
    """Return the least `tolerance` that these states meet or, by the case, the least `within`."""
    if plant.case.measure != "tolerance":
        return plant.peak(states, amplitudes)
    return max(map(plant.norm, states, amplitudes)) / reference_distance(plant)


def final_figure(plant: Plant, signal: Signal, parts: int) -> float:
    """Return the `figure` of the state at T under this signal."""
    _, states, amplitudes = plant.run(signal, parts)
    return figure(plant, states[-1:], amplitudes[-1:])


def highest_value(plant: Plant, signal: Signal) -> float:
    """Return the greatest y in the case's zone and window."""
    case = plant.case
    times, states, amplitudes = plant.run(signal, 32, heated=True)
    start, end = case.window or (0.0, 1.0)
    chosen = (start <= times) & (times <= end)
    points = np.linspace(*case.zone, 501)
    return float(plant.values(states[chosen], amplitudes[chosen], points).real.max())


def good_control(plant: Plant, pieces: int, ridge: float, *, is_constant: bool) -> Signal:
    """Return amplitudes that bring the linear equation near to rest, with the case's pulse.

    They are constant or linear on equal pieces, and minimise a ridge-regularised final norm.
    """
    nodes = np.linspace(0, 1, pieces + 1)
    width = plant.inputs.shape[1]
    (start, end), height = plant.case.pulse or ((0.0, 0.0), 0.0)

    def signal(table: np.ndarray) -> Signal:
        def at(time: float) -> np.ndarray:
            piece = min(int(time * pieces), pieces - 1)
            share = 0.0 if is_constant else time * pieces - piece
            values = table[piece] + share * (table[piece + 1] - table[piece])
            return values + height * (start < time <= end) * np.eye(width)[0]

        return Signal(at, np.union1d(nodes, [start, end]).tolist())

    def final(values: np.ndarray) -> np.ndarray:
        state = plant.run(signal(values.reshape(-1, width)), 1, linear=True)[1][-1]
        return np.concatenate([state.real, state.imag])

    units = np.eye((pieces + 1) * width)
    idle = final(0 * units[0])
    responses = np.transpose([final(unit) - idle for unit in units])
    gram = responses.T @ responses
    values = np.linalg.solve(gram + ridge * np.trace(gram) * units, -responses.T @ idle)
    return signal(values.reshape(-1, width))


def closed_loop_figure(
    plant: Plant, step: Callable[[np.ndarray], np.ndarray], period: float, noise: np.ndarray
) -> float:
    """Return the `figure` of a sampled closed loop from T until 1.5 T.

    `step` maps readings to amplitudes. `noise` has a row of reading errors for each period.
    """
    readers = plant.axes[0].modes_at(np.array(plant.case.probes))
    state = plant.start + 0j
    held = []
    amplitudes = np.zeros(plant.inputs.shape[1])
    for n in range(int(np.ceil(1.5 / period - 1e-9))):
        amplitudes = step((readers @ state).real + noise[n])
        load = plant.inputs @ amplitudes
        times = np.union1d(period * (n + np.linspace(0, 1, 7)), [1.0, 1.5]) - period * n
        # The times count from the start of this period. Only those from T to 1.5 T are judged.
        earliest = max(1 - period * n, 0)
        latest = min(period, 1.5 - period * n)
        for time in times[(times >= earliest) & (times <= latest)]:
            held.append(plant.advanced(state, time, load, 0 * load))
        state = plant.advanced(state, period, load, 0 * load)
    return figure(plant, np.array(held), np.tile(amplitudes, (len(held), 1)))


def closed_loop_rate(plant: Plant, matrices: dict[str, np.ndarray], period: float) -> float:
    """Return the slowest rate of decay of the loop with a controller's five matrices."""
    A, B, W, C, D = (matrices[name] for name in "ABWCD")
    readers = plant.axes[0].modes_at(np.array(plant.case.probes))
    rest = np.zeros(len(plant.rates))
    inputs = np.transpose([plant.advanced(rest, period, load, rest) for load in plant.inputs.T])
    decay = np.diag(np.exp(-period * plant.rates))
    loop = np.block(
        [[decay + inputs @ D @ readers, inputs @ C], [(B + W @ D) @ readers, A + W @ C]]
    )
    return float(-np.log(abs(np.linalg.eigvals(loop)).max()) / period)
