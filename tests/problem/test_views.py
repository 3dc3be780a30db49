"""Every view of a `Function` gives the result of the formula that it holds, wherever data go."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, rod, solve

import fdctrl

pytestmark = pytest.mark.two_ranks

MESH = fd.UnitIntervalMesh(20)
(X,) = fd.SpatialCoordinate(MESH)
FORMULA = 0.1 + X * (1 - X)
SCALARS = fd.FunctionSpace(MESH, "CG", 2)
REALS = fd.FunctionSpace(MESH, "R", 0)
VECTORS = fd.VectorFunctionSpace(MESH, "CG", 2, dim=3)


def sevens(space):
    function = fd.Function(space)
    for part in function.subfunctions:
        part.dat.data[:] = 7.0
    return function


def tensor(**options):
    return sevens(fd.TensorFunctionSpace(MESH, "CG", 2, shape=(2, 2), **options))


def twice(view):
    return view, view


def by_split():
    mixed = sevens(VECTORS * SCALARS * REALS)
    return fd.split(mixed)[1], mixed.sub(1)


# Each gives the view, and a Function through which its values are set.
VIEWS = {
    "vector": lambda: twice(sevens(VECTORS).sub(1)),
    "vector of one": lambda: twice(sevens(fd.VectorFunctionSpace(MESH, "CG", 2)).sub(0)),
    "tensor": lambda: twice(tensor().sub(2)),
    "symmetric tensor": lambda: twice(tensor(symmetry=True).sub(2)),
    "mixed": lambda: twice(sevens(VECTORS * SCALARS).sub(1)),
    "vector in mixed": lambda: twice(sevens(SCALARS * VECTORS).sub(1).sub(2)),
    "space of a component": lambda: twice(fd.Function(VECTORS.sub(1))),
    "split": by_split,
}


def filled(name):
    view, handle = VIEWS[name]()
    handle.dat.data[:] = fd.Function(SCALARS).interpolate(FORMULA).dat.data_ro
    return view, handle


class Lossy(fdctrl.Equation):
    def __init__(self, rate):
        self.rate = rate

    def operator(self, y, w):
        return (0.1 * y.dx(0) * w.dx(0) + self.rate * y * w) * fd.dx + self.rate * y * w * fd.ds(2)


def final_norm(problem, control=None):
    return fd.norm(fdctrl.simulate(problem, control, steps=4).final)


def series(data):
    return fdctrl.TimeSeries([0, 1], [data, data]) if data is not FORMULA else data


def measured(state):
    law = fdctrl.load(ROOT / "tests" / "data" / "format_2_law.h5")
    mesh = law.problem.mesh
    (x,) = fd.SpatialCoordinate(mesh)
    pair = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2, dim=2))
    return law.amplitudes(0.13, state(pair.interpolate(fd.as_vector([7, 1 + x]))))


PLACES = {
    "initial": lambda v: final_norm(rod(mesh=MESH, initial=v)),
    "coefficient": lambda v: final_norm(rod(mesh=MESH, equation=fdctrl.Heat(v))),
    "operator": lambda v: final_norm(rod(mesh=MESH, equation=Lossy(v))),
    "series": lambda v: final_norm(rod(mesh=MESH, equation=fdctrl.Heat(series(v)))),
    "lazy": lambda v: final_norm(rod(mesh=MESH, initial=fd.interpolate(v, SCALARS))),
    "control": lambda v: final_norm(rod(mesh=MESH), lambda t: v),
    "region": lambda v: final_norm(rod(mesh=MESH, region=v > 0.25), lambda t: 1.0),
    "shape": lambda v: final_norm(rod(mesh=MESH, region=fdctrl.Actuators(v)), lambda t: 1.0),
    "source": lambda v: fd.norm(rod(mesh=MESH, source=v, target=fdctrl.SteadyState()).target_at(0)),
}


@pytest.mark.parametrize("name", VIEWS)
def test_each_view_is_read_and_follows_an_assignment(name):
    view, handle = filled(name)
    problem = rod(mesh=MESH, initial=view, dirichlet=())
    snapshots = fdctrl.TimeSeries([0, 1], [view, view])
    assert fd.errornorm(FORMULA, snapshots) < 1e-12
    handle.dat.data[:] *= 2
    assert fd.errornorm(2 * FORMULA, fdctrl.simulate(problem, steps=1).state(0)) < 1e-9


@pytest.mark.parametrize(
    "place", [p if p == "operator" else pytest.param(p, marks=pytest.mark.slow) for p in PLACES]
)
def test_each_place_takes_a_view(place):
    expected = PLACES[place](FORMULA)
    for name in "vector in mixed", "split":
        assert PLACES[place](filled(name)[0]) == pytest.approx(expected, rel=1e-8)


def test_a_law_measures_a_view():
    assert measured(lambda pair: pair.sub(1)) == pytest.approx([-626.459611, -38.1201641], rel=1e-6)


@pytest.mark.slow
def test_views_are_replayed_and_saved(shared_path):
    def result(diffusivity, initial):
        solve(rod(mesh=MESH, equation=fdctrl.Heat(diffusivity), initial=initial)).save(path)
        loaded = fdctrl.load(path)
        return loaded.cost, fdctrl.verify(loaded, steps=20).uncontrolled

    path = shared_path / "views.h5"
    expected = result(FORMULA, FORMULA)
    for names in ("symmetric tensor", "split"), ("mixed", "vector in mixed"):
        assert result(*(filled(name)[0] for name in names)) == pytest.approx(expected, rel=1e-6)


def test_the_parts_of_a_series_are_series():
    mixed = sevens(VECTORS * SCALARS)
    t = fd.Constant(0.0)

    def snapshots():
        for value in 1.0, 3.0:
            mixed.sub(1).assign(value)
            mixed.sub(0).sub(2).assign(-value)
            yield mixed

    whole = fdctrl.TimeSeries([0, 1], snapshots())
    for part, sign in (whole.sub(1).subfunctions[0].copy(), 1), (whole.sub(0).sub(2), -1):
        problem = rod(
            mesh=MESH, equation=fdctrl.Heat(0.1), target=part, source=2 * sign, dirichlet=(), time=t
        )
        assert fd.assemble(problem.target_at(0.75) * fd.dx) == pytest.approx(2.5 * sign)


CHANGES = {
    "assign": lambda s, f: s.assign(f),
    "interpolate": lambda s, f: s.interpolate(f),
    "project": lambda s, f: s.project(f),
    "zero": lambda s, f: s.zero(),
    "+=": lambda s, f: s.__iadd__(f),
    "-=": lambda s, f: s.__isub__(f),
    "*=": lambda s, f: s.__imul__(3),
    "/=": lambda s, f: s.__itruediv__(3),
    "part": lambda s, f: s.sub(0).assign(f),
    "subfunction": lambda s, f: s.subfunctions[0].assign(f),
    "array": lambda s, f: s.dat.data.fill(3.0),
    "assemble": lambda s, f: fd.assemble(fd.interpolate(f, SCALARS), tensor=s),
    "condition": lambda s, f: fd.DirichletBC(SCALARS, 0, 1).apply(s),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_series_is_never_changed_in_place(change):
    potential = fdctrl.TimeSeries([0, 1], [fd.Function(SCALARS).assign(k) for k in (1, 2)])
    problem = rod(mesh=MESH, equation=fdctrl.Heat(0.1, potential))
    with pytest.raises((TypeError, ValueError), match="changed in place.*3 . series"):
        CHANGES[change](potential, sevens(SCALARS))
        fdctrl.simulate(problem, steps=1)


def test_a_series_of_numbers_in_the_real_space(shared_path):
    """The potential has the integral 1.5, and the insulated rod stays uniform."""
    values = [fd.Function(REALS, val=value) for value in (0.0, 2.0, 2.0)]
    potential = fdctrl.TimeSeries([0, 0.5, 1], values)
    problem = rod(mesh=MESH, equation=fdctrl.Heat(0.1, potential), initial=1, dirichlet=())
    solution = solve(problem)
    solution.save(shared_path / "real.h5")
    for result in solution, fdctrl.load(shared_path / "real.h5"):
        report = fdctrl.verify(result, steps=200)
        assert report.passed and report.uncontrolled == pytest.approx(math.exp(-1.5), rel=1e-3)


@pytest.mark.slow
def test_a_system_takes_a_whole_mixed_function():
    class Pair(fdctrl.Equation):
        components = 2

        def operator(self, y, w):
            return fd.inner(fd.grad(y), fd.grad(w))

    mixed = sevens(fd.FunctionSpace(MESH, "DG", 1) * REALS)
    mixed.sub(0).interpolate(X)
    for initial in mixed, fd.split(mixed), fdctrl.TimeSeries([0, 1], [mixed, mixed]):
        problem = rod(mesh=MESH, equation=Pair(), initial=initial, dirichlet=())
        final = fdctrl.simulate(problem, steps=4, refine=1).final
        assert np.allclose([fd.assemble(part * fd.dx) for part in final], [0.5, 7])
