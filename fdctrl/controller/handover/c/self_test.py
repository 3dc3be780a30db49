"""The recorded steps and the checksum that the C file's self-test compares with its own."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fdctrl.controller.handover.c.filling import Filling
from fdctrl.controller.handover.c.laws import law_in_c
from fdctrl.controller.handover.c.literals import as_stored
from fdctrl.dynamics.program import Execution, Program

_QUIET_RECORDS = 6  # These readings are so near the planned ones that few amplitudes are clipped.
_TOLD_RECORD = 3  # This record is told twice that the first record's amplitudes have acted.
_SHARE_OF_RANGE = 0.05  # The quiet errors move the amplitudes by about this share of their ranges.
_SHARE_OF_LIMITS = 0.2  # They are also at most this share of the monitor's limits.
_LARGE_FACTOR = 100  # The last record's errors are so much larger, to saturate or to set a fault.
# An amplitude may differ by this share of its greatest size, in each precision.
_TOLERANCES = {np.dtype(np.float64): 1e-7, np.dtype(np.float32): 1e-5}
_ROUND_OFF_FACTOR = 30  # It may also differ by this multiple of what rounding has changed here.
_OK, _REFUSED, _FAULT, _EXCEEDS_LIMITS = range(4)  # The results of a step, as in interface.h.


class _Record(NamedTuple):
    """The inputs of a step that is repeated so many times."""

    readings: np.ndarray
    set_point: float | None
    repeats: int = 1


class SelfTest:
    """The self-test of a program, which is the `exact` one or else a rounded copy of it."""

    def __init__(self, program: Program, exact: Program, takes_applied: bool) -> None:
        self._takes_applied = takes_applied
        self._program = program
        self._exact = exact
        self._law = law_in_c(program, exact)
        self._real = program.law.lower.dtype
        self._first_step = max(program.law.last_step - _QUIET_RECORDS // 2, 0)

    def filling(self, checked_tables: Iterable[np.ndarray]) -> Filling:
        """Return the records, and the checksum of these tables."""
        records = list(self._records())
        results, amplitudes = self._outcomes(self._program, records)
        _, exact_amplitudes = self._outcomes(self._exact, records)
        tolerances = _TOLERANCES[self._real] * abs(amplitudes).max(axis=0)
        tolerances += _ROUND_OFF_FACTOR * abs(amplitudes - exact_amplitudes).max(axis=0)
        sizes = {
            "CHECKSUM": _checksum(checked_tables),
            "RECORDS": len(records),
            "TOLD_RECORD": _TOLD_RECORD,
            "FIRST_TEST_STEP": self._first_step,
        }
        tables = {
            "test_repeats": np.array([each.repeats for each in records]),
            "test_readings": np.array([each.readings for each in records]),
            "test_set_points": np.array([each.set_point or 0 for each in records], self._real),
            "test_results": results,
            "test_amplitudes": amplitudes.astype(self._real),
            "test_tolerances": tolerances.astype(self._real),
        }
        return Filling({"self_test"}, sizes, tables)

    def _records(self) -> Iterator[_Record]:
        """Yield the quiet steps, one for each further set-point, and then a large error."""
        program = self._exact
        sizes = _quiet_errors(program)
        least, greatest = (-np.inf, np.inf) if program.valid is None else program.valid.T
        random = np.random.default_rng(0)
        first, *others = self._law.test_set_points()
        step = self._first_step
        for number, set_point in enumerate([first] * _QUIET_RECORDS + others):
            readings = self._law.planned_readings(step) + sizes * random.uniform(-1, 1, len(sizes))
            repeats = 2 if number == _TOLD_RECORD else 1
            yield _Record(np.clip(readings, least, greatest).astype(self._real), set_point, repeats)
            step += repeats
        repeats = 1
        if monitor := program.monitor:
            sizes = monitor.limits + monitor.start_room
            repeats += monitor.patience
        readings = program.law.target_readings - _LARGE_FACTOR * sizes
        yield _Record(readings.astype(self._real), first, repeats)

    def _outcomes(self, program: Program, records: list[_Record]) -> tuple[np.ndarray, np.ndarray]:
        """Return the result and the amplitudes of each record. A refused one has zeros."""
        execution = Execution(program, self._first_step)
        results = np.full(len(records), _REFUSED)
        amplitudes = np.zeros((len(records), len(program.actuator_names)))
        for number, (readings, set_point, repeats) in enumerate(records):
            applied = amplitudes[0] if self._takes_applied and number == _TOLD_RECORD else None
            try:
                for _ in range(repeats):
                    amplitudes[number] = execution.step(readings, set_point, applied=applied)
            except ValueError:
                continue
            results[number] = self._result(execution)
        return results, amplitudes

    def _result(self, execution: Execution) -> int:
        if execution.fault:
            return _FAULT
        return _EXCEEDS_LIMITS if self._law.exceeds_limits(execution.memory) else _OK


def _quiet_errors(program: Program) -> np.ndarray:
    """Return, for each probe, an error that neither saturates an actuator nor alarms the monitor.

    If nothing limits the error then the law is linear, and any size serves.
    """
    law = program.law
    feedback = law.linearised()
    gains = abs(feedback.D) + abs(feedback.C @ feedback.B)
    half_ranges = law.upper / 2 - law.lower / 2
    with np.errstate(divide="ignore", over="ignore"):
        sizes = 2 * _SHARE_OF_RANGE / (gains / half_ranges[:, np.newaxis]).max(axis=0)
    sizes = np.fmin(sizes, np.maximum(abs(law.target_readings), 1))
    if monitor := program.monitor:
        sizes = np.minimum(sizes, _SHARE_OF_LIMITS * np.minimum(monitor.limits, monitor.jumps))
    return sizes


def _checksum(tables: Iterable[np.ndarray]) -> int:
    """Return the sum that `controller_checksum` gives for these tables."""
    total = 0
    for table in tables:
        stored = enumerate(as_stored(table).tobytes())
        total += sum(byte**3 * (offset | 7) for offset, byte in stored)
    return total % 2**32
