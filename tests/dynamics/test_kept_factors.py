"""Newton's method must reuse the Jacobians of an oscillation, and still find the same run."""

import firedrake as fd
import pytest

import fdctrl
from fdctrl.dynamics.stepping import kept_factors, newton
from fdctrl.dynamics.stepping.kept_factors import KeptFactors


@pytest.mark.two_ranks
def test_a_run_that_oscillates_returns_to_its_earlier_factors(monkeypatch):
    # A factorisation is to cost as much as on a large mesh.
    monkeypatch.setattr(newton, "_corrections_per_factorisation", lambda *_: 20)
    mesh = fd.UnitIntervalMesh(40)
    (x,) = fd.SpatialCoordinate(mesh)
    time = fd.Constant(0.0)
    problem = fdctrl.ControlProblem(
        fdctrl.SemilinearHeat(lambda y: y**3, diffusivity=0.1),
        mesh,
        initial=fd.sin(fd.pi * x),
        source=30 * (1 + fd.sin(2 * fd.pi * time)),
        time=time,
        region=x < 0.5,
        final_time=25.0,
    )
    factorised = KeptFactors._factorised
    counts = []

    def counted(*arguments):
        counts[-1] += 1
        return factorised(*arguments)

    monkeypatch.setattr(KeptFactors, "_factorised", counted)
    finals = []
    for most in 1, 4:
        monkeypatch.setattr(kept_factors, "_MOST_KEPT", most)
        counts.append(0)
        finals.append(fdctrl.simulate(problem, steps=100).final)
    assert fd.errornorm(*finals) < 1e-7 * fd.norm(finals[0])
    assert counts[1] < counts[0] / 2
