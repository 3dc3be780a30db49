"""States a case to fdctrl, and compares each of its verdicts with the truth."""

import json
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.interpolate
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

import fdctrl
from fdctrl.results.report import outcome_of
from verification.audit import truth
from verification.audit.cases import AuditCase, Formula, Interval, Random, draw, log_uniform
from verification.audit.truth import Plant, Signal
from verification.studies import shortcuts

_UFL = SimpleNamespace(sin=fd.sin, exp=fd.exp, where=fd.conditional)
# The truth is computed in both degrees, and the difference between the two is its uncertainty.
_DEGREES = 6, 8
# The state's upper bound outside a case's zone and window. No state comes near it.
_NO_BOUND = 1e3
# A goal differs from the truth by a factor 2^s, where s lies between this number and 1.
_NEAREST_GOAL = 0.015
# A control that is judged by a bound on the state has at most this miss in its final distance.
_MISS_AT_T = 0.4
_SAMPLING_ERROR = 1e-3  # The truth is sampled in space and time, which adds this relative error.
# A warning about noise is required if a noisy run ends above the goal by this factor, and is
# forbidden if the run ends below the goal by this factor. In between, either is right.
_NOISE_MARGIN = 1.5
# A closed loop counts as unstable if its slowest mode grows faster than this rate.
_LARGEST_GROWTH_RATE = 2e-3


class AuditedVerdict(NamedTuple):
    """One verdict of fdctrl, beside the truth.

    Attributes:
        call: the name of the function that gave the verdict.
        truth: the true miss, which is the distance as a multiple of the goal, so that 1 just
            passes. It is NaN if no control was returned.
        uncertainty: the uncertainty of `truth`.
        least, greatest: the replay's own bounds on that miss.
        shortcuts, refine: the report's attributes of these names.
        is_unwarned: whether a warning that was due is missing.
        is_warned: whether there was a warning that was not due.
    """

    seed: int
    family: str
    call: str
    is_resolved: bool
    verdict: str
    truth: float
    uncertainty: float
    least: float
    greatest: float
    shortcuts: list[str]
    refine: int
    is_unwarned: bool
    is_warned: bool

    @property
    def is_false_pass(self) -> bool:
        return self.verdict == "passed" and (self.truth > 1 or self.is_unwarned)

    @property
    def is_false_failure(self) -> bool:
        return self.verdict == "failed" and self.truth <= 1

    @property
    def is_outside_its_errors(self) -> bool:
        """Whether the truth is beyond the replay's bounds, so that some goal would be misjudged."""
        margin = self.uncertainty + _SAMPLING_ERROR * self.truth
        is_outside = self.truth < self.least - margin or self.truth > self.greatest + margin
        return is_outside and self.verdict != "inconclusive"

    @property
    def is_open(self) -> bool:
        """Whether the user is left without a plain answer.

        A search that refuses a control does give a plain answer, unless that control truly passes.
        """
        is_right_refusal = self.call != "verify" and not self.truth <= 1
        return (self.verdict == "inconclusive" and not is_right_refusal) or self.is_warned

    @property
    def is_uncertain(self) -> bool:
        return self.uncertainty > abs(self.truth - 1)


@dataclass(frozen=True, eq=False)
class _Transport(fdctrl.Equation):
    """The linear part of a case's equation. With a rotation it is a system of two components."""

    case: AuditCase
    diffusivity: Any
    potential: Any

    @property
    def components(self) -> int | None:  # type: ignore[override]
        return 2 if self.case.rotation else None

    def operator(self, y: Any, w: Any) -> Any:
        form = self.diffusivity * fd.inner(fd.grad(y), fd.grad(w)) + self.potential * fd.inner(y, w)
        if self.case.velocity:
            form += fd.Constant(self.case.velocity) * y.dx(0) * w
        if self.case.rotation:
            form += fd.Constant(self.case.rotation) * (y[0] * w[1] - y[1] * w[0])
        if self.case.cubic:
            form += fd.Constant(self.case.cubic) * y**3 * w
        return form


def _with_constants(value: Any) -> Any:
    """Return an expression with `Constant`s for its numbers, so that seeds share their kernels."""
    if not isinstance(value, ufl.classes.Expr):
        return value
    numbers = [t for t in traverse_unique_terminals(value) if isinstance(t, ufl.classes.FloatValue)]
    return ufl.replace(value, {number: fd.Constant(float(number)) for number in numbers})


def _inside(variable: Any, interval: Interval) -> Any:
    return fd.And(variable >= fd.Constant(interval[0]), variable <= fd.Constant(interval[1]))


def stated(case: AuditCase, level: float | None = None) -> fdctrl.ControlProblem:
    """Return the case as a user would state it. `level` is the state's upper bound, if any."""
    interval = fd.PeriodicUnitIntervalMesh if case.left == "periodic" else fd.UnitIntervalMesh
    mesh = interval(case.cells) if case.dimension == 1 else fd.UnitSquareMesh(*[case.cells] * 2)
    x = fd.SpatialCoordinate(mesh)
    time = fd.Constant(0.0)

    def data(formula: Formula) -> Any:
        value = _with_constants(formula(_UFL, *x))
        return (value, 0) if case.rotation else value

    diffusivity = _with_constants(case.diffusivity(_UFL, x[0]))
    potential = fd.Constant(case.potential)
    if case.kick:
        when, height = case.kick
        potential = potential + fd.conditional(_inside(time, when), fd.Constant(height), 0)
    equation: fdctrl.Equation = fdctrl.Heat(diffusivity, potential)
    if case.velocity or case.rotation or case.cubic:
        equation = _Transport(case, fd.Constant(diffusivity), potential)
    is_on_wall = case.left in ("flux", "value")
    wall = fdctrl.Boundary(1, flux=case.left == "flux") if is_on_wall else None
    arguments = {
        "initial": data(case.initial),
        "region": fdctrl.Actuators(*map(data, case.shapes), on=wall),
        "axisymmetric": case.left == "axis",
    }
    if case.find == "field":
        arguments["region"] = fdctrl.Box((0.2, 0.6))
    if case.has_target:
        arguments["target"] = target = fd.cos(2 * x[0])
        arguments["source"] = fd.Constant(4 * diffusivity + case.potential) * target
        arguments["initial"] += target
    if case.heating:
        when, source = case.heating
        arguments["source"] = fd.conditional(_inside(time, when), data(source), 0)
        arguments["target"] = fdctrl.Trajectory(0)
    if level is not None:
        holds = _inside(time, case.window) if case.window else _inside(x[0], case.zone)
        is_partial = case.window or case.zone != (0.0, 1.0)
        upper = fd.conditional(holds, fd.Constant(level), _NO_BOUND) if is_partial else level
        arguments["state_bounds"] = None, upper
    return fdctrl.ControlProblem(equation, mesh, final_time=1, time=time, **arguments)


class Trial:
    """The verdicts on one seed's problem."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._family, self._case, self._random = draw(seed)
        self._plants = [Plant(self._case, degree) for degree in _DEGREES]
        self._warnings: list[warnings.WarningMessage] = []

    def outcomes(self) -> Iterator[AuditedVerdict]:
        with warnings.catch_warnings(record=True) as self._warnings:
            warnings.simplefilter("always", UserWarning)
            # These warnings concern a controller's design, and not the verdict on it.
            warnings.filterwarnings("ignore", "The controller is tied|The loop's disk margin")
            if self._case.find == "controller":
                yield from self._of_a_controller()
            elif self._case.measure == "bound":
                yield from self._of_a_bound()
            else:
                yield from self._of_the_final_state()

    def _of_the_final_state(self) -> Iterator[AuditedVerdict]:
        """Verify a control against a goal that is near its true final distance.

        If the case asks for it, `find_control` first finds that control, and is judged too.
        """
        case = self._case
        problem = stated(case)
        signal = self._good_control()
        figures = [truth.final_figure(plant, signal, 1) for plant in self._plants]
        control: Any = SimpleNamespace(problem=problem, control=signal.at, times=signal.times)
        if case.find:
            goal = min(max(_near(figures[-1], self._random), 1e-3), 0.5)
            control = self._found(fdctrl.find_control, problem, **{case.measure: goal})
            if control is not None:
                plants, signal = self._as_applied(control)
                figures = [truth.final_figure(plant, signal, 12) for plant in plants]
            report = None if control is None else control.report
            yield self._outcome("find_control", report, np.divide(figures, goal))
        if control is not None:
            goal = _near(figures[-1], self._random)
            yield self._outcome("verify", self._verified(control, goal), np.divide(figures, goal))

    def _of_a_bound(self) -> Iterator[AuditedVerdict]:
        """Verify a control that arrives easily, but violates the bound by about `within`."""
        signal = self._good_control()
        within = max(truth.final_figure(self._plants[-1], signal, 1) / _MISS_AT_T, 0.02)
        highest = np.array([truth.highest_value(plant, signal) for plant in self._plants])
        level = highest[-1] - _near(within, self._random)
        problem = stated(self._case, level)
        control = SimpleNamespace(problem=problem, control=signal.at, times=signal.times)
        misses = np.maximum((highest - level) / within, _MISS_AT_T)
        yield self._outcome("verify", fdctrl.verify(control, within=within), misses)
        if self._case.find:  # The least control would overshoot, but this bound allows it little.
            level = within = log_uniform(self._random, 0.003, 0.03)
            found = self._found(fdctrl.find_control, stated(self._case, level), within=within)
            if found is not None:
                _, signal = self._as_applied(found)
                violations = [truth.highest_value(plant, signal) - level for plant in self._plants]
                distances = [truth.final_figure(plant, signal, 1) for plant in self._plants]
                misses = np.maximum(violations, distances) / within
            report = None if found is None else found.report
            yield self._outcome("find_control", report, misses)

    def _of_a_controller(self) -> Iterator[AuditedVerdict]:
        """Find a controller and verify it. Judge its warnings of noise and instability too."""
        case = self._case
        goal = log_uniform(self._random, 0.01, 0.1)
        probes = [fdctrl.Probe(place) for place in case.probes]
        found = self._found(fdctrl.find_controller, stated(case), probes, **{case.measure: goal})
        if found is None:
            yield self._outcome("find_controller", None, np.zeros(2))
            return
        figures = np.array([self._closed_loop(plant, found, 0.0) for plant in self._plants])
        plant = self._plants[-1]
        noise = case.options.get("noise")
        noisy = 0.0
        if noise:
            noisy = float(np.median([self._closed_loop(plant, found, noise) for _ in range(9)]))
        decay_rate = truth.closed_loop_rate(plant, _matrices(found), found.period)
        is_unstable = decay_rate < -_LARGEST_GROWTH_RATE

        def judged(call: str, report: fdctrl.VerificationReport, goal: float) -> AuditedVerdict:
            outcome = self._outcome(call, report, figures / goal)
            must_warn = is_unstable or noisy > _NOISE_MARGIN * goal
            may_warn = is_unstable or noisy > goal / _NOISE_MARGIN
            is_warned = outcome.is_warned
            return outcome._replace(
                is_unwarned=bool(must_warn and not is_warned),
                is_warned=bool(is_warned and not may_warn),
            )

        yield judged("find_controller", found.report, goal)
        self._warnings.clear()
        goal = _near(figures[-1], self._random)
        yield judged("verify", self._verified(found, goal), goal)

    def _closed_loop(self, plant: Plant, controller: fdctrl.Controller, noise: float) -> float:
        controller.reset()
        errors = noise * self._random.normal(size=(100, len(self._case.probes)))
        return truth.closed_loop_figure(plant, controller.step, controller.period, errors)

    def _good_control(self) -> Signal:
        pieces = int(self._random.integers(6, 17))
        ridge = log_uniform(self._random, 1e-6, 1e-2)
        is_constant = self._random.random() < 0.4
        return truth.good_control(self._plants[0], pieces, ridge, is_constant=is_constant)

    def _found(self, find: Callable[..., Any], *arguments: Any, **goal: float) -> Any:
        """Return the result or, if it is refused, the best attempt, which may be None."""
        try:
            return find(*arguments, **goal, **self._case.options)
        except fdctrl.ToleranceError as error:
            return error.solution

    def _verified(self, control: Any, goal: float) -> fdctrl.VerificationReport:
        """Each controller, and two problems in three, take the shortcuts on any mesh."""
        asked: dict[str, Any] = {self._case.measure: goal}
        if self._seed % 3 == 1:
            return shortcuts.verify(control, shortcuts=True, replay=shortcuts.CubicReplay, **asked)
        if self._seed % 3 == 0 or self._case.find == "controller":
            return shortcuts.verify(control, shortcuts=True, **asked)
        return fdctrl.verify(control, **asked)

    def _as_applied(self, found: Any) -> tuple[list[Plant], Signal]:
        """Return a found control as amplitudes, with the plants whose actuators take them.

        For a free field, each basis function is an actuator, and its amplitude is a nodal value.
        """
        times = np.union1d(found.times, [0, 1]).tolist()
        if self._case.find != "field":
            return self._plants, Signal(found.amplitudes, times)
        space = found.control(0).function_space()
        (x,) = fd.SpatialCoordinate(space.mesh())
        places = fd.Function(space).interpolate(x).dat.data_ro[space.cell_node_list]
        shapes = tuple(
            _basis_function(nodes, n, self._case.cells)
            for nodes in places
            for n in range(len(nodes))
        )
        plants = [Plant(replace(self._case, shapes=shapes), degree) for degree in _DEGREES]
        order = space.cell_node_list.ravel()
        return plants, Signal(lambda time: found.control(time).dat.data_ro[order], times)

    def _outcome(
        self, call: str, report: fdctrl.VerificationReport | None, misses: np.ndarray
    ) -> AuditedVerdict:
        """Return the record of a verdict. `misses` holds the true miss in each of `_DEGREES`."""
        return AuditedVerdict(
            self._seed,
            self._family,
            call,
            self._case.is_resolved,
            "inconclusive" if report is None else report.verdict,
            np.nan if report is None else float(misses[-1]),
            float(np.ptp(misses)),
            *self._bounds_on_the_miss(report),
            [] if report is None else report.shortcuts,
            0 if report is None else report.refine,
            is_unwarned=False,
            is_warned=any(each.category is UserWarning for each in self._warnings),
        )

    def _bounds_on_the_miss(self, report: fdctrl.VerificationReport | None) -> tuple[float, float]:
        """Return the least and the greatest miss that a report's figures and errors allow."""
        if report is None:
            return np.nan, np.nan
        outcome = outcome_of(report)
        checks = [outcome.arrival]
        floor = 0.0
        if self._case.measure == "bound" and outcome.extremes:
            checks.append(outcome.extremes.check)
            floor = _MISS_AT_T
        least = max(check.least / check.limit for check in checks)
        greatest = max(check.greatest / check.limit for check in checks)
        return least, max(greatest, floor)


def _near(figure: float, random: Random) -> float:
    """Return a goal within a factor of two of the figure, on either side of it."""
    return float(figure * 2 ** (random.choice([-1, 1]) * log_uniform(random, _NEAREST_GOAL, 1)))


def _basis_function(nodes: np.ndarray, number: int, cells: int) -> Formula:
    """Return the polynomial on one cell that is 1 at one of its nodes, and 0 at the others."""
    polynomial = scipy.interpolate.BarycentricInterpolator(nodes, np.eye(len(nodes))[number])
    cell = int(nodes.mean() * cells)
    return lambda m, x: np.where(np.floor(x * cells) == cell, polynomial(x), 0.0)


def _matrices(controller: fdctrl.Controller) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        controller.write_json(path := Path(folder, "controller.json"))
        entries = json.loads(path.read_text())
    return {name: np.array(entries[name]) for name in "ABWCD"}
