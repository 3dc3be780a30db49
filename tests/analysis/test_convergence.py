"""The public convergence study."""

import csv
import math

import pytest
from matplotlib.figure import Figure

import fdctrl
from verification.cases.heat import CASES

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
    assert {line.replace(r"\|", "").count("|") for line in lines} == {6}
    assert lines[-1].endswith("2.00 |")

    study.write_csv(tmp_path / "study.csv")
    with open(tmp_path / "study.csv", encoding="utf-8", newline="") as file:
        headings, *rows = csv.reader(file)
    assert headings == [f"'{name}", "cost", "control_norm", "state_norm", "_Δt²"]
    assert [row[1] for row in rows] == [*map(str, study.errors["cost"][:2]), ""]

    axes = Figure().subplots()
    assert study.plot(axes) is axes
    axes.figure.savefig(tmp_path / "study.png")
    assert axes.get_xscale() == axes.get_yscale() == "log"
    assert axes.get_legend().get_texts()[-1].get_text() == "_Δt², rate 2.0"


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
