"""`Controller.write_c`: its options, the replay in single precision, and its two files."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from compiled_c import FAULT, OK, Firmware, check_style
from helpers import ROOT, heated_rod
from test_handover import NAMES, compiled, run_c

import fdctrl
from fdctrl import Probe, find_controller
from fdctrl.controller.handover import files

PROBES = [Probe(0.2, name=NAMES[0]), Probe(0.6, name="REAL controller_x 1.0f")]
EVERYTHING = {"header": True, "single": True, "self_test": True}


@pytest.fixture(scope="module")
def controller():
    return find_controller(heated_rod(bounds=(-16, 16)), PROBES, period=0.03)


@pytest.mark.two_ranks
def test_the_files_describe_the_controller_and_follow_its_step(controller, shared_path, tmp_path):
    controller.write_c(shared_path / "oven.c", **EVERYTHING)
    (own := tmp_path / "own").mkdir()  # Each rank compiles its own copy.
    for name in "oven.c", "oven.h":
        text = (shared_path / name).read_text("ascii")
        (own / name).write_text(text)
        comment = text[: text.index("*/")]
        assert 'readings[1]: "REAL controller_x 1.0f"' in comment and "period is 0.03" in comment
        assert "single precision" in comment and "Verification PASSED" in comment
    firmware = Firmware(own / "oven.c")
    assert firmware.self_test() == 0
    controller.reset()
    for readings in np.random.default_rng(0).normal(size=(10, 2)):
        result, amplitudes = firmware.step(readings)
        assert result == OK and np.allclose(amplitudes, controller.step(readings), atol=1e-3)


def test_a_controller_that_an_earlier_version_saved_is_exported(tmp_path):
    controller = fdctrl.load(ROOT / "tests" / "data" / "format_3_controller.h5")
    controller.write_c(source := tmp_path / "c.c", prefix="Oven2")
    check_style(source)
    assert "int Oven2_step(const double *readings, double *amplitudes);" in source.read_text()
    readings = controller._program.law.feedforward.readings + 0.01
    amplitudes = [*run_c(compiled(source, tmp_path).Oven2_step, readings, 1)]
    assert np.allclose(amplitudes, [controller.step(row) for row in readings], rtol=1e-10)
    assert [path.name for path in tmp_path.glob("*.h")] == []


def warm_rod(level, size, gain=1.0):
    """Return a rod with insulated ends, which starts at about `size` above its target `level`."""
    mesh = fd.UnitIntervalMesh(20)
    (x,) = fd.SpatialCoordinate(mesh)
    shapes = [fd.Constant(gain) * fd.max_value(1 - (x - c) ** 2 / 0.01, 0) for c in (0.3, 0.7)]
    data = {"initial": fd.Constant(level) + fd.Constant(size) * (1 + x), "target": level}
    return heated_rod(mesh, potential=0.0, region=fdctrl.Actuators(*shapes), dirichlet=(), **data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "size", "gain"), [(700.0, 0.05, 1.0), (0.0, 1e-22, 1.0), (3e24, 1e24, 1e25)]
)
def test_single_precision_serves_millikelvins_at_700_K_and_any_units(level, size, gain, tmp_path):
    found = find_controller(warm_rod(level, size, gain), PROBES, period=0.03, within=size / 50)
    found.write_c(tmp_path / "c.c", **EVERYTHING)
    assert Firmware(tmp_path / "c.c").self_test() == 0


@pytest.mark.slow
def test_single_precision_is_refused_if_it_cannot_resolve_the_goal(tmp_path):
    """At 700 the floats are 6e-5 apart."""
    found = find_controller(warm_rod(700.0, 1e-4), PROBES, period=0.03, within=2e-6)
    with pytest.raises(fdctrl.ToleranceError, match="in single precision .* the problem") as error:
        found.write_c(tmp_path / "c.c", **EVERYTHING)
    assert error.value.cause == "tolerance" and not [*tmp_path.iterdir()]
    assert found.report.passed


@pytest.mark.two_ranks
def test_a_failure_to_write_either_file_keeps_both(controller, shared_path, monkeypatch):
    controller.write_c(shared_path / "c.c", header=True)
    fd.COMM_WORLD.barrier()
    before = {path: path.read_text() for path in shared_path.iterdir()}
    fd.COMM_WORLD.barrier()
    write = files._write
    for name in "c.c", "c.h":

        def write_unless_named(path, text, name=name):
            if name in path.name:
                raise OSError("No space left on device")
            write(path, text)

        monkeypatch.setattr(files, "_write", write_unless_named)
        with pytest.raises(OSError, match="No space"):
            controller.write_c(shared_path / "c.c", header=True, prefix="other")
        fd.COMM_WORLD.barrier()
        assert {path: path.read_text() for path in shared_path.iterdir()} == before
        fd.COMM_WORLD.barrier()


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("c.h", {"header": True}, ValueError, "would overwrite c.h"),
        ('a"b.c', {"header": True}, ValueError, "cannot include"),
        ("c.c", {"header": "c.h"}, TypeError, "header"),
        ("c.c", {"prefix": "2a"}, ValueError, "prefix must be a letter"),
    ],
)
def test_a_bad_argument_is_refused(controller, name, options, error, message, tmp_path):
    with pytest.raises(error, match=message):
        controller.write_c(tmp_path / name, **options)
    assert not [*tmp_path.iterdir()]


@pytest.mark.slow
def test_single_precision_is_replayed_on_the_plants_which_a_loaded_controller_needs(tmp_path):
    problem = heated_rod(bounds=(-16, 16))
    plants = [heated_rod(problem.mesh, potential=-2.1, bounds=(-16, 16))]
    probes = [Probe(0.2, lag=0.01, valid=(-5, None)), Probe(0.6, delay=0.03)]
    found = find_controller(problem, probes, period=0.03, tolerance=0.05, plants=plants, safe=0)
    found.write_c(tmp_path / "c.c", **EVERYTHING)
    text = (tmp_path / "c.c").read_text()
    assert "plants[0]" in text and "lag 0.01, delay 0, valid from -5\n" in text
    firmware = Firmware(tmp_path / "c.c")
    assert firmware.self_test() == 0 and firmware.step([1.2, 1.6])[0] == OK
    assert firmware.step([-6, 1.6])[0] == FAULT and firmware.faulty_probe == 0

    found.save(tmp_path / "c.h5")
    loaded = fdctrl.load(tmp_path / "c.h5")
    with pytest.raises(ValueError, match="Pass the list that the search was given as `plants`"):
        loaded.write_c(tmp_path / "c.c", **EVERYTHING)
    harder = heated_rod(problem.mesh, potential=-20.0, bounds=(-16, 16))
    with pytest.raises(fdctrl.ToleranceError, match=r"does not pass on plants\[0\]"):
        loaded.write_c(tmp_path / "c.c", plants=[harder], **EVERYTHING)
    loaded.write_c(tmp_path / "c.c", plants=plants, **EVERYTHING)
    assert (tmp_path / "c.c").read_text().split("*/", 1)[1] == text.split("*/", 1)[1]


@pytest.mark.slow
def test_a_loaded_predictive_controller_is_replayed_and_exported_off_the_tape(tmp_path):
    heater = fdctrl.Actuators(1, on=fdctrl.Boundary(1, flux=True))
    warm = {"initial": 0, "target": fdctrl.SetPoint(1), "bounds": (0, 2), "final_time": 4}
    mesh = fd.UnitIntervalMesh(10)
    problem = fdctrl.ControlProblem(fdctrl.Heat(0.5), mesh, region=heater, rate_limit=4, **warm)
    found = fdctrl.find_predictive_controller(
        problem, Probe(0.3), period=0.1, set_points=(0.5, 1.2), safe=0
    )
    found.save(tmp_path / "c.h5")
    loaded = fdctrl.load(tmp_path / "c.h5")
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            loaded.write_c(tmp_path / "c.c", **EVERYTHING)
        finally:
            pyadjoint.pause_annotation()
    assert not tape.get_blocks()
    text = (tmp_path / "c.h").read_text()
    assert "set-point may be from 0.5 to 1.2" in text and "change by at most 0.4" in text
    firmware = Firmware(tmp_path / "c.c")
    assert firmware.self_test() == 0
    for reading, set_point in (0.0, 1.0), (0.002, 1.2), (0.02, 0.5):
        result, amplitudes = firmware.step([reading], set_point)
        assert result == OK and np.allclose(amplitudes, found.step([reading], set_point), atol=1e-4)
