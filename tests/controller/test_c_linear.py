"""The C of a linear law and of the fault monitor, compiled and compared with the Python step."""

import itertools
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from compiled_c import FAULT, OK, REFUSED, STRICT, Firmware, check_style, exported
from sine_series import goal_for, program_of, small_rod
from test_handover import compiled, run_c

from fdctrl.controller.design.lqg import filter_gain
from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.handover.c.literals import comment_lines
from fdctrl.controller.handover.json_file import as_plain_data, from_plain_data
from fdctrl.controller.handover.single import in_single_precision
from fdctrl.dynamics.monitor import Monitor
from fdctrl.dynamics.program import Execution

ROD = small_rod()
GOAL = goal_for(ROD, period=0.005, limit=12.1)
PLANT = ROD.sampled(GOAL.period)
PRECISIONS = pytest.mark.parametrize(("single", "error"), [(False, 1e-10), (True, 1e-3)])


def rod_monitor(plant):
    gain = plant.F @ filter_gain(plant.F, plant.C, 1e-4 * np.eye(len(plant.F)), np.eye(2))
    ones = np.ones(2)
    return Monitor(
        safe=np.array([0.1, -12.1]),
        reference_readings=0 * ones,
        reference_amplitudes=0 * ones,
        F=plant.F,
        H=plant.H,
        L=gain,
        C=plant.C,
        P=np.outer(plant.start, np.linalg.pinv([plant.C @ plant.start])),
        limits=0.3 * ones,
        jumps=0.05 * ones,
        still_rooms=0.02 * ones,
        round_off=1e-6 * ones,
        start_room=0.1 * ones,
        fade=np.array(0.9),
        patience=4,
    )


@pytest.fixture(scope="module")
def program():
    """A program with a schedule, valid ranges and a monitor."""
    found = program_of(DesignSearch(ROD, GOAL).best_scheduled(3), GOAL)
    return replace(found, valid=np.array([[-50, 50], [-np.inf, 40]]), monitor=rod_monitor(PLANT))


def compare(firmware, program, error, spoil=lambda step, readings: readings, manual=()):
    """Run each controller on its own rod, with the same noise. Return the C's outputs.

    They cannot share their readings, because a compensator may be unstable outside its loop.
    """
    firmware.reset()
    execution = Execution(program)
    states = np.tile(PLANT.start, (2, 1))
    applied = None
    history = []
    for step, noise in enumerate(1e-3 * np.random.default_rng(0).normal(size=(260, 2))):
        readings = [spoil(step, PLANT.C @ state + noise) for state in states]
        expected = execution.step(readings[0], applied=applied)
        result, amplitudes = firmware.step(readings[1], applied=applied)
        assert result == (FAULT if execution.fault else OK)
        assert abs(amplitudes - expected).max() < error
        history.append((result, *amplitudes))
        applied = np.array([1.0, -2.0]) if step in manual else None
        acting = [expected, amplitudes] if applied is None else applied
        states = states @ PLANT.F.T + acting @ PLANT.H.T
    if execution.fault:
        assert f"the probe '{firmware.faulty_probe}'" in execution.fault
    return np.array(history)


def spoiled(probe, steps, value):
    def spoil(step, readings):
        if step in steps:
            readings[probe] = value
        return readings

    return spoil


@PRECISIONS
def test_c_follows_the_step_through_saturation_manual_control_and_faults(
    program, single, error, tmp_path
):
    source, written = exported(program, tmp_path, single=single)
    check_style(source)
    assert ("double" in source.read_text()) != single
    firmware = Firmware(source)
    healthy = compare(firmware, written, error, manual=range(40, 70))
    assert not healthy[:, 0].any() and firmware.faulty_probe == -1
    assert 12.1 - 1e-6 < abs(healthy[:, 1:]).max() <= 12.1
    for wild in np.nan, -np.inf, 30.0:
        assert not compare(firmware, written, error, spoiled(1, [0, 50, 90], wild))[:, 0].any()
    for probe, value, latest in (1, 41.0, 20), (0, -9.0, 23), (1, np.nan, 23), (0, 1.1, 60):
        run = compare(firmware, written, error, spoiled(probe, range(20, 100), value))
        assert 20 <= run[:, 0].argmax() <= latest and firmware.faulty_probe == probe
        assert run[-1] == pytest.approx([FAULT, 0.1, -12.1])


def test_c_finds_a_frozen_reading_in_the_same_step_as_python(program, tmp_path):
    """Only freezing can set this fault. Its step depends on the sensor's offset and resolution."""
    wide = np.full(2, 100.0)
    lenient = replace(program, monitor=replace(program.monitor, limits=wide, jumps=wide))
    firmware = Firmware(exported(lenient, tmp_path)[0])
    fault_steps = set()
    for offset, digits, since in itertools.product((0, 0.2), (1, 2, 6), (0, 40, 80, 120)):
        spoil = sensor_that_freezes(offset, digits, since)
        fault_steps.add(compare(firmware, lenient, 1e-10, spoil)[:, 0].argmax())
    assert len(fault_steps) > 10


def sensor_that_freezes(offset, digits, since):
    last = np.ones(1)

    def spoil(step, readings):
        readings = np.round(readings + offset * (step > 10), digits)
        if step < since:
            last[0] = readings[1]
        return np.array([readings[0], last[0]])

    return spoil


def test_without_a_monitor_an_invalid_input_changes_nothing(program, tmp_path):
    source, plain = exported(replace(program, monitor=None), tmp_path)
    check_style(source)
    firmware = Firmware(source)
    firmware.step([1, 1])
    before = firmware.state.raw
    inputs = ([np.nan, 1], None), ([1, 41], None), ([1, -1e308], None), ([1, 1], [0, np.inf])
    for readings, applied in inputs:
        result, amplitudes = firmware.step(readings, applied=applied)
        assert result == REFUSED and np.isnan(amplitudes).all() and firmware.state.raw == before
    assert firmware.self_test() == 0
    compare(firmware, plain, 1e-10, manual=range(10))


def test_the_file_without_a_header_keeps_the_fault_handling_and_needs_no_reset(program, tmp_path):
    source, _ = exported(program, tmp_path, header=False)
    check_style(source)
    library = compiled(source, tmp_path)
    readings = [[1.2, 1.6], [1.2, 99], [1.2, 1.6]]
    first, *later = run_c(library.controller_step, readings, 2)
    assert np.allclose(first, Execution(program).step(readings[0])) and later == [FAULT, FAULT]
    assert library.controller_self_test() == 0 and library.controller_faulty_probe() == 1
    library.controller_reset()
    assert library.controller_faulty_probe() == -1


def test_cpp_links_two_controllers_that_were_compiled_as_c(program, tmp_path):
    source, _ = exported(program, tmp_path, single=True)
    (tmp_path / "main.cpp").write_text("""
        #include "c.h"
        #include "c.h"
        int main() {
            controller_state sound, failed;
            const float good[] = {1.2f, 1.6f}, bad[] = {60.0f, 1.6f};
            float amplitudes[CONTROLLER_ACTUATORS];
            controller_reset(&sound);
            controller_reset(&failed);
            return controller_self_test() != 0
                || controller_step(&failed, bad, nullptr, amplitudes) != CONTROLLER_FAULT
                || controller_step(&sound, good, amplitudes, amplitudes) != CONTROLLER_OK
                || controller_faulty_probe(&failed) != 0 || controller_probes[1][0] != '1';
        }""")
    link = "c++", *STRICT, "main.cpp", "c.o"
    for command in ("cc", "-c", source), link, ["./a.out"]:
        subprocess.run(command, cwd=tmp_path, check=True)
    fast = subprocess.run(["cc", "-ffast-math", "-fsyntax-only", source], capture_output=True)
    assert b"without -ffast-math" in fast.stderr


@pytest.mark.parametrize("single", [False, True])
def test_the_self_test_passes_and_finds_damaged_tables_and_code(program, single, tmp_path):
    source, _ = exported(replace(program, valid=None), tmp_path, single=single)
    text = source.read_text()
    assert Firmware(source, ["-O3", "-march=native", "-ffp-contract=fast"]).self_test() == 0

    def after(pattern, replacement):
        damaged, count = re.subn(pattern, replacement, text, count=1)
        source.write_text(damaged)
        assert count == 1
        return Firmware(source, ["-O0"]).self_test()

    assert after(r"(controller_r\[.* = \{\s+\{\d\.\d{4})(\d)", r"\g<1>9\2") == -1
    assert after(r"\+ controller_dot\(controller_W", "- controller_dot(controller_W") > 0
    assert after(r"memory\[i\] \+= ", "memory[i] -= ") > 0
    assert after(r"history->count\+\+", "history->count = 0") > 0


def test_a_schedule_is_stored_in_few_rows(tmp_path):
    goal = goal_for(ROD, period=1e-3, limit=12)
    choice = DesignSearch(ROD, goal).best_scheduled(3)
    source, _ = exported(program_of(choice, goal), tmp_path)
    rows = map(int, re.findall(r"#define \w+_ROWS (\d+)", source.read_text()))
    assert len(choice.feedforward.readings) == 1001 and max(rows) < 100
    assert choice.miss < 0.105  # The plan aims at 0.1.


def test_json_has_version_2_only_for_what_is_new(program):
    plain = replace(program, valid=None, monitor=None)
    assert as_plain_data(plain)["version"] == 1
    for new in program, replace(program, monitor=None), replace(program, valid=None):
        data = as_plain_data(new)
        assert data["version"] == 2 and as_plain_data(from_plain_data(data)) == data
    assert np.array_equal(from_plain_data(as_plain_data(program)).valid, program.valid)


def test_single_precision_computes_in_it_and_keeps_the_bounds(program):
    single = in_single_precision(program)
    execution = Execution(single)
    for _ in range(3):
        execution.step([1.2, 1.6], applied=[0.1, 0.2])
    assert execution.memory.dtype == np.float32
    assert float(np.float32(12.1)) > 12.1 > float(single.law.upper[0]) > 12.09999
    assert float(single.law.lower[1]) == float(single.monitor.safe[1]) > -12.1


def test_text_in_a_comment_stays_text(tmp_path):
    lines = ["*/ int a; /* ??/", "b \\", "*\\\n/ c", "é\u202e\r\0", "**//*/", "???/"]
    (source := tmp_path / "c.c").write_text(f"/*\n{comment_lines(lines)}\n */\nint x;", "ascii")
    code = subprocess.check_output(["cc", "-std=c99", *STRICT, "-E", "-P", source], text=True)
    assert code.split() == ["int", "x;"] and len(source.read_text().splitlines()) == 9
