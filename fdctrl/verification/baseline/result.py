"""The result of `minimum_norm_control`, and its storage."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdctrl.fem.checkpoint import packed, unpacked
from fdctrl.fem.expressions import functions_from_rows
from fdctrl.io.amplitudes import WithAmplitudes
from fdctrl.io.archive import Archive, write_archive
from fdctrl.io.files import FilePath
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.verification.replay.report import (
    VerificationReport,
    restored_report,
    result_html,
    stored_report,
)


@dataclass(frozen=True, eq=False)
class MinimumNormControl(WithAmplitudes):
    """The result of `minimum_norm_control`. It can be verified, simulated, drawn and saved.

    Attributes:
        problem: the problem, with its data as they were at the solve.
        control_norm: the L² norm of v over ω × (0, T).
        iterations: the number of Krylov iterations, each a forward and an adjoint run.
        times: the ends of the steps, on each of which the control is constant.
        penalty: ε, as it was given or found.
        report: the replay that judged it, if a tolerance was given; otherwise None.
    """

    problem: ControlProblem = field(repr=False)
    control_norm: float
    iterations: int
    times: np.ndarray = field(repr=False)
    _controls: list[fd.Function] = field(repr=False)
    penalty: float
    report: VerificationReport | None = field(default=None, repr=False)

    def _repr_html_(self) -> str:
        return result_html(self, self.report)

    @no_annotations
    def control(self, time: float) -> fd.Function:
        """Return v at this time, as `ControlSolution` does. Raises ValueError outside [0, T]."""
        time = self.problem.checked_instant(time)
        step = np.searchsorted(self.times[1:-1], time, side="right")
        return self._controls[step].copy(deepcopy=True)

    @no_annotations
    def save(self, path: FilePath) -> None:
        """Write the control, its problem and its mesh for `load`, like `ControlSolution.save`."""
        report = None if self.report is None else stored_report(self.report)
        figures = {
            "control_norm": self.control_norm,
            "iterations": self.iterations,
            "penalty": self.penalty,
        }
        entries = {"baseline": figures, "times": self.times.tolist(), "report": report}
        rows = np.array([control.dat.data_ro.ravel() for control in self._controls])
        controls = packed(self._controls[0].function_space(), rows)
        write_archive(path, self.problem, entries, {"controls": controls})


def restored_baseline(archive: Archive) -> MinimumNormControl:
    problem, header = archive.problem, archive.header
    space, rows = unpacked(archive.function("controls"), problem.model.shape)
    return MinimumNormControl(
        problem,
        times=np.array(header["times"]),
        _controls=functions_from_rows(space, rows, "control"),
        report=header["report"] and restored_report(header["report"], problem.mesh.comm),
        **header["baseline"],
    )
