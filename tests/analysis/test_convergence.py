"""The public convergence study."""

import csv
import math

import firedrake as fd
import numpy as np
import pytest
from helpers import rod
from matplotlib.figure import Figure

import fdctrl
from verification.cases.heat import CASES
from verification.studies.orders import SpectralSolution
from verification.studies.spectral import Resolution

CASE = CASES["heat1d_slow"]


def solve(n):
    return CASE.solve(n, layers=n)


@pytest.mark.slow
def test_mesh_sizes_and_cell_counts_give_the_same_rate():
    reference = {"cost": CASE.reference.cost}
    by_count = fdctrl.convergence_study(solve, (10, 20, 40), reference=reference)
    by_size = fdctrl.convergence_study(
        lambda h: solve(round(1 / h)), (0.1, 0.05, 0.025), reference=reference
    )
    assert by_count.errors["cost"][1] == pytest.approx(abs(solve(20).cost / reference["cost"] - 1))
    assert by_size.rates == pytest.approx(by_count.rates)
    assert by_count.rates["cost"] == pytest.approx(4, abs=0.3)


@pytest.mark.slow
def test_the_table_the_file_and_the_plot_keep_names_as_text(tmp_path):
    name = '=1+1, "n" | $\\bad{$'
    study = fdctrl.convergence_study(
        solve, (10, 20, 40), name=name, measures={"_Δt²": lambda s: (len(s.times) - 1) ** -2}
    )
    assert math.isnan(study.errors["cost"][-1])
    assert study.rates["_Δt²"] == pytest.approx(2)
    lines = str(study).splitlines()
    assert {line.replace(r"\|", "").count("|") for line in lines} == {8}
    assert lines[-1].split(" | ")[-3].strip() == "2.00"

    study.write_csv(tmp_path / "study.csv")
    with open(tmp_path / "study.csv", encoding="utf-8", newline="") as file:
        headings, *rows = csv.reader(file)
    assert headings == [
        f"'{name}",
        "cost",
        "control_norm",
        "state_norm",
        "_Δt²",
        "control",
        "state",
    ]
    assert [row[1] for row in rows] == [*map(str, study.errors["cost"][:2]), ""]

    axes = Figure().subplots()
    assert study.plot(axes) is axes
    axes.figure.savefig(tmp_path / "study.png")
    assert axes.get_xscale() == axes.get_yscale() == "log"
    assert axes.get_legend().get_texts()[-3].get_text() == "_Δt², rate 2.0"


@pytest.mark.slow
@pytest.mark.two_ranks(long=True)
def test_the_distances_between_meshes_are_those_from_the_spectral_solution():
    """The meshes are not nested, and the layers differ."""
    exact = SpectralSolution("heat1d_slow", Resolution(48, 48, 30))
    solutions = {n: solve(n) for n in (10, 15)}
    study = fdctrl.convergence_study(solutions.get, solutions, reference=solve(80))
    for k, (n, solution) in enumerate(solutions.items()):
        measured = study.errors["control"][k], study.errors["state"][k]
        assert measured == pytest.approx(exact.distances(solution, n), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("region", [fdctrl.Box((0.2, 0.6)), fdctrl.Boundary(1)], ids=repr)
def test_the_distances_of_a_multiple_of_the_reference(region):
    def least(size, cells=10):
        problem = rod(cells, initial=size, region=region)
        return fdctrl.minimum_norm_control(problem, penalty=1e-3, steps=10)

    study = fdctrl.convergence_study(least, (1.5, 1.1), reference=least(1.0))
    for key in "control_norm", "control", "state":
        assert study.errors[key] == pytest.approx([0.5, 0.1])


@pytest.mark.slow
def test_boyers_test_shows_a_bounded_norm_and_a_distance_of_second_order():
    def least(n):
        return fdctrl.minimum_norm_control(rod(n), penalty=n**-4, degree=1, steps=2 * n)

    study = fdctrl.convergence_study(least, (10, 20, 40))
    assert study.rates["final_distance"] == pytest.approx(2, abs=0.25)
    assert np.nanmax(study.errors["control_norm"]) < 0.25


def test_a_reference_of_the_other_kind_is_refused():
    least = fdctrl.minimum_norm_control(rod(), penalty=1e-2, steps=4)
    with pytest.raises(TypeError, match="of one kind"):
        fdctrl.convergence_study(solve, (10, 20), reference=least)


def test_solutions_with_different_final_times_have_no_distances():
    mesh = fd.UnitIntervalMesh(20)
    study = fdctrl.convergence_study(
        lambda T: fdctrl.ControlSolver(rod(mesh=mesh, final_time=T), layers=10).solve(), (1, 2)
    )
    assert list(study.errors) == ["cost", "control_norm", "state_norm"]


@pytest.mark.parametrize(
    "error, message, values, options",
    [
        (ValueError, "two or more", [10], {}),
        (ValueError, "rise or fall", [10, 20, 20], {}),
        (ValueError, "positive", [0, 1], {}),
        (ValueError, "'norm'", [10, 20], {"reference": {"norm": 1}}),
        (ValueError, "itself", [10, 20], {"measures": {"cost": abs}}),
        (TypeError, "must return a ControlSolution", [10, 20], {}),
    ],
)
def test_bad_input(error, message, values, options):
    with pytest.raises(error, match=message):
        fdctrl.convergence_study(CASE.problem, values, **options)
