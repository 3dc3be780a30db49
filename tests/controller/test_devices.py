"""The hot plate and the jets, on coarse meshes."""

import numpy as np
import pytest
from helpers import ROOT

import fdctrl
from verification.cases import noisy_plate
from verification.cases.jets import DRAG_COEFFICIENT, shedding_with_jets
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


def test_jets_stop_the_shedding_from_one_probe():
    problem = shedding_with_jets(ROOT / "verification/cases/data/channel_coarse.msh", 45, 6)
    probe = fdctrl.Probe((0.45, 0.2), component=1)
    controller = fdctrl.find_controller(problem, probe, period=0.02, tolerance=2e-2)
    run = fdctrl.simulate(problem, controller, steps=600)
    drag, lift = np.transpose(DRAG_COEFFICIENT * run.force("cylinder")[:])
    early, late = run.times < 0.4, run.times > 5.5
    assert controller.order <= 12 and abs(controller.report.control_range).max() == 0.005
    assert np.ptp(lift[late]) < 0.03 * np.ptp(lift[early])
    assert drag[late].mean() < drag[early].mean() - 0.05
