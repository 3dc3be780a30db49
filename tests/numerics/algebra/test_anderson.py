"""Anderson acceleration."""

import firedrake as fd
import numpy as np
import pytest

from fdctrl.numerics.algebra.anderson import Anderson


@pytest.mark.two_ranks
def test_like_gmres_it_takes_one_step_for_each_eigenvalue():
    """The plain iteration diverges here, as one eigenvalue exceeds 2."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 2)
    mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat
    eigenvalues = np.resize([0.3, 1.0, 2.5], mass.getLocalSize()[0])
    anderson = Anderson(mass)
    for load in 1.0, 1e-9:
        anderson.restart()
        x = np.zeros_like(eigenvalues)
        for _ in range(4):
            x = anderson.next_iterate(x, load - eigenvalues * x)
        assert x == pytest.approx(load / eigenvalues, rel=1e-8, abs=0)
