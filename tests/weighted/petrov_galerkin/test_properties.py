"""Properties that must hold for any data, tested on seeded random problems."""

import os
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list
from helpers import ROOT, rod, solve
from scipy.spatial import Delaunay

import fdctrl

SEEDS = pytest.mark.parametrize("seed", range(3))


class Random:
    """A mesh of the unit square with no symmetry, and data on it."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.points = np.reshape(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), (2, -1)).T
        free = ~np.isin(self.points.round(9), (0, 0.6, 1))
        self.points += free * random.uniform(-0.04, 0.04, free.shape)
        self.cells = Delaunay(self.points).simplices
        self.diffusivity = random.uniform(0.2, 0.6)
        self.potential = random.uniform(-3, 3)
        self.modes = random.standard_normal(3)

    def problem(self, modes=None, shift=(0, 0), scale=1.0, order=None):
        order = np.arange(len(self.points)) if order is None else order
        cells = np.argsort(order)[self.cells][:: 1 if order[0] == 0 else -1]
        plex = plex_from_cell_list(2, cells, scale * self.points[order] + shift, fd.COMM_WORLD)
        mesh = fd.Mesh(plex)
        x, y = (fd.SpatialCoordinate(mesh) - fd.Constant(shift)) / fd.Constant(scale)
        a, b, c = fd.Constant(self.modes if modes is None else modes)
        return rod(
            mesh=mesh,
            equation=fdctrl.Heat(scale**2 * self.diffusivity, self.potential),
            initial=a + b * x * y + c * x**2,
            region=x < 0.6,
        )


def probe(solution, shift=(0, 0), scale=1.0):
    points = scale * np.array([[0.13, 0.31], [0.47, 0.83]]) + shift
    evaluator = fd.PointEvaluator(solution.problem.mesh, points)
    return np.array([evaluator.evaluate(solution.control(t)) for t in (0.05, 0.4)])


@SEEDS
@pytest.mark.slow
def test_the_control_is_linear_in_the_initial_state(seed):
    case = Random(seed)
    other = case.random.standard_normal(3)
    factor = case.random.uniform(-5, 5)
    modes = case.modes, other, case.modes + factor * other
    first, second, both = (probe(solve(case.problem(m))) for m in modes)
    assert both == pytest.approx(first + factor * second, rel=1e-7)


@SEEDS
@pytest.mark.slow
def test_shifting_and_renumbering_the_mesh_change_nothing(seed):
    case = Random(seed)
    shift = case.random.uniform(-50, 50, 2)
    order = case.random.permutation(len(case.points))
    plain = solve(case.problem())
    moved = solve(case.problem(shift=shift, order=order))
    assert moved.cost == pytest.approx(plain.cost, rel=1e-7)
    assert probe(moved, shift) == pytest.approx(probe(plain), rel=1e-6)


@SEEDS
@pytest.mark.slow
def test_space_scales_with_the_root_of_the_diffusivity(seed):
    case = Random(seed)
    scale = 10 ** case.random.uniform(-3, 3)
    plain = solve(case.problem())
    scaled = solve(case.problem(scale=scale))
    assert scaled.cost == pytest.approx(scale**2 * plain.cost, rel=1e-7)
    assert probe(scaled, scale=scale) == pytest.approx(probe(plain), rel=1e-6)


@SEEDS
def test_the_cost_equals_its_dual_value(seed):
    """The dual value is ½ ∫ y0 p(0), where p(0) = T^{3/2} exp(χ/T) p̂(0)."""
    case = Random(seed)
    chi = case.random.uniform(0.5, 4)
    solution = solve(case.problem(), weights=fdctrl.UniformWeights(chi))
    adjoint = solution.scaled_adjoint
    x, y, _ = fd.SpatialCoordinate(adjoint.function_space().mesh())
    a, b, c = fd.Constant(case.modes)
    dual = np.exp(chi) / 2 * fd.assemble((a + b * x * y + c * x**2) * adjoint * fd.ds_b)
    assert solution.cost == pytest.approx(dual, rel=1e-8)


# Garbage is collected after every solve. Otherwise the resident size would be set by how many dead
# solvers happened to pile up between two of Python's own collections, and not by what stays alive.
FIFTY_SOLVES = """
import gc, os, fdctrl, helpers
gc.freeze()  # Skipping the libraries' objects makes each collection quick.
for n in range(50):
    assert helpers.solve(helpers.rod(30, equation=fdctrl.Heat(0.1 + n / 1000))).control_norm > 0
    gc.collect()
    if n in (9, 49):
        print(int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6)
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="needs Linux")
@pytest.mark.slow
def test_fifty_solves_leave_memory_flat():
    """A live solver holds about 15 MB. A new process has no freed memory that could hide a leak."""
    tests = ROOT / "tests"
    environment = os.environ | {"PYTHONPATH": f"{tests}{os.pathsep}{tests.parent}"}
    output = subprocess.check_output([sys.executable, "-c", FIFTY_SOLVES], env=environment)
    after_ten, after_fifty = map(float, output.split())
    assert after_fifty - after_ten < 20
