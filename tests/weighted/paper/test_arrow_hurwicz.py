"""The paper's Arrow–Hurwicz iteration, and its preconditioned version."""

import firedrake as fd
import numpy as np
import pytest
from helpers import cavity, rod, solve

import fdctrl
from fdctrl.numerics.algebra.distributed import own_rows

PRECONDITIONED = "preconditioned-arrow-hurwicz"


def test_the_plain_iteration_is_the_papers():
    r = 0.5
    s = 0.3
    steps = 20
    parameters = {"preset": "arrow-hurwicz", "r": r, "s": s, "ksp_max_it": steps}
    solver = fdctrl.ControlSolver(rod(5), formulation="rescaled", solver_parameters=parameters)
    with pytest.warns(UserWarning, match="has not converged"):
        history = solver.solve().arrow_hurwicz

    system = solver._solver.system
    sizes = system.sizes.array
    is_lambda = system.is_multiplier
    matrix = own_rows(system.matrix).toarray() / np.outer(sizes, sizes)
    A = matrix[~is_lambda][:, ~is_lambda]
    B = matrix[is_lambda][:, ~is_lambda]
    load = (system.load.array / sizes)[~is_lambda]
    x = np.zeros(len(A))
    lam = np.zeros(len(B))
    for _ in range(steps):
        x -= r * (A @ x - load + B.T @ lam)
        lam += r * s * B @ x
    unknown = system.unknown.array * sizes
    assert np.allclose(unknown[~is_lambda], x)
    assert np.allclose(unknown[is_lambda], lam)
    residual = np.linalg.norm([*(A @ x - load + B.T @ lam), *(B @ x)]) / np.linalg.norm(load)
    assert history.residuals[-1] == pytest.approx(residual)
    assert len(history.field_changes) == len(history.multiplier_changes) == steps


@pytest.mark.two_ranks
def test_small_steps_are_no_small_residual():
    """While the residual still equals the load, x grows like n, and λ like n (n + 1)/2."""
    with pytest.warns(UserWarning, match="after 50 steps"):
        solution = solve(rod(), formulation="mixed-c0", solver_parameters="arrow-hurwicz")
    history = solution.arrow_hurwicz
    assert history.field_changes[-1] == pytest.approx(1 / 50, rel=1e-2)
    assert history.multiplier_changes[-1] == pytest.approx(2 / 51, rel=1e-2)
    assert history.residuals[-1] > 0.9
    assert fdctrl.verify(solution, steps=100).verdict == "failed"


@pytest.mark.parametrize(
    "build, formulation",
    [
        pytest.param(rod, "rescaled", marks=pytest.mark.two_ranks),
        (rod, "mixed-c0"),
        (rod, "mixed-c1"),
        (cavity, "mixed-c0"),
    ],
)
@pytest.mark.slow
def test_the_preconditioned_iteration_converges(build, formulation):
    direct, iterated = (
        solve(build(), formulation=formulation, solver_parameters=name)
        for name in ("direct", PRECONDITIONED)
    )
    assert direct.arrow_hurwicz is None
    assert iterated.arrow_hurwicz.residuals[-1] <= 1e-8
    assert iterated.cost == pytest.approx(direct.cost, rel=1e-6)
    assert iterated.control_norm == pytest.approx(direct.control_norm, rel=1e-5)


@pytest.mark.parametrize(
    "parameters",
    [{"preset": "arrow-hurwicz", "r": 1e4}, {"preset": PRECONDITIONED, "s": 0.1, "ksp_max_it": 3}],
)
def test_failure_is_an_error_that_has_the_history(parameters):
    with pytest.raises(fd.ConvergenceError, match="r and s|r or s") as error:
        solve(rod(), formulation="rescaled", solver_parameters=parameters)
    assert error.value.history.residuals[-1] > 1e-8


def test_r_and_s_must_be_positive():
    with pytest.raises(ValueError, match="s must be positive"):
        solve(rod(), formulation="rescaled", solver_parameters={"preset": "arrow-hurwicz", "s": 0})
