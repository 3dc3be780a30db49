"""A quick part of the study `audit`, and checks of the reference solver that gives it the truth."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT

from verification.audit import truth
from verification.audit.cases import FAMILIES, AuditCase
from verification.audit.trials import Trial
from verification.studies.audit import summary

SINE = AuditCase(5, lambda m, x: 0.1, lambda m, x: m.sin(np.pi * x), (lambda m, x: 1.0,))
IDLE = truth.Signal(lambda t: np.zeros(1), ())
DECEPTIVE_SEEDS = {
    "a jump that three meshes misplace alike": 3060,
    "a spot on one node": 3609,
    "a heater that is narrower than the quadrature": 4036,
    "a jump of the control just before T": 4088,
}


@pytest.mark.slow
def test_no_verdict_is_false_on_one_turn_of_the_families():
    outcomes = [each for seed in range(25) for each in Trial(seed).outcomes()]
    assert len({each.family for each in outcomes}) == len(FAMILIES)
    counts = summary(outcomes)
    assert counts["false passes"] == counts["false failures"] == counts["truth too uncertain"] == 0
    assert min(counts["passed"], counts["failed"]) >= 5
    resolved = [each for each in outcomes if each.is_resolved]
    assert sum(each.is_open for each in resolved) <= len(resolved) / 10
    assert any("two grids" in each.shortcuts for each in outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("name", DECEPTIVE_SEEDS)
def test_runs_that_agree_by_chance_give_no_false_verdict(name):
    (outcome,) = Trial(DECEPTIVE_SEEDS[name]).outcomes()
    assert not (outcome.is_false_pass or outcome.is_false_failure)


@pytest.mark.slow
def test_the_audit_notices_a_false_verdict():
    (outcome,) = Trial(7).outcomes()
    assert outcome.verdict == ("passed" if outcome.truth <= 1 else "failed")
    wrong = outcome._replace(truth=1 / outcome.truth)
    assert summary([wrong])["false passes"] + summary([wrong])["false failures"] == 1
    assert [summary([each])["outside their errors"] for each in (outcome, wrong)] == [0, 1]


def test_the_truth_shares_no_code_with_fdctrl():
    for name in "cases", "truth":
        source = (ROOT / "verification" / "audit" / f"{name}.py").read_text("utf-8")
        assert not re.search(r"(import|from) (fdctrl|firedrake|ufl)", source)


def test_the_truth_agrees_with_formulas():
    decay = np.exp(-0.1 * np.pi**2)
    turning = truth.Plant(replace(SINE, rotation=500.0, measure="within"), 8)
    assert truth.final_figure(turning, IDLE, 1) == pytest.approx(decay, rel=1e-8)
    wall = truth.Plant(replace(SINE, left="value", diffusivity=lambda m, x: 10.0), 8)
    _, states, amplitudes = wall.run(truth.Signal(lambda t: np.ones(1), ()), 1)
    assert wall.norm(states[-1], amplitudes[-1]) == pytest.approx(3**-0.5, rel=1e-8)
    uniform = replace(SINE, left="periodic", initial=lambda m, x: 1.0, cubic=4.0, measure="within")
    assert truth.final_figure(truth.Plant(uniform, 8), IDLE, 1) == pytest.approx(1 / 3, rel=1e-6)
