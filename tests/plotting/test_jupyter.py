"""What Jupyter shows of reports, studies, results and animations, tested without a kernel."""

import base64
import dataclasses
import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from helpers import idle, rod
from matplotlib import pyplot
from mpi4py import MPI
from PIL import Image

import fdctrl


def page(shown):
    return ElementTree.fromstring(f"<div>{shown._repr_html_()}</div>")


def rows(shown):
    return [["".join(cell.itertext()) for cell in row] for row in page(shown).iter("tr")]


def test_a_reports_table_says_all_that_its_text_does():
    report = fdctrl.verify(idle(rod()), steps=20)
    assert ["at T, controlled", f"{report.controlled:.3e}"] in rows(report)
    assert " ".join(page(report).itertext()).split() == str(report).split()
    assert "FAILED" in str(report) and "misses the target" in str(report)


def test_a_studys_table_keeps_names_as_text():
    name = "<script>alert(1)</script>"
    measure = "$a$ & |b|"
    study = fdctrl.ConvergenceStudy(name, (1, 2), {measure: np.array([1, 0.25])}, MPI.COMM_SELF)
    assert rows(study) == [[name, measure], ["1", "1.00e+00"], ["2", "2.50e-01"], ["rate", "2.00"]]
    assert page(study).find(".//script") is None


def test_a_baseline_shows_its_figures_and_any_report():
    baseline = fdctrl.minimum_norm_control(rod(), penalty=1e-4, steps=10)
    assert "".join(page(baseline).itertext()) == repr(baseline)
    report = fdctrl.verify(baseline, steps=20)
    assert rows(dataclasses.replace(baseline, report=report)) == rows(report)


@pytest.fixture
def animation():
    return fdctrl.animate(fdctrl.simulate(rod(), steps=4), times=(0, 0.5, 1))


def test_an_animation_shows_as_a_looping_gif_and_can_still_be_saved(animation, tmp_path):
    figure = pyplot.gcf().number
    encoded = animation._repr_html_().split("data:image/gif;base64,")[1].split('"')[0]
    gif = Image.open(io.BytesIO(base64.b64decode(encoded)))
    assert (gif.n_frames, gif.info["loop"]) == (3, 0)
    assert not pyplot.fignum_exists(figure)
    animation.save(tmp_path / "state.gif", writer="pillow", dpi=20)
    assert Image.open(tmp_path / "state.gif").n_frames == 3


def test_a_player_that_the_user_chose_is_kept(animation):
    with matplotlib.rc_context({"animation.html": "jshtml"}):
        assert "<script" in animation._repr_html_()
