"""The hot plate and the jets, on coarse meshes."""

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image

import fdctrl
from verification.cases import noisy_plate
from verification.cases.noisy_plate import NOISE, PROBES, WRONG
from verification.cases.thermal import plate_mesh

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("integral", [False, True])
def test_the_hot_plate_is_held_although_the_model_is_wrong(integral):
    problem = noisy_plate.bounded_plate(plate_mesh(10))
    controller = fdctrl.find_controller(problem, PROBES, period=1, noise=NOISE, integral=integral)
    plant = noisy_plate.matrices(problem.mesh, **WRONG)
    run = noisy_plate.run(plant, controller.step, 1200)
    rms, at_probes = noisy_plate.errors(plant, run.final, problem.target_at(0))
    assert controller.order <= 24 and rms < 2
    assert (at_probes < 0.2) == integral
    assert run.powers.min() >= 0 and run.powers.max() <= 400
    assert integral or noisy_plate.estimation_error(problem, controller) < 1


@pytest.mark.long
def test_jets_stop_the_shedding_from_one_probe(tmp_path, monkeypatch):
    """The example, with wider jets and half the time, at Re = 71, which a small mesh resolves."""
    monkeypatch.chdir(tmp_path)
    script = (ROOT / "examples" / "jets.py").read_text("utf-8")
    changes = {
        "jets.msh": "channel_wake.msh",
        "viscosity=1e-3": "viscosity=1.4e-3",
        "pi / 18": "pi / 4",
        "6, 101)": "3, 3)",
        "time=6.0": "time=3.0",
        "steps=600": "steps=120",
        "0.02, tolerance=2e-2": "0.025, tolerance=5e-2",
    }
    for old, new in changes.items():
        assert old in script
        script = script.replace(old, new)
    exec(script, example := {"__file__": str(ROOT / "verification/cases/data/jets.py")})
    controller = example["controller"]
    run = example["run"]
    assert controller.report.passed and controller.report.refine == 1
    assert controller.order <= 12 and abs(controller.report.control_range).max() == 0.005
    assert controller.report.uncontrolled > 0.1  # Left alone, the shedding goes on.
    swing = run.read(fdctrl.Probe((0.6, 0.2), component=1))[:, 0]
    early = run.times < 0.4
    late = run.times > 2.6
    assert np.ptp(swing[late]) < 0.1 * np.ptp(swing[early])
    assert example["drag"][late].mean() < example["drag"][0] - 0.05  # The first is uncontrolled.
    assert Image.open("jets.gif").n_frames == 3
