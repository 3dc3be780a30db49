"""The result of `find_controller`."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from fdctrl.controller.handover.c.comment import described
from fdctrl.controller.handover.c.source import FileOptions, c_texts, checked_prefix
from fdctrl.controller.handover.files import header_beside, write_texts
from fdctrl.controller.handover.json_file import as_plain_data, from_plain_data, json_text
from fdctrl.controller.handover.python_control import state_space
from fdctrl.controller.handover.single import confirming_report, in_single_precision
from fdctrl.controller.plants import checked_plants
from fdctrl.controller.probes import restored_probes, stored_probes
from fdctrl.dynamics.probes import Probe
from fdctrl.dynamics.program import Execution, Program
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.numerics.support.arguments import truth_value
from fdctrl.numerics.taping.untaped import untaped
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.reduction.margins import Margins
from fdctrl.results.assessment import case_outcomes
from fdctrl.results.io.archive import Archive
from fdctrl.results.io.files import FilePath
from fdctrl.results.report import THE_PROBLEM, result_html
from fdctrl.results.result import Contents, Storable
from fdctrl.simulation.simulate import Simulation, simulate
from fdctrl.verification.replay.cases import Case, plant_cases
from fdctrl.verification.replay.closed_loop import measured_margins


class Controller(Storable):
    """Turns the readings of a few probes into the actuators' amplitudes, once in each period.

    `verify` and `simulate` run a fresh copy of it, and so neither use nor change its memory. A
    controller that is loaded from a file starts at its first step.

    Attributes:
        probes: its probes, in the order of the readings.
        report: the replay of the closed loop, from t = 0 until 1.5 T.

    Examples:
        >>> mesh = UnitIntervalMesh(10)
        >>> heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=heater, final_time=4
        ... )
        >>> controller = fdctrl.find_controller(problem, fdctrl.Probe(0.3), period=0.1)
        >>> controller.step([1.0]).shape  # From one reading to one amplitude.
        (1,)
    """

    _kind = "controller"
    _plants: Sequence[FrozenProblem] = ()  # Those of the search. A saved file does not hold them.

    def __init__(
        self,
        problem: FrozenProblem,
        degree: int,
        program: Program,
        probes: Sequence[Probe],
        noise: Sequence[float] = (),
    ) -> None:
        self._frozen = problem
        self._degree = degree
        self._program = program
        self.probes = tuple(probes)
        self._noise = tuple(noise)
        self.reset()

    def __repr__(self) -> str:
        sizes = f"probes={len(self.probes)}, actuators={len(self._program.actuator_names)}"
        return f"Controller(order={self.order}, period={self.period:.6g}, {sizes})"

    def _repr_html_(self) -> str:
        return result_html(self, self.report)

    @property
    def period(self) -> float:
        """The time from one step to the next."""
        return self._program.period

    @property
    def order(self) -> int:
        """The number of values that its feedback remembers from one step to the next."""
        return self._program.law.order

    @cached_property
    @no_annotations
    def margins(self) -> Margins:
        """The `gain`, `lower_gain`, `phase`, `delay` and `disk` margins on its own problem.

        They are those of the loop about the target, with the probes' lags and delays, while no
        limit is reached. The loop goes unstable if all actuators together are stronger by the
        factor `gain`, or weaker by the factor `lower_gain`. It does so too if the phase of all
        loops changes by `phase` degrees, or all readings are later by `delay`. The disk margin
        allows each actuator, or else each probe, its own change of gain and phase.

        A controller from an old file has to compute them, which all MPI ranks must do together.
        """
        loop = None if self.report is None else case_outcomes(self.report)[THE_PROBLEM].loop
        return loop.margins if loop and loop.margins else measured_margins(self._applied)

    @property
    def fault(self) -> str | None:
        """None, or a sentence that says which probe has failed, when, and why.

        From that step until `reset`, a controller with `safe` amplitudes returns only those.
        Any other controller has a fault only from an invalid reading until a step succeeds.
        """
        return self._execution.fault

    def step(self, readings: ArrayLike, *, applied: ArrayLike | None = None) -> np.ndarray:
        """Return the amplitudes to hold for the coming period, given the probes' present readings.

        The first call is for t = 0. The amplitudes are within the problem's bounds, and include
        the holding control. A step touches no mesh, and under MPI any rank may take it alone.

        Args:
            readings: one number for each probe.
            applied: the amplitudes that really acted in the period that has just ended, if they
                may differ from those that the last step returned, as under manual control.
                While they are held at other values, a step returns amplitudes a tenth of the way
                from them to its own. Once those are applied, it reaches its own in ten steps.

        Raises:
            TypeError, ValueError: unless there is one number for each probe. Without `safe`
                amplitudes, each must also be finite, and in its probe's `valid` range. The
                controller's memory is then left as it was.
        """
        return self._execution.step(readings, applied=applied)

    def reset(self) -> None:
        """Start again at t = 0, with an empty memory and no fault."""
        self._execution = Execution(self._program)

    @cached_property
    def closed_loop(self) -> Simulation:
        """The `Simulation` of the controller on its own problem. The pictures draw this run."""
        return simulate(self.problem, self)

    def write_json(self, path: FilePath) -> None:
        """Write the matrices, the schedule, the bounds and the names, as the manual describes.

        Raises:
            OSError: if writing fails.
        """
        write_texts([path], [json_text(self._program)], self._frozen.mesh.comm)

    @untaped
    def write_c(
        self,
        path: FilePath,
        *,
        prefix: str = "controller",
        header: bool = False,
        single: bool = False,
        self_test: bool = False,
        plants: Iterable[ControlProblem] | None = None,
    ) -> None:
        """Write a C99 file, which allocates nothing and needs no library.

        By default it keeps a static state, and defines `void controller_reset(void)` and
        `int controller_step(const double *readings, double *amplitudes)`. The second returns 0,
        or else 1 if a reading is invalid. Valid ranges and fault handling are always included, if
        the controller has them. The file's comments describe its interface and its replay.

        Args:
            path: the C file. Existing files are replaced only once the new ones are complete.
            prefix: the first word of every name, in place of the word controller.
            header: whether also to write a header for C and C++, with the suffix ``.h``. The
                functions then take a state that the caller owns, and the applied amplitudes.
            single: whether to use `float` in place of `double`. The loop is then replayed in that
                precision, in every case of the `report`.
            self_test: whether to add `controller_self_test`, which firmware can run at start-up.
            plants: the plants that the search was given. Only a loaded controller needs them, and
                only for `single`.

        Raises:
            ToleranceError: if the loop does not pass in single precision.
            TypeError, ValueError: if an argument is invalid, such as a prefix that C cannot take.
            OSError: if writing fails.
        """
        paths = [path, header_beside(path)] if truth_value("header", header) else [path]
        header_name = Path(paths[-1]).name if header else None
        options = FileOptions(
            checked_prefix(prefix), header_name, truth_value("self_test", self_test)
        )
        written = self._in_single_precision(plants) if truth_value("single", single) else self
        description = described(written._applied, written.report)
        texts = c_texts(written._program, self._program, options, description)
        write_texts(paths, texts, self._frozen.mesh.comm)

    def state_space(self) -> Any:
        """Return the linear part, as a `StateSpace` of python-control in discrete time.

        Its inputs are the readings less their planned values, and its outputs are the amplitudes
        less theirs, before clipping. The feedback is positive, so close the loop with `sign=1`.
        python-control allows no full stop in a name, so each becomes an underscore.

        Raises:
            ImportError: if the package `control` is not installed.
        """
        return state_space(self._program)

    @cached_property
    def _applied(self) -> SampledControl:
        return SampledControl(self._frozen, self._degree, self._program, self.probes, self._noise)

    @property
    def _shown(self) -> Simulation:
        return self.closed_loop

    def _with_program(self, program: Program) -> Self:
        """Return a copy that runs another program, and has not been replayed."""
        other = copy.copy(self)
        for derived in "_applied", "closed_loop", "margins", "report":
            vars(other).pop(derived, None)
        other._program = program
        other.reset()
        return other

    def _cases(self, plants: Sequence[FrozenProblem]) -> list[Case]:
        """Return the cases in which the search replays such a controller, given these plants."""
        return plant_cases(self._frozen, plants)

    def _in_single_precision(self, plants: Iterable[ControlProblem] | None) -> Self:
        """Return a copy that computes in single precision, with the report that confirms it."""
        self._frozen.check_mesh_is_unmoved()
        single = self._with_program(in_single_precision(self._program))
        given = None if plants is None else checked_plants(plants, self._frozen, self.probes)
        cases = self._cases(self._plants if given is None else given)
        single.report = confirming_report(single._applied, cases, self.report)
        return single

    def _contents(self) -> Contents:
        entries = {"controller": as_plain_data(self._program), "degree": self._degree}
        entries["noise"] = list(self._noise)
        return Contents(entries | stored_probes(self.probes), {})

    @classmethod
    def _restored(cls, archive: Archive) -> Self:
        program = from_plain_data(archive.header["controller"])
        noise = archive.header.get("noise", ())  # Formats before version 5 do not keep it.
        probes = restored_probes(archive)
        return cls(archive.problem, archive.header["degree"], program, probes, noise)
