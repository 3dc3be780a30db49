"""What the C file needs of each kind of law."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fdctrl.controller.handover.c.filling import Filling
from fdctrl.dynamics.linear_law import LinearLaw
from fdctrl.dynamics.predictive_law import RELAXATION, PredictiveLaw, PredictiveMemory
from fdctrl.dynamics.program import Program
from fdctrl.numerics.algebra.thinning import corner_rows

# A row of a schedule is left out if interpolation gives it to this share of its column's size.
_ROUND_OFF = 16 * np.finfo(float).eps


class LawInC(ABC):
    """A law that is exported, with the `exact` one of which it may be a rounded copy."""

    def __init__(self, law: Any, exact: Any) -> None:
        self._law = law
        self._exact = exact

    @abstractmethod
    def filling(self) -> Filling:
        """Return the sizes and the tables of the law's own templates."""

    def conditions(self) -> list[str]:
        """Return sentences on the limits that the law has besides its bounds."""
        return []

    def planned_readings(self, step: int) -> np.ndarray:
        """Return the readings for which the feedback corrects nothing in this step."""
        return self._exact.target_readings

    def test_set_points(self) -> list[float | None]:
        """Return the set-point at which the self-test begins, and then those to which it moves."""
        return [None]

    def exceeds_limits(self, memory: Any) -> bool:
        """Return whether the step that has left this memory could not keep some limit."""
        return False


def law_in_c(program: Program, exact: Program) -> LawInC:
    kinds = {LinearLaw.kind: _LinearInC, PredictiveLaw.kind: _PredictiveInC}
    return kinds[program.law.kind](program.law, exact.law)


class _LinearInC(LawInC):
    def filling(self) -> Filling:
        """The schedule's corners come from the exact law, as rounding bends its straight lines."""
        law: LinearLaw = self._law
        schedule = law.feedforward
        amplitude_rows = _corners(self._exact.feedforward.amplitudes)
        reading_rows = _corners(self._exact.feedforward.readings)
        sizes = {
            "LAST_STEP": law.last_step,
            "AMPLITUDE_ROWS": len(amplitude_rows),
            "READING_ROWS": len(reading_rows),
        }
        tables = {
            "f_steps": np.array(schedule.stride * amplitude_rows, np.uint32),
            "f": schedule.amplitudes[amplitude_rows],
            "r_steps": np.array(schedule.stride * reading_rows, np.uint32),
            "r": schedule.readings[reading_rows],
        }
        return Filling(sizes=sizes, tables=law.compensator.matrices | tables)

    def planned_readings(self, step: int) -> np.ndarray:
        return self._exact.feedforward.at(step)[1]


class _PredictiveInC(LawInC):
    def filling(self) -> Filling:
        law: PredictiveLaw = self._law
        programme = law.programme
        sizes = {
            "ROWS": len(programme.rows),
            "UNKNOWNS": len(programme.optimum),
            "SIGNALS": programme.optimum.shape[1],
            "ITERATIONS": programme.iterations,
        }
        tables = {
            "F": law.filter.F,
            "H": law.filter.H,
            "C": law.filter.C,
            "gain": law.filter.gain,
            "first_gain": law.filter.first_gain,
            "relaxation": np.array(RELAXATION, law.lower.dtype),
            "U": programme.optimum,
            "inverse": programme.inverse.T,
            "row_lower": programme.lower,
            "row_upper": programme.upper,
            "prices": programme.prices,
            "slacks": programme.slacks,
            "step_limit": law.step_limit,
            "total_limit": law.total_limit,
            "target_readings": law.readings,
            "holding": law.holding,
            "rest": law.rest,
            "units": law.units,
        }
        filling = Filling(sizes=sizes, tables=tables)
        filling |= _spans("G", programme.rows) | _spans("S", programme.shifts)
        return filling | _set_points(law) if len(law.knots) > 1 else filling

    def conditions(self) -> list[str]:
        law: PredictiveLaw = self._law
        sentences = []
        if len(law.knots) > 1:
            least, greatest = law.set_points
            sentences.append(f"The set-point may be from {least:g} to {greatest:g}.")
        if np.isfinite(law.step_limit).any():
            steps = ", ".join(f"{step:g}" for step in law.step_limit)
            sentences.append(f"In a period the amplitudes change by at most {steps}.")
        if np.isfinite(law.total_limit):
            sentences.append(f"The amplitudes' sum is at most {law.total_limit:g}.")
        return sentences

    def test_set_points(self) -> list[float | None]:
        least, greatest = self._law.set_points.tolist()
        if least == greatest:
            return [None]
        return [min(max(float(self._law.set_point), least), greatest), least, greatest]

    def exceeds_limits(self, memory: PredictiveMemory) -> bool:
        return bool(memory.exceeds_limits)


def _corners(table: np.ndarray) -> np.ndarray:
    return corner_rows(table, _ROUND_OFF * abs(table).max(axis=0))


def _set_points(law: PredictiveLaw) -> Filling:
    ranges = [law.accepted_set_points(in_a_profile=each) for each in (False, True)]
    lone, profile = np.array(ranges, law.lower.dtype)
    sizes = {"KNOTS": len(law.knots), "PREVIEW": len(law.times_ahead) - 1}
    tables = {
        "preview_times": law.times_ahead[1:],
        "target_set_point": law.set_point,
        "set_point_range": lone,
        "profile_range": profile,
        "knots": law.knots,
    }
    return Filling({"set_point"}, sizes, tables)


def _spans(name: str, matrix: np.ndarray) -> Filling:
    """Return each row from its first nonzero entry to its last. An empty row keeps one zero."""
    is_nonzero = matrix != 0
    is_nonzero[:, 0] |= ~is_nonzero.any(axis=1)
    firsts = is_nonzero.argmax(axis=1)
    ends = matrix.shape[1] - is_nonzero[:, ::-1].argmax(axis=1)
    spans = zip(matrix, firsts, ends, strict=True)
    entries = np.concatenate([row[first:end] for row, first, end in spans])
    tables = {name: entries, f"{name}_spans": np.array([firsts, ends - firsts], np.uint16).T}
    return Filling(sizes={f"{name}_ENTRIES": len(entries)}, tables=tables)
