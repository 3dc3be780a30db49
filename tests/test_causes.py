"""Every message of a failed search: an input that produces it, its cause, and its remedy.

Each test changes the input as the message advises, and then requires a control that passes.
Where a search would take minutes to reach one of its limits, the test lowers that limit, both for
the failure and for the remedy.
"""

import pickle
import re
from pathlib import Path
from typing import get_args

import firedrake as fd
import pytest
from firedrake import pi, sin
from helpers import PROBES, heated_rod, idle, rod, solve

import fdctrl
from fdctrl import (
    Actuators,
    Boundary,
    Box,
    Heat,
    Probe,
    ToleranceError,
    find_control,
    find_controller,
    find_feedback,
    minimum_norm_control,
)
from fdctrl.bounded import gauss_newton
from fdctrl.bounded.search import BoundedSearch
from fdctrl.dynamics import memory
from fdctrl.numerics.support.errors import Cause
from fdctrl.weighted.petrov_galerkin.subspace.projected import ProjectedSystem
from fdctrl.weighted.search import discretisation
from fdctrl.weighted.search.weighted_search import WeightedSearch
from fdctrl.weighted.solver_base.diagnostics import IllConditioned
from verification.cases.feedback import bump

slow = pytest.mark.slow
EVERYWHERE = Box((0, 1))


def lamp(cells=10, **changes):
    """A rod that is heated or cooled through its left end."""
    data = {
        "equation": Heat(0.1),
        "initial": 1,
        "region": Actuators(1, on=Boundary(1, flux=True)),
        "final_time": 4,
    }
    return rod(cells, **data | changes)


def cubic(coefficient):
    """y_t − 0.1 Δy + c y³ = v. If c is negative, a large state blows up."""
    return fdctrl.SemilinearHeat(lambda y: fd.Constant(coefficient) * y**3, diffusivity=0.1)


def refusal(cause, message, search, *arguments, **options):
    """Require the search to fail with this cause and message, and return the error."""
    with pytest.raises(ToleranceError, match=re.compile(message, re.DOTALL)) as caught:
        search(*arguments, **options)
    assert caught.value.cause == cause
    return caught.value


def passes(search, *arguments, **options):
    return search(*arguments, **options).report.passed


def passes_narrowly(search, *arguments, **options):
    """Whether a controller passes. It must be tied to its start, or have a thin margin."""
    with pytest.warns(UserWarning, match="tied to its start|disk margin is only"):
        return passes(search, *arguments, **options)


def test_every_cause_is_documented_and_has_a_test():
    causes = set(get_args(Cause))
    assert set(re.findall(r'^ *- `"(\w+)"`', ToleranceError.__doc__, re.MULTILINE)) == causes
    tested = re.findall(r'refusal\(\s*"(\w+)"', Path(__file__).read_text("utf-8"))
    assert set(tested) == causes


@pytest.mark.two_ranks
def test_the_cause_survives_the_way_to_another_process():
    error = refusal("tolerance", "round-off", find_control, rod(), tolerance=1e-16)
    assert pickle.loads(pickle.dumps(error)).cause == "tolerance"


class TestEverySearch:
    def test_the_state_starts_on_the_target(self):
        refusal("target", "nothing to control", find_control, rod(initial=0))
        assert passes(find_control, rod(initial=lambda x: 1e-6 * sin(pi * x)))

    def test_the_state_starts_on_a_target_that_drifts(self):
        problem = rod(initial=0, source=1e-3)
        with pytest.warns(UserWarning, match="target does not solve"):
            refusal("target", "drifts away.*pass `within`", find_control, problem)
            assert passes(find_control, problem, within=1e-2)

    @slow
    def test_the_target_drifts(self):
        problem = heated_rod(source=1.0, potential=1.0)
        message = "drifts from it.*Check that the target solves"
        with pytest.warns(UserWarning, match="target does not solve"):
            refusal("target", message, find_control, problem, tolerance=1e-2)
        with pytest.warns(UserWarning, match="target does not solve"):
            refusal("target", message, find_controller, problem, PROBES, period=0.05)
        problem = heated_rod(source=1.0, potential=1.0, target=fdctrl.SteadyState())
        assert passes(find_control, problem, tolerance=1e-2)
        assert passes(find_controller, problem, PROBES, period=0.05)

    def test_the_goal_is_within_round_off(self):
        refusal("tolerance", "within round-off.*raise it", find_control, rod(), tolerance=1e-16)
        refusal("tolerance", "`within` is so small.*raise it", find_control, rod(), within=1e-18)
        assert passes(find_control, rod(), tolerance=1e-4)
        assert passes(find_control, rod(), within=1e-4)

    def test_free_decay_reaches_round_off(self):
        problem = rod(equation=Heat(1), final_time=100)
        message = "Free decay alone.*shorten the final time, or pass `within`"
        refusal("tolerance", message, find_control, problem)
        assert passes(find_control, problem, within=1e-6)
        assert passes(find_control, rod(equation=Heat(1), final_time=0.5))

    @slow
    def test_every_run_overflows(self):
        problem = rod(4, equation=Heat(0.1, -400), region=EVERYWHERE)
        message = "overflows: shorten the final time"
        refusal("tolerance", message, find_control, problem, tolerance=1e-2)
        problem.final_time = 0.002
        assert passes(find_control, problem, tolerance=1e-2)

    @pytest.mark.parametrize("size, word", [(1e-300, "small"), (1e-150, "small"), (1e300, "large")])
    def test_the_data_cannot_be_squared(self, size, word):
        def sized(height):
            return rod(10, initial=lambda x: fd.Constant(height) * sin(pi * x))

        message = f"too {word} to be squared.*choose units"
        for call in find_control, find_feedback, solve, lambda given: fdctrl.verify(idle(given)):
            with pytest.raises(ValueError, match=f"deviation from the target.*{message}"):
                call(sized(size))
        for call in find_control, solve:
            with pytest.raises(ValueError, match=f"final_time.*{message}"):
                call(rod(10, final_time=size))
        extreme = find_control(sized(1e-140 if size < 1 else 1e150), tolerance=1e-2)
        plain = find_control(sized(1.0), tolerance=1e-2)
        assert extreme.report.ratio == pytest.approx(plain.report.ratio, rel=1e-6)

    @slow
    @pytest.mark.two_ranks
    def test_a_field_misses_a_mode_of_a_cascade(self):
        """By Boyer and Olive, the mode sin πx of y₁ is missed, since ∫ q sin² πx = 0."""
        mesh = fd.UnitIntervalMesh(20)
        (x,) = fd.SpatialCoordinate(mesh)

        class Cascade(fdctrl.Equation):
            components = 2

            def operator(self, y, w):
                q = fd.conditional(abs(x - 0.5) < 0.25, 8 * (x - 0.5), 0)
                return 0.1 * fd.inner(fd.grad(y), fd.grad(w)) + q * y[0] * w[1]

        def cascade(start=0.75, **changes):
            data = {"initial": (sin(2 * pi * x), sin(pi * x)), "controlled": 0, "final_time": 2}
            return rod(mesh=mesh, equation=Cascade(), region=Box((start, 1)), **data | changes)

        message = f"does not reach.*decays at the rate {0.1 * pi**2:.3f}.*Add components.*extend"
        error = refusal("actuation", message, find_control, cascade(), tolerance=1e-2)
        assert "engthen" not in str(error)
        assert passes(find_control, cascade(start=0.5), tolerance=1e-2)
        assert passes(find_control, cascade(controlled=(0, 1)), tolerance=1e-2)

    @slow
    def test_a_layer_is_thinner_than_a_cell(self):
        def insulated(cells):
            mesh = fd.UnitIntervalMesh(cells)
            (x,) = fd.SpatialCoordinate(mesh)
            diffusivity = fd.conditional(abs(x - 0.8125) < 0.0025, 0.02, 0.2)
            return rod(mesh=mesh, equation=Heat(diffusivity))

        with pytest.warns(UserWarning, match="thinner than a cell"):
            problem = insulated(10)
        message = "does not resolve the diffusivity.*fit it to the feature"
        refusal("resolution", message, find_control, problem, tolerance=1e-2)
        assert passes(find_control, insulated(200), tolerance=1e-2)

    @pytest.mark.two_ranks
    def test_a_higher_degree_does_not_fit_in_memory(self, monkeypatch):
        """Quadratics miss on this mesh. The memory holds their replay, but not that of cubics."""
        problem = rod(5)
        quadratics = memory.SpaceSize(dimension=1, components=1, unknowns=16)
        run_memory = memory.run_memory
        with monkeypatch.context() as patch:
            patch.setattr(memory, "available_memory", lambda comm: 1e9)
            scale = 0.99e9 / run_memory(quadratics)
            patch.setattr(memory, "run_memory", lambda size: scale * run_memory(size))
            error = refusal(
                "memory", "the replay has about 21 .*more machines", find_control, problem
            )
        assert not error.solution.report.passed
        assert passes(find_control, problem)


class TestWeightedControl:
    def test_the_mesh_is_too_coarse(self, monkeypatch):
        monkeypatch.setitem(WeightedSearch.highest_degrees, 1, 2)
        message = "mesh does not resolve the control.*Refine it.*error in space hides the answer"
        error = refusal("resolution", message, find_control, rod(5), tolerance=1e-3)
        assert fdctrl.verify(error.solution, tolerance=1e-3, refine=3).verdict != "inconclusive"
        assert passes(find_control, rod(20), tolerance=1e-3)

    @slow
    def test_the_data_change_too_quickly_for_the_time_layers(self, monkeypatch):
        monkeypatch.setattr(discretisation, "_MOST_FINENESS", 0.55)
        monkeypatch.setattr(discretisation, "_HIGHEST_TIME_DEGREE", 2)
        t = fd.Constant(0.0)
        shaken = rod(10, equation=Heat(0.1, 200 * sin(200 * fd.pi * t)), time=t)
        message = "More time layers do not.*Smooth any sudden changes"
        refusal("resolution", message, find_control, shaken, tolerance=2e-3)
        gentler = rod(10, equation=Heat(0.1, 10 * sin(200 * t)), time=t)
        assert passes(find_control, gentler, tolerance=2e-3)

    def test_later_stops_do_not_help(self):
        problem = rod(equation=Heat(0.01), region=Box((0, 0.1)))
        message = "A later stop does not.*Lengthen final_time or widen the region"
        refusal("actuation", message, find_control, problem, tolerance=0.1)
        problem.final_time = 20
        assert passes(find_control, problem, tolerance=0.1)
        assert passes(find_control, rod(equation=Heat(0.01), region=Box((0, 0.9))), tolerance=0.1)

    def test_the_control_is_too_costly(self):
        problem = rod(equation=Heat(0.001))
        message = "too costly.*Lengthen final_time or widen the region"
        refusal("actuation", message, find_control, problem)
        problem.final_time = 100
        assert passes(find_control, problem)

    def test_the_state_grows_where_no_control_acts(self):
        message = "too costly.*grows by .* e-folds.*Widen the region"
        error = refusal("actuation", message, find_feedback, rod(equation=Heat(0.1, -300)))
        assert "engthen" not in str(error)

    @pytest.mark.parametrize(
        "error, message",
        [
            (IllConditioned.shown_by("it is singular"), "it is singular. Nothing shows"),
            (fdctrl.LinearSolveError("a factorisation failed"), "a factorisation failed"),
        ],
    )
    def test_a_failed_solve_alone_is_no_evidence_of_cost(self, monkeypatch, error, message):
        def fail(*_):
            raise error

        monkeypatch.setattr(ProjectedSystem, "solve", fail)
        assert "engthen" not in str(refusal("solver", message, find_control, rod()))

    @slow
    def test_acting_harder_is_futile(self):
        def bumps(*centres):
            mesh = fd.UnitIntervalMesh(40)
            shapes = [bump(mesh, (centre,), 0.1) for centre in centres]
            initial = bump(mesh, (0.2,), 0.15)
            return rod(mesh=mesh, equation=Heat(0.002), initial=initial, region=Actuators(*shapes))

        message = "Acting harder barely.*Add actuators or move them"
        refusal("actuation", message, find_control, bumps(0.8), tolerance=0.9)
        assert passes(find_control, bumps(0.2), tolerance=0.9)

    def test_the_actuators_miss_a_mode(self):
        message = "cannot reach a slow mode.*grows at the rate 1.05.*Move them"
        refusal("actuation", message, find_feedback, heated_rod(potential=-5.0, heaters=(0.5,)))
        assert passes(find_feedback, heated_rod(potential=-5.0, heaters=(0.3,)), tolerance=1e-2)

    @slow
    def test_an_unstable_equation_magnifies_the_errors(self):
        problem = rod(4, equation=Heat(0.1, -10), region=EVERYWHERE)
        message = "magnified so much.*Raise the tolerance.*unstable.*Call find_feedback"
        refusal("tolerance", message, find_control, problem, tolerance=1e-10)
        assert passes(find_control, problem, tolerance=1e-2)
        problem = rod(4, equation=Heat(0.1, -25), region=EVERYWHERE)
        refusal("tolerance", message, find_control, problem, tolerance=1e-2)
        assert passes(find_feedback, problem, tolerance=1e-2)

    @slow
    def test_the_nonlinear_iteration_diverges(self):
        def started_at(height):
            equation = fdctrl.SemilinearHeat(lambda y: 30 * sin(20 * y), diffusivity=0.01)
            return rod(5, equation=equation, initial=lambda x: height * sin(pi * x))

        message = "too far from the target.*Start nearer"
        error = refusal("nonlinearity", message, find_control, started_at(3), tolerance=0.1)
        assert min(error.history) < 1 and len(error.history) > 10
        assert passes(find_control, started_at(0.03), within=1e-3)


class TestFeedbackLaw:
    @slow
    def test_the_bounds_clip_it(self):
        problem = rod(10, equation=cubic(-1), bounds=(-0.1, 0.1))
        message = "bounds clip the law.*Widen them.*linearised about the target"
        refusal("bounds", message, find_feedback, problem, tolerance=0.1)
        problem.bounds = -100, 100
        assert passes(find_feedback, problem, tolerance=0.1)

    @slow
    def test_it_leaves_the_states_bounds(self):
        problem = heated_rod(state_bounds=(-0.1, None))
        message = "cannot steer clear of state_bounds: call find_control"
        refusal("state_bounds", message, find_feedback, problem, tolerance=1e-2)
        assert passes(find_control, problem, tolerance=1e-2)


class TestBaseline:
    @slow
    def test_the_bounds_are_too_tight(self):
        message = "The bounds are the cause.*Widen them"
        refusal("bounds", message, minimum_norm_control, rod(), tolerance=1e-2, bounds=(-0.1, 0.1))
        assert passes(minimum_norm_control, rod(), tolerance=1e-2, bounds=(-1e3, 1e3))

    @slow
    def test_it_has_too_few_steps(self):
        message = "rough near T.*more `steps`"
        refusal("resolution", message, minimum_norm_control, rod(), tolerance=1e-2, steps=4)
        assert passes(minimum_norm_control, rod(), tolerance=1e-2, steps=200)


class TestBoundedControl:
    @pytest.mark.two_ranks
    def test_the_bounds_are_too_tight(self):
        message = "The bounds are the cause.*Widen them"
        refusal("bounds", message, find_control, lamp(bounds=(-0.01, 0.01)), tolerance=1e-2)
        assert passes(find_control, lamp(bounds=(-1, 1)), tolerance=1e-2)

    def test_the_actuators_are_too_few(self):
        problem = heated_rod(potential=0.0, heaters=(0.5,), bounds=(-100, 100))
        message = "actuators are the cause.*Move the actuators, add more"
        refusal("actuation", message, find_control, problem, tolerance=1e-3)
        assert passes(find_control, heated_rod(potential=0.0, bounds=(-100, 100)), tolerance=1e-3)

    @slow
    def test_the_states_bounds_are_too_tight(self):
        def limited(lowest):
            return lamp(bounds=(-5, 5), state_bounds=(lowest, 2))

        unkept = "state_bounds are the cause: every control lets the state leave them.*Widen them"
        refusal("state_bounds", unkept, find_control, limited(0.5), tolerance=1e-2)
        too_slow = "state_bounds are the cause: within them.*Widen them"
        refusal("state_bounds", too_slow, find_control, limited(-0.01), tolerance=1e-2)
        assert passes(find_control, limited(-1), tolerance=1e-2)

    def test_the_target_is_outside_the_states_bounds(self):
        message = "outside its bounds by 1 at t = 0.*Widen state_bounds"
        refusal(
            "state_bounds", message, find_control, lamp(initial=0, state_bounds=(1, 2)), within=0.1
        )
        assert passes(find_control, lamp(initial=0, state_bounds=(-1, 2)), within=0.1)

    def test_the_tolerance_is_near_round_off(self):
        problem = lamp(bounds=(-1, 1))
        refusal(
            "tolerance", "too near to round-off: raise it", find_control, problem, tolerance=5e-14
        )
        assert passes(find_control, problem, tolerance=1e-2)

    @slow
    def test_the_mesh_is_too_coarse(self):
        def on(cells):
            return rod(cells, region=Box((0, 0.5)), bounds=(-1e3, 1e3))

        message = "bounds seem wide enough, but the mesh does not resolve.*Refine it"
        refusal("resolution", message, find_control, on(2), tolerance=1e-6)
        assert passes(find_control, on(20), tolerance=1e-6)

    @slow
    def test_the_mesh_is_too_coarse_for_an_unstable_equation(self, monkeypatch):
        monkeypatch.setitem(BoundedSearch.highest_degrees, 1, 2)
        problem = rod(10, equation=Heat(0.1, -8), bounds=(-1e3, 1e3))
        message = "mesh does not resolve.*also unstable.*A feedback law corrects"
        refusal("resolution", message, find_control, problem, tolerance=1e-2)
        assert passes(find_feedback, problem, tolerance=1e-2)

    @slow
    def test_the_state_blows_up_under_every_control(self):
        def started_at(height):
            return rod(
                10, equation=cubic(-1), initial=lambda x: height * sin(pi * x), bounds=(-1, 1)
            )

        message = "blows up under every control.*start nearer the target"
        refusal("nonlinearity", message, find_control, started_at(5), tolerance=0.1)
        assert passes(find_control, started_at(0.1), tolerance=0.1)

    @slow
    def test_the_plans_do_not_settle(self, monkeypatch):
        monkeypatch.setattr(gauss_newton, "_MOST_STEPS", 1)
        monkeypatch.setattr(gauss_newton, "_SMALLEST_STRIDE", 1)

        def started_at(height):
            return rod(
                10, equation=cubic(10), initial=lambda x: height * sin(pi * x), bounds=(-50, 50)
            )

        message = "did not settle.*start nearer the target"
        refusal("bounds", message, find_control, started_at(3), tolerance=1e-3)
        assert passes(find_control, started_at(0.01), tolerance=1e-3)


class TestController:
    def test_the_state_starts_on_the_target(self):
        problem = heated_rod(initial=0)
        refusal("target", "pass `within`", find_controller, problem, PROBES, period=0.02)
        assert passes(find_controller, problem, PROBES, period=0.02, within=0.1)

    def test_a_mode_is_missed(self):
        def search(heater, probe):
            problem = heated_rod(potential=-5.0, heaters=(heater,))
            return find_controller(problem, Probe(probe), period=0.02)

        mode = "a mode that grows at the rate 1.05"
        refusal("actuation", f"actuators cannot reach {mode}: add or move", search, 0.5, 0.2)
        refusal("sensing", f"probes cannot see {mode}: add or move", search, 0.3, 0.5)
        assert passes_narrowly(search, 0.3, 0.2)

    @slow
    def test_many_unstable_modes_are_hardly_reached_or_seen(self):
        places = 0.07, 0.2, 0.35, 0.5, 0.65, 0.8, 0.93

        def search(potential, heaters, probes):
            problem = heated_rod(potential=potential, heaters=heaters)
            return find_controller(problem, [Probe(x) for x in probes], period=0.009)

        refusal("actuation", "actuators hardly reach.*add or move", search, -60.0, [0.13], places)
        refusal("sensing", "probes hardly see.*add or move", search, -40.0, places, [0.07])
        assert passes(search, -40.0, places, places)

    def test_the_period_is_too_long(self):
        problem = heated_rod(potential=-5.0)
        message = r"period 0.6 is too long: a period of (\S+) passes"
        error = refusal("sensing", message, find_controller, problem, Probe(0.3), period=0.6)
        shorter = float(re.search(message, str(error))[1])
        assert passes_narrowly(find_controller, problem, Probe(0.3), period=shorter)

    @slow
    def test_the_period_is_too_long_for_a_nonlinear_equation(self):
        problem = heated_rod(equation=cubic(-1), initial=lambda x: 0.1 * sin(pi * x))
        message = r"too long for a mode.*try a period of (\S+)\.$"
        error = refusal("sensing", message, find_controller, problem, PROBES, period=0.9)
        shorter = float(re.search(message, str(error))[1])
        assert passes(find_controller, problem, PROBES, period=shorter)

    @slow
    def test_the_noise_is_too_great(self):
        message = "noise is the cause.*better probes"
        refusal("sensing", message, find_controller, heated_rod(), PROBES, period=0.02, noise=0.5)
        assert passes(find_controller, heated_rod(), PROBES, period=0.02, noise=0.005)

    def test_a_plant_has_a_mode_that_is_missed(self):
        def search(potential, heater):
            problem = heated_rod(heaters=(0.3,))
            plants = [problem, heated_rod(problem.mesh, potential, (heater,))]
            return find_controller(problem, PROBES, period=0.02, tolerance=0.1, plants=plants)

        refusal("plants", r"plants\[1\] defeats.*cannot reach.*find_placement", search, -5.0, 0.5)
        assert passes(search, -2.2, 0.31)

    def test_the_order_is_too_low(self):
        problem = heated_rod(potential=-5.0, heaters=(0.3,))
        message = "order 1 is the cause.*leave `order` out"
        refusal("controller", message, find_controller, problem, Probe(0.2), period=0.02, order=1)
        assert passes_narrowly(find_controller, problem, Probe(0.2), period=0.02)

    @pytest.mark.two_ranks
    def test_integral_action_cannot_tell_the_probes_apart(self):
        def search(*places):
            probes = [Probe(x) for x in places]
            return find_controller(heated_rod(), probes, period=0.05, integral=True)

        refusal(
            "controller", "Integral action is the cause.*move the probes apart", search, 0.3, 0.3
        )
        assert passes(search, 0.3, 0.7)

    @slow
    def test_the_bounds_are_too_tight(self):
        def search(**limits):
            return find_controller(heated_rod(**limits), PROBES, period=0.05)

        refusal("bounds", "amplitudes' bounds are the cause: widen them", search, bounds=(-1, 1))
        message = "state's bounds are the cause: widen them"
        refusal("state_bounds", message, search, bounds=(-16, 16), state_bounds=(0.2, 3))
        assert passes(search, bounds=(-16, 16), state_bounds=(-3, 3))

    @slow
    def test_only_the_replay_leaves_the_states_bounds(self):
        def search(*state_bounds):
            problem = lamp(2, bounds=(-1, 1), state_bounds=state_bounds)
            return find_controller(problem, Probe(0.5), period=0.2, tolerance=3e-3)

        refusal("state_bounds", "outside its bounds by.*Widen state_bounds", search, -0.2, 1)
        assert passes(search, -2, 2)

    @slow
    def test_a_time_step_of_the_replay_fails(self):
        """Only the replay's finer mesh takes the state down to where the reaction jumps."""

        def search(reaction):
            equation = fdctrl.SemilinearHeat(reaction, diffusivity=0.1)
            problem = lamp(2, equation=equation, bounds=(-1, 1), state_bounds=(-0.35, None))
            return find_controller(problem, Probe(0.5), period=0.2)

        message = "Newton's method failed.*If the nonlinearity jumps.*smooth it"
        refusal("solver", message, search, lambda y: fd.conditional(y < -0.3, -400.0, 0.0))
        assert passes_narrowly(search, lambda y: -40 * fd.max_value(-0.3 - y, 0) ** 2)

    @slow
    def test_the_mesh_is_too_coarse(self):
        def search(cells):
            problem = heated_rod(fd.UnitIntervalMesh(cells), potential=-12.0, heaters=(0.25, 0.7))
            return find_controller(problem, PROBES, period=0.05)

        refusal("resolution", "but not on a finer one: refine the mesh", search, 2)
        assert passes_narrowly(search, 40)

    @slow
    def test_a_loop_that_diverges_is_not_blamed_on_round_off(self):
        problem = lamp(1, equation=Heat(0.1, -5.0), initial=lambda x: 1 + x, final_time=1)
        message = "but not on a finer one"
        refusal("resolution", message, find_controller, problem, Probe(0.2), period=0.05)

    @slow
    def test_the_initial_state_is_too_far(self):
        def search(height, **options):
            mesh = fd.UnitIntervalMesh(10)
            problem = heated_rod(mesh, equation=cubic(-1), initial=lambda x: height * sin(pi * x))
            return find_controller(problem, PROBES, period=0.02, **options)

        message = "may be too far from the target.*order 2 may also be too low"
        refusal("nonlinearity", message, search, 30, order=2)
        assert passes(search, 0.3)
