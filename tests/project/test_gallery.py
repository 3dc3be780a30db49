"""Every example has a picture in the gallery, and the study that draws the pictures works."""

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image

import fdctrl
from verification.studies import gallery

NAMES = {path.stem for path in (ROOT / "examples").glob("*.py")}


def test_every_example_has_its_picture_and_its_entry():
    assert {path.stem for path in (ROOT / "docs" / "gallery").glob("*.png")} == NAMES
    assert set(gallery.PICTURES) == NAMES - {"jets", "vortex_shedding"}
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    for name in NAMES:
        assert f"](gallery/{name}.png)" in page and f"](../examples/{name}.py)" in page, name


@pytest.mark.slow
def test_the_study_draws_a_solution_that_the_script_never_names(tmp_path, monkeypatch):
    find_control = fdctrl.find_control
    monkeypatch.setattr(gallery, "PICTURES", {"measured_data": gallery.PICTURES["measured_data"]})
    gallery.run(tmp_path)
    assert np.std(Image.open(tmp_path / "gallery" / "measured_data.png").convert("L")) > 10
    assert fdctrl.find_control is find_control
