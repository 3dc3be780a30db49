"""The C of a predictive law, compiled and compared with the Python step."""

import json
from dataclasses import replace

import numpy as np
import pytest
from compiled_c import EXCEEDS_LIMITS, FAULT, OK, REFUSED, Firmware, check_style, exported
from test_c_linear import PLANT, rod_monitor

from fdctrl.controller.design.lqg import filter_gain
from fdctrl.controller.handover.json_file import from_plain_data, json_text
from fdctrl.dynamics.predictive_law import PredictiveLaw, QuadraticProgramme, StateFilter
from fdctrl.dynamics.program import Execution, Program

LOWER, UPPER, STEP, TOTAL = -3.1, 20.1, 0.7, 30.1  # Single precision has none of these exactly.
HOTTEST = 1.5  # The plan keeps the first reading below this, if it can.


def rod_law(knots):
    """Plan two amplitudes, each for 20 periods, so that both readings go to the set-point."""
    F, H, C = PLANT.F, PLANT.H, PLANT.C
    n = len(F)
    count = n + 2 + 3 * (len(knots) - 1)
    ahead = np.linalg.matrix_power(F, 20)
    held = np.linalg.solve(np.eye(n) - F, (np.eye(n) - ahead) @ H)
    effects = np.block([[C @ held, np.zeros((2, 2))], [C @ ahead @ held, C @ held]])
    free = np.vstack([C @ ahead, C @ ahead @ ahead]) @ np.eye(n, count)
    goals = np.zeros((4, count))
    goals[:, n + 2 :] = np.kron(np.eye(2, 3, 1), np.ones((2, len(knots) - 1)))
    hessian = effects.T @ effects + 1e-4 * np.eye(4)
    rows = np.vstack([np.eye(4), np.eye(2, 4), np.kron(np.eye(2), [1, 1]), 10 * effects[::2]])
    shifts = np.vstack([np.zeros((4, count)), -np.eye(2, count, n), 0 * free[:2], 10 * free[::2]])
    programme = QuadraticProgramme(
        optimum=np.linalg.solve(hessian, effects.T @ (goals - free)),
        rows=rows,
        shifts=shifts,
        lower=np.repeat([LOWER, -STEP, -np.inf], [4, 2, 4]),
        upper=np.repeat([UPPER, STEP, TOTAL, 10 * HOTTEST], [4, 2, 2, 2]),
        inverse=np.linalg.inv(100 * hessian + rows.T @ rows),
        prices=np.repeat([np.inf, 20], [8, 2]),
        slacks=np.repeat([np.inf, 1], [8, 2]),
        iterations=30,
    )
    gain = filter_gain(F, C, 1e-4 * np.eye(n), np.eye(2))
    ones = np.ones(2)
    return PredictiveLaw(
        filter=StateFilter(F, H, C, gain, rod_monitor(PLANT).P),
        programme=programme,
        lower=LOWER * ones,
        upper=UPPER * ones,
        step_limit=STEP * ones,
        total_limit=np.array(TOTAL),
        readings=0 * ones,
        holding=0 * ones,
        set_point=np.array(0.0),
        rest=np.array([16.0, 14.0]),
        units=ones,
        set_points=np.array(knots)[[0, -1]],
        knots=np.array(knots),
        times_ahead=np.array([0, 0.1, 0.2]),
    )


def rod_program(knots=(-1.0, 0.5, 4.0), **others):
    return Program(PLANT.period, rod_law(knots), ("0", "1"), ("0", "1"), **others)


def profile(time):
    return np.interp(time, [0.3, 0.31, 0.6, 0.9], [4, 0.2, -1, 1])


@pytest.mark.parametrize(("single", "error"), [(False, 1e-9), (True, 1e-3)])
def test_c_follows_the_step_and_keeps_the_limits_exactly(single, error, tmp_path):
    source, program = exported(rod_program(monitor=rod_monitor(PLANT)), tmp_path, single=single)
    check_style(source)
    firmware = Firmware(source)
    assert firmware.self_test() == 0
    execution = Execution(program)
    states = np.tile(PLANT.start, (2, 1))
    history = [program.law.rest]
    results = []
    for time in PLANT.period * np.arange(240):
        # At first the profile is not known in advance.
        preview = profile(time + program.law.times_ahead[1:].astype(float)) if time > 0.4 else None
        goal = profile(time) if preview is None else lambda ahead, now=time: profile(now + ahead)
        expected = execution.step(PLANT.C @ states[0], goal)
        result, amplitudes = firmware.step(PLANT.C @ states[1], profile(time), preview)
        assert result == (EXCEEDS_LIMITS if execution.memory.exceeds_limits else OK)
        assert abs(amplitudes - expected).max() < error
        states = states @ PLANT.F.T + [expected, amplitudes] @ PLANT.H.T
        history.append(amplitudes)
        results.append(result)
    assert set(results) == {OK, EXCEEDS_LIMITS}
    assert STEP - 1e-5 < abs(np.diff(history, axis=0)).max() <= STEP
    assert LOWER <= np.min(history) < LOWER + 1e-6
    assert firmware.step([np.nan, np.nan], 0.0)[0] != FAULT
    assert [firmware.step([9, 9], 0.0)[0] for _ in range(4)][-1] == FAULT


@pytest.mark.parametrize("single", [False, True])
def test_applied_amplitudes_are_brought_back_within_the_limits(single, tmp_path):
    source, program = exported(rod_program(), tmp_path, single=single)
    firmware = Firmware(source)
    execution = Execution(program)
    sums = []
    for applied in [15, 15], [20, 10.5], [20, 20], [-9, 0], [15.5, 15]:
        expected = execution.step([0, 0], 1.4, applied=applied)
        result, amplitudes = firmware.step([0, 0], 1.4, applied=applied)
        assert np.allclose(amplitudes, expected, atol=1e-4)
        assert (result == EXCEEDS_LIMITS) == execution.memory.exceeds_limits
        assert (result == EXCEEDS_LIMITS) == (applied in ([20, 20], [-9, 0]))
        sums += [amplitudes.sum()] * (result == OK)
    assert TOTAL - 1e-4 < max(sums) <= TOTAL
    before = firmware.state.raw
    for goal in (4.1,), (np.nan,), (1.0, [0.0, -1.1]):
        assert firmware.step([0, 0], *goal)[0] == REFUSED and firmware.state.raw == before


def test_a_law_for_one_target_takes_no_set_point(tmp_path):
    source, program = exported(rod_program(knots=[0.0]), tmp_path)
    check_style(source)
    firmware = Firmware(source)
    assert np.allclose(firmware.step([1, 2])[1], Execution(program).step([1, 2]))
    assert firmware.self_test() == 0 and "set_point" not in source.with_suffix(".h").read_text()
    check_style(exported(rod_program(), tmp_path, single=True, header=False)[0])


def test_json_holds_the_whole_law():
    program = replace(rod_program(), monitor=rod_monitor(PLANT))
    data = json.loads(json_text(program))
    assert data["version"] == 2 and data["law"] == "predictive"
    loaded = from_plain_data(data)
    assert loaded.law.programme.lower[-1] == -np.inf and loaded.law.programme.prices[0] == np.inf
    runs = Execution(program), Execution(loaded)
    for _ in range(3):
        assert np.array_equal(*(run.step([1.2, 1.6], profile) for run in runs))
