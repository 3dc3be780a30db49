"""The discretisation of each attempt of `find_control`. docs/method.md gives the reasons."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.rates import FirstMode, NodalRates
from fdctrl.weighted.spacetime.layers import TimeScales, changes_in_time, graded_nodes
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.weighted.spacetime.weights import UniformWeights

FIRST_DEGREE = 2
LEAST_GROWTH = 1e2
MOST_GROWTH = 1e24
# Candidates for χ/T. The first gives nearly the least control norm; the rest need a smaller basis.
_CHIS = 0.5 * 2 ** np.arange(0, 4.5, 0.5)
_MOST_MODES = {2: 700, 3: 400}  # By the degree in time.
_GROWTH_TIMES_TOLERANCE = 100
# The tolerance that the default number of layers reaches, by the degree in time.
_TOLERANCES_OF_THE_DEFAULT_LAYERS = {2: 4e-5, 3: 2e-8}
_TIGHTEST_TOLERANCE_FOR_QUADRATICS = 1e-5
_FINENESS = 0.55, 3.0
# Each source of error may use this share of the tolerance.
SHARE = 0.3
HIGHEST_DEGREE = {1: 8, 2: 6, 3: 4}  # By dimension.
_HIGHEST_TIME_DEGREE = 4
_MOST_FINENESS = 6.0


@dataclass(frozen=True)
class Plan:
    """The dimensionless parameters of one discretisation."""

    degree: int
    time_degree: int
    fineness: float  # The number of layers, as a multiple of the default number.
    chi: float  # χ/T
    growth: float  # ρ(T*)/ρ(0), which sets the stop T*.


class Planner:
    """Makes the first plan, and the cylinder of any plan, from the problem's time scales."""

    def __init__(self, problem: FrozenProblem, free_e_folds: float) -> None:
        """`free_e_folds` is |log| of the factor by which the uncontrolled state grows or decays."""
        self._problem = problem
        model = problem.model
        mesh = problem.mesh
        self._rates = NodalRates(model, mesh, problem.target, problem.time, FIRST_DEGREE)
        diffusion = self._rates.slowest_diffusion()
        self._mode = FirstMode(max(free_e_folds / problem.final_time, diffusion), diffusion)
        self._changes = changes_in_time(problem)

    def first(self, tolerance: float, least_chi: float = 0.0) -> Plan:
        """Return the plan expected to just reach a replayed ratio of `tolerance`."""
        growth = min(_GROWTH_TIMES_TOLERANCE / tolerance, MOST_GROWTH)
        k = 2 if tolerance >= _TIGHTEST_TOLERANCE_FOR_QUADRATICS else 3
        chis = _CHIS[least_chi <= _CHIS]
        chi = next((chi for chi in chis if self._modes(chi, growth) <= _MOST_MODES[k]), _CHIS[-1])
        fineness = (_TOLERANCES_OF_THE_DEFAULT_LAYERS[k] / tolerance) ** (1 / (2 * k))
        return Plan(FIRST_DEGREE, k, float(np.clip(fineness, *_FINENESS)), float(chi), growth)

    def domain(self, plan: Plan) -> WeightedCylinder:
        problem = self._problem
        T = self._problem.final_time
        exponent = UniformWeights(plan.chi * T, unit_free=True).exponent(problem, plan.degree)
        fastest = self._rates.greatest * (plan.degree / FIRST_DEGREE) ** 2
        scales = TimeScales(self._mode, fastest, self._changes)
        stop = exponent.stop(T, plan.growth)
        times = graded_nodes(problem, exponent, stop, scales, fineness=plan.fineness)
        degrees = plan.degree, plan.time_degree
        return WeightedCylinder(problem, times, exponent.chi, *degrees, exponent.units)

    def _modes(self, chi: float, growth: float) -> float:
        """How many modes decay more slowly than the weight grows at the stop."""
        rate = (chi + math.log(growth)) ** 2 / (chi * self._problem.final_time)
        return self._rates.modes_slower_than(rate)


class Faults(NamedTuple):
    """The sources of a control's final distance from the target, relative to the allowed one."""

    space: float  # The difference between replays on a richer space and on the control's own space.
    time: float  # The distance in the replay on the control's own space, less `stop`.
    stop: float  # The state that remains at the stop, after it has decayed freely until T.

    @property
    def worst(self) -> str:
        return max(self._fields, key=lambda name: getattr(self, name))


def with_later_stop(plan: Plan, stop_fault: float) -> Plan:
    """Return the plan with a later stop. The state there is about inversely proportional to ρ."""
    factor = min((1.5 * stop_fault / SHARE) ** 1.2, 1e6)
    return replace(plan, growth=min(plan.growth * factor, MOST_GROWTH))


def improved(plan: Plan, faults: Faults, dimension: int) -> Plan:
    """Return the plan refined, within the limits, for each error that exceeds its share."""
    if faults.stop > SHARE:
        plan = with_later_stop(plan, faults.stop)
    if faults.space > SHARE:
        plan = replace(plan, degree=min(plan.degree + 1, HIGHEST_DEGREE[dimension]))
    if faults.time > SHARE:
        # The error at T is of order 2k in the layers. If many more are needed, raise k instead.
        factor = max((2 * faults.time / SHARE) ** (1 / (2 * plan.time_degree)), 1.3)
        if factor > 2 and plan.time_degree < _HIGHEST_TIME_DEGREE:
            plan = replace(plan, time_degree=plan.time_degree + 1)
            factor = math.sqrt(factor)
        plan = replace(plan, fineness=min(plan.fineness * min(factor, 2), _MOST_FINENESS))
    return plan


def advice(faults: Faults, plan: Plan) -> str:
    """Return advice to the user, for when no plan reduces the largest source of error."""
    return {
        "space": (
            f"The mesh does not resolve the control, even with degree {plan.degree}. Refine it, "
            "above all at re-entrant corners, at jumps in the data and around the region; or "
            "widen the region"
        ),
        "time": (
            "More time layers do not bring the state nearer. Smooth any sudden changes of the data "
            "in time, lengthen final_time or widen the region"
        ),
        "stop": (
            "A later stop does not bring the state nearer, so some part of it is barely "
            "controllable from the region. Lengthen final_time or widen the region"
        ),
    }[faults.worst]
