"""The result of `find_control` for a problem with bounds, and of `find_fastest_control`."""

import math
from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdctrl.bounded.schedule import Schedule, mass_in_time
from fdctrl.dynamics.controls import OpenLoop
from fdctrl.numerics.algebra.rows import dots, multiply
from fdctrl.numerics.fem.checkpoint import packed, unpacked
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.io.archive import Archive
from fdctrl.results.report import result_html
from fdctrl.results.result import Contents, History, Storable
from fdctrl.simulation.simulate import Simulation

_STEPS_PER_PIECE = 16  # The run that gives the states has at least this many steps for each piece.


class BoundedControl(History, Storable):
    """A control within bounds, from `find_control` or `find_fastest_control`.

    It can be verified, simulated, drawn and saved. Its methods that take a time raise ValueError
    if it is outside [0, T].

    Attributes:
        times: the nodes in time, from 0 to T. The control is linear between them. The file of
            `write_amplitudes` has a row for each, so interpolating it linearly is exact.
        report: the replay that judged it.

    Examples:
        >>> mesh = UnitIntervalMesh(10)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=heater, final_time=4, bounds=(-1, 1)
        ... )
        >>> solution = fdctrl.find_control(problem, tolerance=1e-2)
        >>> bool(abs(solution.amplitudes(2.0)[0]) <= 1)
        True
    """

    _kind = "bounded"

    def __init__(self, problem: FrozenProblem, degree: int, schedule: Schedule) -> None:
        """The schedule's values are the control's coefficients, including the holding control."""
        self._frozen = problem
        self._degree = degree
        self._schedule = schedule
        self.times = schedule.times.copy()

    def __repr__(self) -> str:
        T = self._frozen.final_time
        pieces = len(self.times) - 1
        return f"BoundedControl(final_time={T:.6g}, pieces={pieces})"

    def _repr_html_(self) -> str:
        return result_html(self, self.report)

    @cached_property
    @no_annotations
    def control_norm(self) -> float:
        """The L² norm of v over space and time, without any holding control."""
        problem = self._frozen
        controls = problem.controls(self._degree)
        problem.check_mesh_is_unmoved()
        fields = controls.fields(self._schedule.values - problem.holding(self._degree))
        mass = problem.place.pairing(controls.space, fd.TestFunction(controls.space))
        products = dots(problem.mesh.comm, fields, multiply(mass, fields))
        return math.sqrt(max(np.sum(mass_in_time(self._schedule.times) * products), 0.0))

    def state(self, time: float) -> fd.Function:
        """Return the state y at this time. The first call simulates the control."""
        return self._run.state(self._frozen.checked_instant(time))

    def deviation(self, time: float) -> fd.Function:
        """Return y − ȳ at this time, from the same run as `state`."""
        return self._run.deviation(self._frozen.checked_instant(time))

    def pressure(self, time: float) -> fd.Function:
        """Return a flow's pressure at this time. Raises TypeError if the equation is not a flow."""
        return self._run.pressure(self._frozen.checked_instant(time))

    @cached_property
    @no_annotations
    def _run(self) -> Simulation:
        steps = _STEPS_PER_PIECE * (len(self.times) - 1)
        if self.report:
            steps = max(steps, self.report.steps)
        return Simulation(self._frozen, self._applied, steps, 0)

    @cached_property
    def _applied(self) -> OpenLoop:
        schedule = self._schedule
        controls = self._frozen.controls(self._degree)
        cells = self._frozen.control_cells()

        def coefficients(time: float) -> np.ndarray:
            return controls.confined(schedule.at(time), cells.at(time))

        return OpenLoop(self._frozen, self._degree, coefficients, schedule.times)

    def _contents(self) -> Contents:
        values = self._schedule.values
        entries = {"degree": self._degree, "times": self._schedule.times.tolist()}
        if self._frozen.span.shapes:
            return Contents(entries, {}, {"amplitudes": values})
        space = self._frozen.controls(self._degree).space
        return Contents(entries, {"controls": packed(space, values)})

    @classmethod
    def _restored(cls, archive: Archive) -> Self:
        problem = archive.problem
        header = archive.header
        if problem.span.shapes:
            values = archive.array("amplitudes")
        else:
            values = unpacked(archive.function("controls"), problem.model.shape)[1]
        return cls(problem, header["degree"], Schedule(np.array(header["times"]), values))
