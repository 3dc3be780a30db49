"""Failed probes, wild readings and manual control, in time loops that share no code with fdctrl."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from failing_plate import PERIOD, cold_part, failing, run

import fdctrl
from verification.cases.thermal import PLANTS, plate_mesh, slow_probes, three_plants

pytestmark = pytest.mark.slow


@cache
def plate_controller(first=0, last=4):
    plants = three_plants(plate_mesh(10))
    probes = slow_probes(valid=(0, 400))[first:last]
    problem = plants.pop("right")
    wishes = {"period": PERIOD, "tolerance": 3e-2, "noise": 0.1, "safe": 0}
    others = plants.values() if len(probes) > 1 else ()
    return fdctrl.find_controller(problem, probes, plants=others, **wishes)


@pytest.fixture
def controller():
    plate_controller().reset()
    return plate_controller()


@pytest.mark.parametrize(("value", "noise"), [(25, 0), (25, 0.1), (None, 0)])
@pytest.mark.parametrize("probe", range(4))
def test_a_probe_that_drops_or_freezes_is_named_in_time(controller, probe, value, noise):
    for number, since in enumerate([0, 10, 50, 110, 180, 300]):
        controller.reset()
        plant = list(PLANTS)[(number + probe) % 3]
        record = run(controller, plant, seed=number, spoil=failing(probe, since, value, noise))
        assert f"'z{probe}'" in controller.fault and record.means.max() < 165
        assert PERIOD * len(record.means) > since and not record.amplitudes[-1].any()


@pytest.mark.parametrize("value", [25, None])
def test_a_lone_probe_is_watched_too(value):
    controller = plate_controller(1, 2)
    for since in 0, 20, 100, 200, 300:
        controller.reset()
        record = run(controller, "light", probes=slice(1, 2), spoil=failing(0, since, value))
        assert controller.fault and record.means.max() < 165
    controller.reset()
    run(controller, "wrong", probes=slice(1, 2), load=cold_part((0.15, 0.1), 600, 400, 10))
    assert controller.fault is None


@pytest.mark.parametrize("seed", range(24))
def test_healthy_runs_set_no_fault(controller, seed):
    """Each has a cold part. Some start warm, pass through manual control, or have coarse steps."""
    random = np.random.default_rng(seed)
    place = random.uniform((0, 0), (0.3, 0.2))
    events = {"load": cold_part(place, 600, random.uniform(0, 500), 10)}
    if seed % 2:
        powers = random.uniform(0, 400, 6)
        since = random.uniform(0, 300)
        events["manual"] = lambda time: powers if since < time < since + 100 else None
    if seed % 4 < 2:
        step = random.choice([0.03, 0.25, 1])
        events["spoil"] = lambda time, readings: step * np.round(readings / step)
    start = [20, 150, random.uniform(20, 200)][seed // 3 % 3]
    noise = random.choice([0, 0.1])
    run(controller, list(PLANTS)[seed % 3], 600, start=start, noise=noise, seed=seed, **events)
    assert controller.fault is None


def spike(when, value):
    return lambda time, z: np.where((time == when) & (np.arange(4) == 1), value, z)


@pytest.mark.parametrize("value", [np.nan, -np.inf, 25, 165, 399])
def test_a_single_wild_reading_is_skipped(controller, value):
    plain = run(controller, end=420)
    controller.reset()
    spoilt = run(controller, end=420, spoil=spike(400, value))
    assert controller.fault is None
    assert abs(spoilt.amplitudes - plain.amplitudes).max() < 10  # That is what the noise causes.


@pytest.mark.parametrize("value", [np.nan, 60, 399])
@pytest.mark.parametrize("when", [0, 2, 4])
def test_a_wild_reading_at_the_start_is_no_fault(controller, when, value):
    run(controller, end=200, spoil=spike(when, value))
    assert controller.fault is None


@pytest.mark.parametrize(
    ("value", "steps", "reason"),
    [(401, 1, "401, which is outside its valid range from 0 to 400"), (np.nan, 4, "nan, and the")],
)
def test_a_fault_lasts_until_reset(controller, value, steps, reason):
    first = controller.step([20, 20, 20, 20])
    for _ in range(steps):
        assert controller.fault is None
        amplitudes = controller.step([20, 20, value, 20])
    assert f"t = {2 * steps} the probe 'z2' reads {reason}" in controller.fault
    assert first.min() > 0 and not amplitudes.any() and not controller.step([20] * 4).any()
    controller.reset()
    assert controller.fault is None and np.array_equal(controller.step([20] * 4), first)


def test_without_safe_amplitudes_an_invalid_reading_is_refused(controller):
    bare = controller._with_program(replace(controller._program, monitor=None))
    with pytest.raises(ValueError, match=re.escape("'z0' reads -1, which is outside its valid")):
        bare.step([-1, 20, 20, 20])
    assert np.array_equal(bare.step([20] * 4), controller.step([20] * 4)) and bare.fault is None


@pytest.mark.parametrize(("plant", "watts"), [("right", 28.2), ("wrong", 36.6), ("right", 15)])
def test_a_switch_from_manual_control_makes_no_bump(controller, plant, watts):
    powers = np.full(6, watts)
    start = 150 if watts > 20 else 89
    record = run(controller, plant, start=start, manual=lambda t: powers if t < 200 else None)
    changes = abs(np.diff(record.amplitudes[99:110], axis=0))
    assert changes[0].max() <= (5 if start == 150 else 0.1 * 400) and changes.max() < 45
    assert record.means[-1] > 147 and record.means.max() < (152 if start == 150 else 160)


@pytest.mark.parametrize("actuator", [lambda a: 0.9 * a, lambda a: 400.0 * (a > 200)])
def test_a_weak_actuator_or_a_relay_is_not_taken_for_manual_control(controller, actuator):
    class Device:
        fault = None
        applied = np.zeros(6)

        def step(self, readings, applied):
            self.applied = actuator(controller.step(readings, applied=self.applied))
            return self.applied

    means = run(Device()).means
    assert controller.fault is None and means[-1] > 130 and means.max() < 160
