"""Safe amplitudes and margins as users meet them, on an unstable rod and a nonlinear one."""

from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import heated_rod

import fdctrl

PERIOD = 0.02
DELAY = 3 * PERIOD


@cache
def mesh():
    return fd.UnitIntervalMesh(20)


def unstable_rod(strength=1.0, size=1.0, **changes):
    shapes = (fd.Constant(strength) * shape for shape in heated_rod(mesh()).region.shapes)
    data = {"region": fdctrl.Actuators(*shapes), "bounds": (-16 * size, 16 * size)}
    data["initial"] = lambda x: fd.Constant(size) * (1 + x)
    return heated_rod(mesh(), **data | changes)


def probes(delay=DELAY, **options):
    places = {"left": 0.2, "right": 0.6}
    return [fdctrl.Probe(x, name=name, delay=delay, **options) for name, x in places.items()]


@cache
def watched(size=1.0):
    safe = [-size, 0.0]
    return fdctrl.find_controller(unstable_rod(size=size), probes(), period=PERIOD, safe=safe)


def steps_until_fault(controller, readings):
    controller.reset()
    for step, row in enumerate(readings):
        amplitudes = controller.step(row)
        if controller.fault:
            return step, amplitudes
    return None, amplitudes


def with_frozen_probe(controller):
    """Return the readings of the healthy loop, except that the right probe stops at t = 0.2."""
    run = controller.closed_loop
    signals = np.asarray(run.read(*controller.probes))
    times = PERIOD * np.arange(50)
    ends = np.inf, 0.2
    columns = zip(signals.T, ends, strict=True)
    return np.transpose([np.interp(np.minimum(times, end), run.times, z) for z, end in columns])


@pytest.mark.two_ranks
def test_a_frozen_probe_is_found_in_any_units_and_after_loading(shared_path):
    controller = watched()
    step, amplitudes = steps_until_fault(controller, with_frozen_probe(controller))
    assert 10 < step < 25 and "'right'" in controller.fault and list(amplitudes) == [-1, 0]
    tiny = watched(1e-9)
    assert steps_until_fault(tiny, with_frozen_probe(tiny))[0] == step

    controller.save(shared_path / "rod.h5")
    loaded = fdctrl.load(shared_path / "rod.h5")
    assert loaded.fault is None and loaded.margins == controller.margins
    assert steps_until_fault(loaded, with_frozen_probe(controller))[0] == step


@pytest.mark.parametrize("initial", [0, lambda x: 4 * x * fd.sin(5 * x), lambda x: 3 + 3 * x])
def test_other_starts_and_a_long_rest_set_no_fault(initial):
    plant = unstable_rod(initial=initial, diffusivity=0.09, final_time=10)
    assert fd.norm(fdctrl.simulate(plant, watched(), steps=500).final) < 1e-6


def test_a_fault_fails_the_replay():
    report = fdctrl.verify(watched(), plant=unstable_rod(strength=-1))
    assert not report.passed and "the model has not explained" in str(report)


def test_a_nonlinear_plant_may_rest_far_from_its_target():
    equation = fdctrl.SemilinearHeat(lambda y: y**3, diffusivity=1)
    data = {"equation": equation, "initial": 0, "target": fdctrl.SetPoint(2), "bounds": (0, 20)}
    problem = unstable_rod(region=fdctrl.Actuators(1), dirichlet=(), **data)
    controller = fdctrl.find_controller(problem, probes(0), period=PERIOD, safe=0)
    for _ in range(300):
        controller.step([0, 0], applied=[0])
    assert controller.fault is None
    assert steps_until_fault(controller, np.zeros((50, 2)))[0]  # The heaters are dead.


@pytest.mark.parametrize(
    ("safe", "error", "message"),
    [
        ([0, 0, 0], ValueError, "one for each of the 2 actuators"),
        ([0, 17], ValueError, "17 of the actuator 'a1' must be within its bounds"),
        (np.nan, ValueError, "safe must be finite"),
        ("off", TypeError, "safe must be a"),
    ],
)
def test_invalid_safe_amplitudes_are_refused(safe, error, message):
    with pytest.raises(error, match=message):
        fdctrl.find_controller(unstable_rod(), probes(), period=PERIOD, safe=safe)


@pytest.mark.slow
def test_the_equation_goes_unstable_at_the_margins():
    controller = watched()
    margins = controller.margins
    assert f"{margins.phase:.3g} degrees" in str(controller.report)

    def growth(strength=1.0, delay=0.0):
        plant = unstable_rod(strength, initial=lambda x: 1e-9 * (1 + x), final_time=12)
        late = fdctrl.Controller(
            controller._frozen, controller._degree, controller._program, probes(DELAY + delay)
        )
        run = fdctrl.simulate(plant, late, steps=1200)
        sizes = abs(np.asarray(run.read(*probes(0)))).max(axis=1)
        return sizes[run.times > 9].max() / sizes[(run.times > 3) & (run.times < 6)].max()

    assert growth(margins.gain / 1.02) < 1 < growth(margins.gain * 1.02)
    assert growth(margins.lower_gain * 1.02) < 1 < growth(margins.lower_gain / 1.02)
    assert growth(delay=margins.delay / 1.02) < 1 < growth(delay=margins.delay * 1.02)


def test_a_controller_from_an_old_file_computes_its_margins():
    controller = fdctrl.load(Path(__file__).parents[1] / "data" / "format_3_controller.h5")
    plant = fdctrl.linear_model(
        controller.problem, controller.probes, period=controller.period, tolerance=1e-3
    )
    gain = controller.margins.gain
    for factor in 1 / 1.02, 1.02:
        loop = plant.feedback(factor * gain * controller.state_space(), sign=1)
        assert (abs(loop.poles()).max() > 1) == (factor > 1)
