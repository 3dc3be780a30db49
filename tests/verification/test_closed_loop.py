"""What the replay says of a controller's stability, and of its noise."""

import firedrake as fd
import numpy as np
import pytest
from helpers import rod

import fdctrl

PROBES = [fdctrl.Probe(0.25), fdctrl.Probe(0.5), fdctrl.Probe(0.75)]


def with_a_hidden_mode(rate, mesh):
    """Return a rod whose mode sin 4πx decays at this rate, and is neither reached nor seen."""
    return rod(
        mesh=mesh,
        equation=fdctrl.Heat(0.05, rate - 0.05 * (4 * np.pi) ** 2),
        region=lambda x: fdctrl.Actuators(*(fd.sin(n * fd.pi * x) for n in (1, 2, 3))),
    )


@pytest.mark.two_ranks
@pytest.mark.slow
def test_a_mode_that_grows_only_on_finer_meshes_gets_a_warning():
    problem = with_a_hidden_mode(-0.05, fd.UnitIntervalMesh(3))
    with pytest.warns(UserWarning, match="closed loop is unstable"):
        controller = fdctrl.find_controller(problem, PROBES, period=0.02, tolerance=0.1)
    assert controller.report.passed and "closed loop is unstable" in str(controller.report)
    assert controller.report.slowest_rate == pytest.approx(-0.05, abs=0.01)
    stable = fdctrl.verify(controller, plant=with_a_hidden_mode(0.05, problem.mesh), tolerance=0.2)
    assert stable.passed and stable.slowest_rate == pytest.approx(0.05, abs=0.01)
    assert stable.with_noise is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (actuators|probes) cannot")
def test_two_spaces_that_agree_by_chance_do_not_hide_a_growing_mode():
    """On 4 cells and on 8, the mode seems to decay at the rates 0.095 and 0.05."""
    problem = with_a_hidden_mode(-0.01, fd.UnitIntervalMesh(4))
    with pytest.warns(UserWarning, match="closed loop is unstable"):
        controller = fdctrl.find_controller(problem, PROBES, period=0.02, tolerance=0.1)
    assert controller.report.slowest_rate == pytest.approx(-0.01, abs=1e-3)


def heated_rod():
    return rod(10, region=lambda x: fdctrl.Actuators(fd.sin(fd.pi * x)), equation=fdctrl.Heat(0.3))


def modal_run(controller, noise, seed):
    """Return the greatest norm from T on. The state is a multiple of sin πx, read at its peak."""
    controller.reset()
    random = np.random.default_rng(seed)
    rate = 0.3 * np.pi**2
    state = 1.0
    greatest = 0.0
    for step in range(75):
        (amplitude,) = controller.step([state + noise * random.normal()])
        state = np.exp(-0.02 * rate) * state - np.expm1(-0.02 * rate) / rate * amplitude
        if step >= 49:
            greatest = max(greatest, abs(state) / 2**0.5)
    return greatest


@pytest.mark.two_ranks
def test_the_figure_with_noise_is_that_of_noisy_runs_and_outlives_a_save(shared_path):
    controller = fdctrl.find_controller(
        heated_rod(), fdctrl.Probe(0.5), period=0.02, tolerance=0.05, noise=0.002
    )
    report = controller.report
    true = np.median([modal_run(controller, 0.002, seed) for seed in range(41)])
    assert report.with_noise == pytest.approx(true / report.uncontrolled, rel=0.3)
    assert report.ratio < report.with_noise < 0.05
    controller.save(shared_path / "controller.h5")
    loaded = fdctrl.load(shared_path / "controller.h5")
    assert str(loaded.report) == str(report)
    with pytest.warns(UserWarning, match="With the stated noise the controller misses"):
        tight = fdctrl.verify(loaded, tolerance=np.sqrt(report.ratio * report.with_noise))
    assert tight.passed and tight.with_noise == pytest.approx(report.with_noise, rel=0.05)
