"""Controllers on plants that start elsewhere or have a lag, and the warnings where that fails."""

import firedrake as fd
import numpy as np
import pytest
from helpers import PROBES, heated_rod, rod

import fdctrl
from fdctrl import Probe, find_controller
from fdctrl.controller.design import nonlinear, search
from fdctrl.controller.design.weights import Level

# This is the block of a printer's hot end, which is heated at x = 0 and read at x = LENGTH.
LENGTH = 0.02
CONDUCTIVITY = 0.068
CAPACITY = 800.0
LOSS = 3.5
AIR = 25.0
SET_POINT = 210.0


def block():
    return fdctrl.ControlProblem(
        fdctrl.Heat(CONDUCTIVITY, LOSS, capacity=CAPACITY),
        fd.IntervalMesh(8, LENGTH),
        initial=AIR,
        source=AIR * LOSS,
        dirichlet=(),
        target=fdctrl.SetPoint(SET_POINT, where=fdctrl.Boundary(2)),
        region=fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True)),
        bounds=(0, 40),
        final_time=120,
    )


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "integral"])
def hot_end(request):
    options = {"period": 0.4, "within": 1, "noise": 0.1, "integral": request.param}
    return find_controller(block(), Probe(LENGTH), **options)


def temperatures(controller, start, lag=1e-9):
    """Return the temperature at the probe for 400 s, from a cosine series.

    The block starts in the steady state that has the temperature `start` at the probe.
    """
    n = np.arange(200)
    rates = (CONDUCTIVITY * (n * np.pi / LENGTH) ** 2 + LOSS) / CAPACITY
    steady = np.where(n, 2, 1) / (LENGTH * CAPACITY) / rates
    at_probe = (-1.0) ** n
    step = controller.period / 4
    modes = (start - AIR) * steady / (steady @ at_probe)
    reading = start
    history = []
    controller.reset()
    for _ in range(round(400 / controller.period)):
        (power,) = controller.step([reading])
        for _ in range(4):
            modes += np.expm1(-rates * step) * (modes - power * steady)
            history.append(AIR + modes @ at_probe)
            reading += np.expm1(-step / lag) * (reading - history[-1])
    return np.array(history)


@pytest.mark.slow
def test_a_block_that_starts_at_its_set_point_stays_there(hot_end):
    assert abs(temperatures(hot_end, SET_POINT) - SET_POINT).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 120.0, 300.0])
def test_a_block_settles_from_other_starts_with_a_sensor_that_lags(hot_end, start):
    history = temperatures(hot_end, start, lag=1.0)
    assert abs(history[len(history) // 2 :] - SET_POINT).max() < 1


@pytest.mark.two_ranks
def test_a_schedule_and_a_thin_margin_each_get_a_warning():
    problem = heated_rod(potential=-5.0, heaters=(0.3,))
    with pytest.warns(UserWarning, match="tied to its start|disk margin") as caught:
        controller = find_controller(problem, Probe(0.2), period=0.02)
    tied, thin = (str(each.message) for each in caught)
    assert "follows a schedule" in tied and "disk margin is only 0.0" in thin
    assert controller.report.passed and caught[0].filename == __file__


@pytest.mark.slow
def test_a_nonlinear_equation_is_itself_run_from_the_other_starts(monkeypatch):
    """The reaction y² helps on the way up, but blows up from beyond the target."""
    monkeypatch.setattr(nonlinear, "_LEVEL_PAIRS", [(Level(10, 0), Level(100, 0))])
    problem = heated_rod(
        fd.UnitIntervalMesh(10),
        equation=fdctrl.SemilinearHeat(lambda y: -(y**2), 0.1),
        initial=lambda x: -8 * (1 + x),
        bounds=(-16, 16),
    )
    with pytest.warns(UserWarning, match="does not pass from every start"):
        find_controller(problem, PROBES, period=0.05, tolerance=0.1, order=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The loop's disk margin")
def test_a_schedule_is_tried_last_if_feedback_alone_fails_every_replay(monkeypatch):
    """One cell resolves the rod too poorly for strong feedback. SciPy must not warn of it."""
    monkeypatch.setattr(search, "_FRAGILE", 0.0)
    heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
    data = {"initial": 1, "region": heater, "dirichlet": (), "final_time": 4}
    problem = rod(1, equation=fdctrl.Heat(0.1), **data)
    with pytest.warns(UserWarning, match="follows a schedule"):
        controller = find_controller(problem, Probe(0.3), period=0.1, integral=True, order=100)
    assert controller.report.passed and controller.order == 100
