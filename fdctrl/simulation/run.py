"""`Simulation`: a run that keeps its states, and what can be read from them."""

import math
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from fdctrl.dynamics.controls import (
    Control,
    GivenControl,
    OpenLoop,
    Wiring,
    refined_system,
)
from fdctrl.dynamics.memory import SpaceSize, check_fits, run_memory
from fdctrl.dynamics.momentum import Momentum
from fdctrl.dynamics.probes import Probe, probe_names, probe_rows, probe_sensors
from fdctrl.dynamics.sampled import SampledLoop
from fdctrl.dynamics.sensors import Sensors
from fdctrl.dynamics.stepping.march import March, Part, trajectory_start
from fdctrl.numerics.algebra.rows import dots
from fdctrl.numerics.fem.geometry import on_walls
from fdctrl.numerics.fem.markers import Markers, resolve_walls
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import anywhere
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.readings import Readings
from fdctrl.results.result import History
from fdctrl.simulation.record import RecordedControl

# The memory for states, over all ranks. A run that needs more keeps checkpoints, and repeats steps.
_MOST_STORED_BYTES = 5e8
_BYTES_PER_NUMBER = 8
_BESIDE_A_JUMP = 1e-3  # A jump is sampled on both sides, at this share of a step from it.


class Simulation(History):
    """The result of `simulate`. Its methods raise ValueError for a time outside [0, T].

    It keeps at most 0.5 GB of states. A longer run keeps checkpoints, and repeats the steps after a
    checkpoint when you ask for a state in between. So read a long run in the order of time. Its
    `problem` and its fields are on the mesh of the run.

    Attributes:
        times: the ends of the steps, from 0 to T. Between them the state is linear in time.

    Examples:
        >>> mesh, region = UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=region, final_time=1
        ... )
        >>> run = fdctrl.simulate(problem, steps=50)
        >>> print(f"{norm(run.state(0.5)):.2f}")
        0.55
    """

    _keeps_parts = False  # Whether the run keeps the states within its steps, for an adjoint.

    def __init__(
        self,
        problem: FrozenProblem,
        control: Control,
        steps: int,
        refine: int,
        refinement: Refinement | None = None,
    ) -> None:
        """An earlier run's `refinement` puts this run's fields on the same fine mesh."""
        self._record = RecordedControl(control) if isinstance(control, GivenControl) else None
        control = self._record or control
        size = SpaceSize.of(problem.model, problem.mesh, max(control.degree, 2)).refined(refine)
        stored = min(_BYTES_PER_NUMBER * size.unknowns * steps, _MOST_STORED_BYTES)
        check_fits("the simulation", size, run_memory(size) + stored, problem.mesh.comm)
        self._refinement = refinement = refinement or Refinement(problem.mesh, refine)
        self._nodes = nodes = control.nodes(problem.final_time, steps)
        self._system = system = refined_system(problem, refinement, control.degree)
        self._frozen = system.problem
        wiring = Wiring(problem, control.degree, refinement, system)
        new_loop = control.connect(wiring, points=2)
        loop = new_loop()
        # A law measures the deviation, so a target that is itself a run must be stepped too.
        trajectory = None if isinstance(control, OpenLoop) else trajectory_start(system)
        march = March(system, nodes, [system.initial()], [loop], trajectory)
        self._parts: dict[int, list[Part]] = {}
        march.parts = self._parts if self._keeps_parts else None
        self._plan = march.plan
        self.times = march.times
        all_bytes = _BYTES_PER_NUMBER * system.states.space.dim() * len(self.times)
        self._stride = math.ceil(all_bytes / _MOST_STORED_BYTES)  # The steps between checkpoints.
        self._stored = {0: march.states[0].copy()}
        for n in range(1, len(self.times)):
            march.advance_finitely("the state")
            if n % self._stride == 0 or n == len(march.plan):
                self._stored[n] = march.states[0].copy()
        march.destroy()
        self._forcing = loop.recorded()
        self._fault = loop.fault if isinstance(loop, SampledLoop) else None
        self._recent: dict[int, np.ndarray] = {}  # The last one or two states that were recomputed.

    def __repr__(self) -> str:
        fault = f", fault={self._fault!r}" if self._fault else ""
        return f"Simulation(steps={len(self._nodes) - 1}, final_time={self.times[-1]:g}{fault})"

    @property
    def final(self) -> fd.Function:
        """The final state y(T)."""
        return self.state(self.times[-1])

    def state(self, time: float) -> fd.Function:
        """Return the state y at this time."""
        return self._system.states.function(self._vector(time), "state")

    def deviation(self, time: float) -> fd.Function:
        """Return the deviation y − ȳ from the target at this time."""
        time = self._frozen.checked_instant(time)
        deviation = self.state(time)
        deviation -= self._frozen.target_in(self._system.states.degree, time)
        deviation.rename("deviation")
        return deviation

    def pressure(self, time: float) -> fd.Function:
        """Return a flow's pressure at this time, as `ControlSolution.pressure` does."""
        return self._momentum.pressure(self._frozen.checked_instant(time))

    @progress.task("reading the probes")
    def read(self, *probes: Probe) -> Readings:
        """Return the readings of these probes, with a row for each of `times`.

        They have each probe's lag and delay, but are not confined to its valid range.

        Raises:
            TypeError, ValueError: if a probe is invalid, such as one outside the mesh.
        """
        names = probe_names(probes)
        return self._readings(names, self._probe_rows(probes), probe_sensors(probes))

    def _readings(self, names: Sequence[str], rows: np.ndarray, sensors: Sensors) -> Readings:
        """Return the readings of the probes that have these functionals and these sensors."""
        states = self._system.states
        comm = self._system.comm
        needs_pressure = anywhere(comm, rows[:, states.is_pressure])

        def signal(time: float) -> np.ndarray:
            vector = self._vector(time)
            if time == 0:
                vector += self._system.initial_lift()
            if needs_pressure:
                vector[states.is_pressure] = self.pressure(time).dat.data_ro
            return dots(comm, rows, vector)

        samples = self._sample_times(sensors)
        readings = np.array([signal(time) for time in samples])
        if not sensors.are_instant:
            readings = sensors.readings(samples, readings, self.times)
        return Readings(readings, self.times, names, "reading", comm)

    def _sample_times(self, sensors: Sensors) -> np.ndarray:
        """Return the times between which these sensors may take their signals to be linear."""
        if sensors.are_instant or not self._system.traces:
            return self.times
        # The wall values that a control sets may jump at the end of any step.
        margins = _BESIDE_A_JUMP * np.diff(self.times)
        return np.sort(np.r_[self.times, self.times[:-1] + margins, self.times[1:] - margins])

    @progress.task("computing the force")
    def force(self, marker: Markers) -> Readings:
        """Return a flow's force on the wall with this marker, with a row for each of `times`.

        The columns are its components along the coordinates: the drag, the lift, and in 3D the
        side force. As in the equation, the density is 1.

        The momentum equation is tested with a field that is 1 on the wall, which converges faster
        than integrating the stress. Where the wall touches another, the force includes that on the
        other's nearest half cell.

        Raises:
            TypeError: if the equation is not a flow.
            ValueError: if the mesh has no such boundary marker.
        """
        momentum = self._momentum
        comm = self._system.comm
        rows = self._force_rows(marker)
        forces = [dots(comm, rows, momentum.reactions(time)) for time in self.times]
        names = ("drag", "lift", "side force")[: len(rows)]
        return Readings(forces, self.times, names, "force", comm)

    def _probe_rows(self, probes: Sequence[Probe]) -> np.ndarray:
        return probe_rows(probes, self._system.states, self._refinement)

    def _force_rows(self, marker: Markers) -> np.ndarray:
        """Return the matrix that sums each component of a flow's reactions over a wall's nodes."""
        states = self._system.states
        nodes = on_walls(states.V, resolve_walls("the force's marker", marker, states.mesh))
        rows = np.kron(nodes, np.eye(states.model.velocities, states.V.block_size))
        return np.pad(rows, [(0, 0), (0, states.size - rows.shape[1])])

    def _distance(self, time: float) -> float:
        return self._system.size(self._system.states.padded(self.deviation(time)))

    @cached_property
    def _momentum(self) -> Momentum:
        return Momentum(self._system, self._applied, self.state)

    def _vector(self, time: float) -> np.ndarray:
        """Return the state as a vector. After t = 0 it includes the control's wall values."""
        time = self._frozen.checked_instant(time)
        values = np.sum([share * self._values(n) for n, share in self._shares(time).items()], 0)
        if time > 0 and self._system.traces:
            _, lift = self._forcing.wiring(self._forcing.at(time))
            values += lift
        return values

    def _shares(self, time: float) -> dict[int, float]:
        """Return the factor of the state after n steps in the state at this time, for each n."""
        n = int(np.searchsorted(self.times[1:-1], time, side="right"))
        share = (time - self.times[n]) / (self.times[n + 1] - self.times[n])
        return {k: factor for k, factor in ((n, 1 - share), (n + 1, share)) if factor}

    @cached_property
    def _applied(self) -> OpenLoop:
        forcing = self._forcing
        degree = self._system.states.degree
        return OpenLoop(self._frozen, degree, forcing.on_fine_mesh, self.times)

    @cached_property
    def _march(self) -> March:
        """The march that repeats the steps after a checkpoint."""
        return March(self._system, self._nodes, [self._stored[0]], [self._forcing])

    def _values(self, n: int) -> np.ndarray:
        """Return the state after n steps, by stepping on from a checkpoint if it was not kept."""
        if n in self._stored:
            return self._stored[n]
        if n in self._recent:
            return self._recent[n]
        checkpoint = n - n % self._stride
        march = self._march
        if not checkpoint <= march.taken <= n:
            march.resume(checkpoint, self._stored[checkpoint])
        while march.taken < n:
            march.advance()
        # Keep the state before too, since a time between two steps needs both.
        self._recent = {k: state for k, state in self._recent.items() if k == n - 1}
        self._recent[n] = march.states[0].copy()
        return self._recent[n]
