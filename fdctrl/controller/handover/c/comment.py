"""The comment that tells a firmware's reviewer what the controller is, and what was verified."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from fdctrl.controller.handover.c.laws import law_in_c
from fdctrl.dynamics.probes import Probe, probe_sensors
from fdctrl.dynamics.program import Program
from fdctrl.dynamics.sampled import SampledControl
from fdctrl.results.report import VerificationReport
from fdctrl.results.requirement import HOLD

_WIDTH = 96
# The symbols of a report, as they are written in ASCII.
_IN_ASCII = str.maketrans({"±": "+-", "−": "-", "×": "x", "°": " deg", "∞": "inf", "≤": "<="})


def described(control: SampledControl, report: VerificationReport | None) -> list[str]:
    """Return the lines of the comment, in which users' names stand as they were given."""
    replay = _verification_lines(report, control.problem.final_time, control.stated_noise)
    return [*_interface_lines(control.program, control.probes), "", *replay]


def _interface_lines(program: Program, probes: Sequence[Probe]) -> list[str]:
    """Return the lines that give the period, and describe each reading and each amplitude."""
    precision = "single" if program.law.lower.dtype == np.float32 else "double"
    lines = [
        f"The law is {program.law.kind}, in {precision} precision. All units are the problem's.",
        f"The period is {program.period:.10g}.",
        *law_in_c(program, program).conditions(),
        "",
    ]
    sensors = probe_sensors(probes)
    for k, name in enumerate(program.probe_names):
        facts = [f"lag {sensors.lags[k]:g}", f"delay {sensors.delays[k]:g}"]
        if program.valid is not None:
            facts.append(f"valid {_interval(*program.valid[k])}")
        lines.append(f'readings[{k}]: "{name}", {", ".join(facts)}')
    for k, name in enumerate(program.actuator_names):
        facts = [_interval(program.law.lower[k], program.law.upper[k])]
        if program.monitor:
            facts.append(f"safe at {program.monitor.safe[k]:g}")
        lines.append(f'amplitudes[{k}]: "{name}", {", ".join(facts)}')
    return lines


def _verification_lines(
    report: VerificationReport | None, final_time: float, noise: Sequence[float]
) -> list[str]:
    """Return the lines that give the conditions of the replay, and its report."""
    if report is None:
        return ["This controller has not been verified."]
    conditions = (
        f"The closed loop was replayed in this precision until {HOLD:g} T, with T = {final_time:g}."
        " The verdict holds only for the plants and the starts of that replay."
    )
    if any(noise):
        deviations = ", ".join(f"{each:g}" for each in noise)
        conditions += f" The readings' noise was stated as {deviations}."
    lines = [*textwrap.wrap(conditions, _WIDTH), ""]
    for row in str(report).translate(_IN_ASCII).splitlines():
        lines += textwrap.wrap(row, _WIDTH, subsequent_indent="    ")
    return lines


def _interval(lower: float, upper: float) -> str:
    ends = [("from", lower), ("up to", upper)]
    words = [f"{word} {end:g}" for word, end in ends if math.isfinite(end)]
    return " ".join(words) or "without limits"
