"""The sum of Kronecker products equals the matrix that Firedrake assembles on the extruded mesh."""

import firedrake as fd
import numpy as np
import pytest
from helpers import cavity, rod

import fdctrl

CARLEMAN = fdctrl.CarlemanWeights(K1=0.4)


def changing():
    t = fd.Constant(0.0)
    equation = fdctrl.Heat(0.1 + 0.05 * fd.sin(8 * t), t)
    return rod(equation=equation, region=fdctrl.Ball(0.25 + 0.5 * t, 0.2), time=t)


CASES = {
    "uniform": (rod, {}),
    "cubics": (rod, {"degree": 3, "time_degree": 3}),
    "changing": (changing, {"weights": CARLEMAN}),
    "stokes": (lambda: cavity(3), {"weights": CARLEMAN}),
    "frozen": (lambda: cavity(3, equation=fdctrl.NavierStokes(0.05)), {}),
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_it_is_the_matrix_of_the_form(case):
    problem, options = CASES[case]
    solver = fdctrl.ControlSolver(problem(), layers=7, solver_parameters="direct", **options)
    system = solver._solver.system
    random = np.random.default_rng(0)
    with system.unknown.dat.vec_wo as unknown:
        unknown.array_w[:] = random.normal(size=unknown.local_size)
    reference = fd.assemble(system.form, bcs=system.bcs, mat_type="aij").petscmat
    x, expected = reference.createVecs()
    x.array_w[:] = random.normal(size=x.local_size)
    reference.mult(x, expected)

    terms = system.kronecker_matrix().kronecker
    found = expected.duplicate()
    for matrix in (system.layout.stored(terms), system.layout.unstored(terms)):
        matrix.mult(x, found)
        assert found.array_r == pytest.approx(expected.array_r, rel=1e-9, abs=1e-14)
