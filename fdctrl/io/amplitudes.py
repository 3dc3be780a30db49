"""The amplitudes of a result whose control is made of `Actuators`."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from fdctrl.io.files import FilePath, write_csv
from fdctrl.problem.control_problem import ControlProblem

_DEFAULT_TIMES = 501


class WithAmplitudes:
    """The methods that every result with a `control(t)` shares, if that is made of `Actuators`."""

    problem: ControlProblem

    def control(self, time: float) -> fd.Function:
        raise NotImplementedError

    @no_annotations
    def amplitudes(self, time: float) -> np.ndarray:
        """Return the array of the actuators' amplitudes aₖ at this time.

        Raises:
            TypeError: if the control is not made of `Actuators`.
        """
        return self.problem.actuation.amplitudes(self.control(time))

    def write_amplitudes(self, path: FilePath, times: Iterable[float] | None = None) -> None:
        """Write a CSV file with the columns time, a0, a1, …, by default at 501 times from 0 to T.

        Raises:
            TypeError: if the control is not made of `Actuators`.
            OSError: if writing fails.
        """
        instants, values = sampled_amplitudes(self, times)
        headings = ["time", *(f"a{k}" for k in range(values.shape[1]))]
        write_csv(path, headings, [instants, *values.T], self.problem.mesh.comm)


def sampled_amplitudes(
    result: WithAmplitudes, times: Iterable[float] | None
) -> tuple[list[float], np.ndarray]:
    """Return the times, and the amplitudes indexed by [time, actuator]."""
    problem = result.problem
    times = np.linspace(0, problem.final_time, _DEFAULT_TIMES) if times is None else times
    if not (instants := [problem.checked_instant(time) for time in times]):
        raise ValueError("times is empty")
    return instants, np.array([result.amplitudes(time) for time in instants])
