"""A program's step, and its copies in JSON, C and python-control."""

import ctypes
import json
import subprocess
from dataclasses import replace

import control
import numpy as np
import pytest
from sine_series import goal_for, program_of, small_rod

from fdctrl.controller.design.search import DesignSearch
from fdctrl.controller.handover.c.source import FileOptions, c_texts, checked_prefix
from fdctrl.controller.handover.json_file import from_plain_data, json_text
from fdctrl.controller.handover.python_control import state_space
from fdctrl.dynamics.linear_law import Feedforward
from fdctrl.dynamics.program import Execution

NAMES = '*/ "é" \\ ??/ $x\n#include <none>', "=1.5%s"


@pytest.fixture(scope="module")
def program():
    model = small_rod()
    goal = goal_for(model, limit=20, integral=True)
    found = program_of(DesignSearch(model, goal).best(5), goal)
    tables = np.random.default_rng(1)
    law = replace(
        found.law,
        feedforward=Feedforward(
            tables.normal(size=(9, 2)), tables.normal(size=(9, 2)) / 10, stride=7
        ),
        lower=np.array([-np.inf, -3.0]),
        upper=np.array([2.0, np.inf]),
    )
    return replace(found, law=law, probe_names=NAMES, actuator_names=("a.b", "a_b"))


READINGS = np.random.default_rng(2).normal(size=(200, 2))


def stepped(program, readings=READINGS):
    execution = Execution(program)
    return np.array([execution.step(row) for row in readings])


def run_json(path, readings):
    """Run a controller from its JSON file alone, by the few lines that the manual gives."""
    file = json.loads(path.read_text("utf-8"))
    A, B, W, C, D = (np.array(file[name]) for name in "ABWCD")
    lower, upper = (np.array(file[name], dtype=float) for name in ("lower", "upper"))
    table = file["schedule"]
    state = np.zeros(len(A))
    steps = table["stride"] * np.arange(len(table["readings"]))
    for k, z in enumerate(readings):
        f, r = (
            np.array([np.interp(k, steps, column) for column in np.transpose(table[name])])
            for name in ("amplitudes", "readings")
        )
        a = np.fmin(np.fmax(f + C @ state + D @ (z - r), lower), upper)
        state = A @ state + B @ (z - r) + W @ (a - f)
        yield a


def compiled(source, folder):
    flags = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"
    subprocess.run(["cc", *flags, "-nostdlib", source, "-o", folder / "c.so"], check=True)
    return ctypes.CDLL(str(folder / "c.so"))


def run_c(step, readings, actuators):
    """Yield the amplitudes of each step of the C function, or its status if that is not 0."""
    for row in np.array(readings, dtype=float):
        amplitudes = np.full(actuators, np.nan)
        status = step(*map(np.ctypeslib.as_ctypes, (row, amplitudes)))
        yield amplitudes if status == 0 else status


def test_json_reproduces_a_run_that_saturates(program, tmp_path):
    (path := tmp_path / "c.json").write_text(json_text(program))
    expected = stepped(program)
    data = json.loads(path.read_text())
    assert expected[:, 0].max() == 2 and expected[:, 1].min() == -3
    assert abs(np.array([*run_json(path, READINGS)]) - expected).max() < 1e-12
    assert data["probes"] == list(NAMES) and data["lower"] == [None, -3]
    assert np.array_equal(stepped(from_plain_data(data)), expected)


def test_c_reproduces_a_run_that_saturates_and_keeps_the_names(program, tmp_path):
    (path := tmp_path / "c.c").write_text(c_texts(program, program, FileOptions("oven"))[0])
    library = compiled(path, tmp_path)
    with_faults = np.insert(READINGS, [3, 3, 90], [[np.nan, 0], [0, -np.inf], [1e308, 1e308]], 0)
    for _ in range(2):
        results = [*run_c(library.oven_step, with_faults, 2)]
        assert [results.pop(n) for n in (92, 4, 3)] == [1, 1, 1]
        assert abs(np.array(results) - stepped(program)).max() < 1e-12
        library.oven_reset()
    names = (ctypes.c_char_p * 2).in_dll(library, "oven_probes")
    assert tuple(name.decode() for name in names) == NAMES
    with pytest.raises(ValueError, match="prefix must be a letter"):
        checked_prefix("a; b")


def test_the_state_space_is_the_program_without_its_feedforward_and_bounds(program):
    idle = Feedforward(np.zeros((1, 2)), np.zeros((1, 2)))
    free = np.full(2, np.inf)
    law = replace(program.law, feedforward=idle, lower=-free, upper=free)
    expected = stepped(replace(program, law=law))
    system = state_space(program)
    assert np.allclose(control.forced_response(system, U=READINGS.T).outputs.T, expected)
    assert system.dt == program.period and system.input_labels[0] == NAMES[0]
    assert system.output_labels == ["a_b", "a_b_"]


@pytest.mark.parametrize(
    ("readings", "error", "message"),
    [
        ([0.0, np.nan], ValueError, "'=1.5%s' is nan"),
        (np.ma.array([0, 1], mask=[0, 1]), ValueError, "not finite"),
        ([1e308, 1e308], ValueError, "overflows"),
        (1.0, ValueError, "one number for each probe"),
        ([None, 1], TypeError, "real numbers"),
    ],
)
def test_a_bad_reading_changes_nothing(program, readings, error, message):
    execution = Execution(program)
    execution.step(READINGS[0])
    with pytest.raises(error, match=message):
        execution.step(readings)
    assert np.array_equal(execution.step(READINGS[1]), stepped(program)[1])
