"""The choice of least H₂ norm, against SciPy's Riccati solver on matrices from Firedrake alone."""

import re
from functools import cache
from itertools import combinations, product

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
import scipy.linalg
from helpers import cavity, heated_rod, rod
from matplotlib import pyplot

import fdctrl
from fdctrl.analysis.placement import feedback
from verification.cases import placement
from verification.cases.feedback import bump

CENTRES = 0.15, 0.3, 0.45, 0.6, 0.8
POINTS = 0.1, 0.35, 0.5, 0.65, 0.9
WEIGHTS = {"noise": 0.2, "effort": 0.01}


class DenseLoops:
    """The best loops of  M y′ + K y = B a + white noise,  with zero wall values, on one rank."""

    def __init__(self, mesh, form, shapes, points, noise, effort):
        space = fd.FunctionSpace(mesh, "CG", 2)
        u = fd.TrialFunction(space)
        w = fd.TestFunction(space)
        free = np.setdiff1d(range(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
        M, K = (fd.assemble(f * fd.dx).petscmat[:, :][free][:, free] for f in (u * w, form(u, w)))
        B = [fd.assemble(shape * w * fd.dx(degree=10)).dat.data_ro[free] for shape in shapes]
        cloud = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, points, reorder=False), "DG", 0)
        C = fd.assemble(fd.interpolate(u, cloud)).petscmat[:, :][:, free]
        root = np.linalg.inv(np.linalg.cholesky(M))
        self.A = -root @ K @ root.T
        self.B = root @ np.transpose(B) / np.sqrt(effort)
        self.C = C @ root.T / noise
        self.gain = cache(self._gain)

    def _gain(self, subset):
        B = self.B[:, subset]
        return B.T @ scipy.linalg.solve_continuous_are(
            self.A, B, np.eye(len(B)), np.eye(len(subset))
        )

    def norm(self, actuators, probes, lags=None):
        """Return the H₂ norm from the Lyapunov equation of the state and its estimate's error."""
        n = len(self.A)
        A = self.A
        C = self.C[list(probes)]
        if lags is not None:
            rates = np.diag(1 / np.take(lags, probes))
            A = np.block([[A, np.zeros((n, len(C)))], [rates @ C, -rates]])
            C = np.eye(len(C), len(A), n)
        state = np.eye(n, len(A))
        L = scipy.linalg.solve_continuous_are(A.T, C.T, state.T @ state, np.eye(len(C))) @ C.T
        K = self.gain(actuators)
        BK = self.B[:, actuators] @ K
        loop = np.block([[self.A - BK, BK @ state], [0 * state.T, A - L @ C]])
        inputs = np.block([[np.eye(n), np.zeros((n, len(C)))], [state.T, -L]])
        outputs = np.block([[np.eye(n), 0 * state], [K, -K @ state]])
        covariance = scipy.linalg.solve_continuous_lyapunov(loop, -inputs @ inputs.T)
        return np.sqrt(np.trace(outputs @ covariance @ outputs.T))


@cache
def dense_rod():
    mesh = fd.UnitIntervalMesh(20, comm=fd.COMM_SELF)

    def form(u, w):
        return 0.1 * u.dx(0) * w.dx(0) - 5 * u * w

    shapes = heated_rod(mesh, heaters=CENTRES).region.shapes
    return DenseLoops(mesh, form, shapes, [[x] for x in POINTS], **WEIGHTS)


def unstable_rod(heaters=CENTRES):
    """Two modes of this rod grow. The second is zero at the probe in the middle."""
    return heated_rod(potential=-5.0, heaters=heaters)


@pytest.mark.slow
@pytest.mark.parametrize(
    "lags", [None, pytest.param((0.01, 1, 0.1, 0.3, 0.02), marks=pytest.mark.two_ranks)]
)
def test_the_choice_is_that_of_trying_every_subset(lags, monkeypatch):
    pairs = product(combinations(range(5), 2), repeat=2)
    norms = {pair: dense_rod().norm(*pair, lags) for pair in pairs}
    best = min(norms, key=norms.get)
    among = [fdctrl.Probe(x, lag=lag) for x, lag in zip(POINTS, lags or [0] * 5, strict=True)]
    for claim in "All subsets were tried", "local optimum":
        found = fdctrl.find_placement(unstable_rod(), actuators=2, probes=2, among=among, **WEIGHTS)
        assert (tuple(found.actuator_indices), tuple(found.probe_indices)) == best
        assert found.score == pytest.approx(norms[best], rel=1e-4) and claim in str(found)
        assert found.probes == [among[k] for k in best[1]]
        assert len(found.problem.region.shapes) == 2
        monkeypatch.setattr(feedback, "_MOST_EQUATIONS", 0)


def test_a_count_that_is_left_out_keeps_all():
    among = [fdctrl.Probe(x) for x in POINTS]
    everything = tuple(range(5))
    probes = fdctrl.find_placement(unstable_rod(), probes=1, among=among, **WEIGHTS)
    norms = {k: dense_rod().norm(everything, (k,)) for k in (0, 1, 3, 4)}
    assert probes.actuator_indices == list(everything)
    assert probes.score == pytest.approx(min(norms.values()), rel=1e-4)
    actuators = fdctrl.find_placement(unstable_rod(), actuators=1, among=among, **WEIGHTS)
    norms = {k: dense_rod().norm((k,), everything) for k in everything}
    assert actuators.actuator_indices == [min(norms, key=norms.get)] and actuators.probes == among
    informed = fdctrl.find_placement(unstable_rod(), actuators=1, effort=WEIGHTS["effort"])
    assert informed.score < actuators.score


def test_a_delay_costs_what_the_prediction_over_it_does():
    """With a delay d the error's covariance is  e^{Ad} Y e^{Aᵀd}  plus the noise since then."""
    dense = dense_rod()
    C = dense.C[[1, 3]]
    identity = np.eye(len(dense.A))
    Y = scipy.linalg.solve_continuous_are(dense.A.T, C.T, identity, np.eye(2))
    X = scipy.linalg.solve_continuous_are(dense.A, dense.B, identity, np.eye(5))
    step = scipy.linalg.expm(0.1 * dense.A)
    since = scipy.linalg.solve_continuous_lyapunov(dense.A, step @ step.T - identity)
    gain = dense.B.T @ X
    expected = np.sqrt(np.trace(X) + np.trace(gain @ (step @ Y @ step.T + since) @ gain.T))
    among = [fdctrl.Probe(POINTS[k], delay=0.1) for k in (1, 3)]
    found = fdctrl.find_placement(unstable_rod(), probes=2, among=among, **WEIGHTS)
    assert found.score == pytest.approx(expected, rel=1e-3)
    assert found.score > 1.2 * dense.norm(tuple(range(5)), (1, 3))


@pytest.mark.slow
@pytest.mark.two_ranks
def test_a_small_model_of_a_stream_in_a_square_has_the_norm_of_the_whole():
    centres = (0.2, 0.3), (0.5, 0.55), (0.8, 0.7)
    points = (0.25, 0.6), (0.55, 0.45), (0.85, 0.3)

    def form(u, w):
        return 0.05 * fd.inner(fd.grad(u), fd.grad(w)) + (0.5 * u.dx(0) - 2 * u) * w

    class Stream(fdctrl.Equation):
        operator = staticmethod(form)

    meshes = [fd.UnitSquareMesh(7, 7, comm=comm) for comm in (fd.COMM_SELF, fd.COMM_WORLD)]
    own, shapes = ([bump(mesh, centre, 0.2) for centre in centres] for mesh in meshes)
    dense = DenseLoops(meshes[0], form, own, points, **WEIGHTS)
    norms = {(i, j): dense.norm((i,), (j,)) for i, j in np.ndindex(3, 3)}
    problem = rod(mesh=meshes[1], equation=Stream(), region=fdctrl.Actuators(*shapes))
    among = list(map(fdctrl.Probe, points))
    found = fdctrl.find_placement(problem, actuators=1, probes=1, among=among, **WEIGHTS)
    assert (*found.actuator_indices, *found.probe_indices) == min(norms, key=norms.get)
    assert found.score == pytest.approx(min(norms.values()), rel=1e-2)
    assert int(re.search(r"order (\d+)", str(found))[1]) < len(dense.A)


def test_the_defaults_do_not_depend_on_the_units():
    def found(length, time, capacity, power):
        class Rod(fdctrl.Equation):
            def mass(self, y, w):
                return fd.Constant(capacity) * y * w

            def operator(self, y, w):
                conduction = fd.Constant(0.1 * length**2) * y.dx(0) * w.dx(0)
                return fd.Constant(capacity / time) * (conduction - 2 * y * w)

        balls = [fdctrl.Ball(length * centre, length * 0.07) for centre in CENTRES]
        mesh = fd.IntervalMesh(20, length)
        data = {"initial": 0, "region": fdctrl.Actuators(*balls), "final_time": time}
        problem = fdctrl.ControlProblem(Rod(), mesh, **data)
        among = [
            fdctrl.Probe(weight=power, where=fdctrl.Ball(length * x, length / 10)) for x in POINTS
        ]
        return fdctrl.find_placement(problem, actuators=2, probes=2, among=among)

    plain = found(1.0, 1.0, 1.0, 1.0)
    scaled = found(1e-3, 1e4, 4e6, 1e9)
    assert scaled.actuator_indices == plain.actuator_indices
    assert scaled.score == pytest.approx(plain.score * np.sqrt(1e4), rel=1e-6)


@pytest.mark.slow
def test_the_ginzburg_landau_equation_has_its_reference_places():
    problem, among = placement.ginzburg_landau()
    options = {"among": among} | placement.GINZBURG_LANDAU_WEIGHTS
    found = fdctrl.find_placement(problem, actuators=1, probes=1, **options)
    places = placement.GINZBURG_LANDAU_PLACES[found.actuator_indices + found.probe_indices]
    assert places.tolist() == [-1.5, 1.0]
    assert 7 * found.score == pytest.approx(149.5, rel=0.02)


@pytest.mark.slow
def test_a_flow_is_read_best_in_the_component_that_its_slowest_vortex_has():
    among = [fdctrl.Probe((0.5, 0.25), component) for component in (1, 0)]
    assert fdctrl.find_placement(cavity(), probes=1, among=among).probe_indices == [1]
    with pytest.raises(ValueError, match="reads the pressure"):
        fdctrl.find_placement(cavity(), probes=1, among=[fdctrl.Probe((0.5, 0.5), "pressure")])


@pytest.mark.slow
def test_a_nonlinear_equation_is_linearised_about_its_target():
    among = [fdctrl.Probe(x) for x in POINTS]
    cubic = fdctrl.SemilinearHeat(lambda y: 2.5 * (y**3 - 3 * y**2 + 2 * y) - 2.5 * (y - 1), 0.1)
    problems = heated_rod(equation=cubic, heaters=CENTRES, target=1), unstable_rod()
    found, expected = (fdctrl.find_placement(p, actuators=2, among=among) for p in problems)
    assert found.score == pytest.approx(expected.score)


@pytest.mark.two_ranks
def test_a_mode_that_every_candidate_misses_is_named():
    with pytest.raises(fdctrl.ToleranceError, match="probes cannot see") as error:
        fdctrl.find_placement(unstable_rod(), probes=1, among=fdctrl.Probe(0.5))
    assert error.value.cause == "sensing"
    with pytest.raises(fdctrl.ToleranceError, match="actuators cannot reach"):
        fdctrl.find_placement(unstable_rod([0.5]), actuators=1)


@pytest.mark.two_ranks
def test_bad_input_is_refused():
    problem = unstable_rod()
    among = [fdctrl.Probe(x) for x in POINTS]
    t = fd.Constant(0.0)
    changing = heated_rod(potential=t, time=t)
    held = heated_rod(target=fdctrl.SteadyState(control=(1, 0)))
    for kind, message, given, options in [
        (TypeError, "ControlProblem", None, {"actuators": 1}),
        (TypeError, "needs a number", problem, {"among": among}),
        (TypeError, "find_region", rod(), {"actuators": 1}),
        (TypeError, "must be an integer", problem, {"probes": among}),
        (TypeError, "Probes are needed", problem, {"probes": 1, "among": POINTS}),
        (ValueError, "at least 1", problem, {"actuators": 0}),
        (ValueError, "6 actuators cannot be chosen from 5", problem, {"actuators": 6}),
        (ValueError, "chosen from 0.*among", problem, {"probes": 1}),
        (ValueError, "outside the mesh", problem, {"probes": 1, "among": [fdctrl.Probe(2.0)]}),
        (ValueError, "noise must be positive", problem, {"probes": 1, "among": among, "noise": 0}),
        (ValueError, "each of the 5 actuators", problem, {"actuators": 1, "effort": (1, 2)}),
        (ValueError, "coefficients depend on time", changing, {"actuators": 1}),
        (ValueError, "Pass a SetPoint", held, {"actuators": 1}),
    ]:
        with pytest.raises(kind, match=message):
            fdctrl.find_placement(given, **options)


@pytest.mark.parametrize(
    "dimension", [1, pytest.param(3, marks=[pytest.mark.slow, pytest.mark.two_ranks])]
)
def test_the_picture_has_each_candidate_and_the_falling_score(dimension):
    mesh = fd.UnitIntervalMesh(20) if dimension == 1 else fd.UnitCubeMesh(2, 2, 2)
    among = [fdctrl.Probe([x] + [0.4] * (dimension - 1)) for x in POINTS]
    problem = rod(mesh=mesh, region=fdctrl.Box(*[(0, 1)] * dimension))
    found = fdctrl.find_placement(problem, probes=3, among=among)
    places, curve = found.plot()
    dots = places.collections[-2]
    assert sorted(dots.get_offsets()[:, 0]) == pytest.approx(POINTS)
    assert dots.get_array().min() == pytest.approx(found.score)
    scores = curve.lines[0].get_ydata()
    assert (np.diff(scores) < 0).all() and scores[-1] == found.score
    places.figure.canvas.draw()
    pyplot.close(places.figure)


def test_the_score_has_no_derivative():
    mesh = fd.UnitIntervalMesh(20)
    diffusivity = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.1)
    with pyadjoint.set_working_tape(), pyadjoint.stop_annotating():
        pyadjoint.continue_annotation()
        problem = heated_rod(mesh, heaters=CENTRES, diffusivity=diffusivity)
        score = fdctrl.find_placement(problem, actuators=1).score
        with pytest.raises(NotImplementedError, match="find_placement"):
            pyadjoint.ReducedFunctional(score, pyadjoint.Control(diffusivity)).derivative()
