"""The discretisation of one attempt: the first to try, and the next after a miss.

docs/method.md gives the reasons for the numbers.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdctrl.problem.control_problem import ControlProblem
from fdctrl.problem.rates import FirstMode, NodalRates
from fdctrl.spacetime.layers import TimeScales, changes_in_time, graded_nodes
from fdctrl.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.spacetime.weights import UniformWeights

FIRST_DEGREE = 2
LEAST_GROWTH, MOST_GROWTH = 1e2, 1e24
# χ/T. The first gives nearly the least control, and the later ones need a smaller basis.
_CHIS = 0.5 * 2 ** np.arange(0, 4.5, 0.5)
_MOST_MODES = {2: 700, 3: 400}  # By the degree in time.
_GROWTH_TIMES_TOLERANCE = 100
# By the degree in time, the tolerance that the default number of layers suits.
_TOLERANCES_OF_THE_DEFAULT_LAYERS = {2: 4e-5, 3: 2e-8}
_TIGHTEST_TOLERANCE_FOR_QUADRATICS = 1e-5
_FINENESS = 0.55, 3.0
# Each source of error may use this share of the tolerance.
SHARE = 0.3
HIGHEST_DEGREE = {1: 8, 2: 6, 3: 4}  # By dimension.
_HIGHEST_TIME_DEGREE, _MOST_FINENESS = 4, 6.0


@dataclass(frozen=True)
class Plan:
    """Each number is free of units."""

    degree: int
    time_degree: int
    fineness: float  # The layers, as a multiple of the default number.
    chi: float  # χ/T
    growth: float  # ρ(T*)/ρ(0), which sets the stop T*.


class Planner:
    """Knows a problem's time scales, which no plan changes."""

    def __init__(self, problem: ControlProblem, free_e_folds: float) -> None:
        """With no control, the state grows or decays by so many factors of e."""
        self._problem = problem
        model, mesh = problem.model, problem.mesh
        self._rates = NodalRates(model, mesh, problem.target, problem.time, FIRST_DEGREE)
        diffusion = self._rates.slowest_diffusion()
        self._mode = FirstMode(max(free_e_folds / problem.final_time, diffusion), diffusion)
        self._changes = changes_in_time(problem)

    def first(self, tolerance: float) -> Plan:
        """The plan that should just reach this replayed ratio."""
        growth = min(_GROWTH_TIMES_TOLERANCE / tolerance, MOST_GROWTH)
        k = 2 if tolerance >= _TIGHTEST_TOLERANCE_FOR_QUADRATICS else 3
        chi = next((chi for chi in _CHIS if self._modes(chi, growth) <= _MOST_MODES[k]), _CHIS[-1])
        fineness = (_TOLERANCES_OF_THE_DEFAULT_LAYERS[k] / tolerance) ** (1 / (2 * k))
        return Plan(FIRST_DEGREE, k, float(np.clip(fineness, *_FINENESS)), float(chi), growth)

    def domain(self, plan: Plan) -> WeightedCylinder:
        problem, T = self._problem, self._problem.final_time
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
    """The parts of a control's miss, each as a multiple of the miss that is allowed.

    Attributes:
        space: what the replay on a richer space adds to one on the control's own.
        time: what that one finds beyond the stop's part.
        stop: what is left at the stop, after it has decayed until T.
    """

    space: float
    time: float
    stop: float

    @property
    def worst(self) -> str:
        return max(self._fields, key=lambda name: getattr(self, name))


def with_later_stop(plan: Plan, stop_fault: float) -> Plan:
    """The state at the stop falls about as the weight grows."""
    factor = min((1.5 * stop_fault / SHARE) ** 1.2, 1e6)
    return replace(plan, growth=min(plan.growth * factor, MOST_GROWTH))


def improved(plan: Plan, faults: Faults, dimension: int) -> Plan:
    """With each part mended that takes more than its share, as far as the limits allow."""
    if faults.stop > SHARE:
        plan = with_later_stop(plan, faults.stop)
    if faults.space > SHARE:
        plan = replace(plan, degree=min(plan.degree + 1, HIGHEST_DEGREE[dimension]))
    if faults.time > SHARE:
        # The error at T is of order 2k in the layers. If many more are needed, raise k instead.
        factor = max((2 * faults.time / SHARE) ** (1 / (2 * plan.time_degree)), 1.3)
        if factor > 2 and plan.time_degree < _HIGHEST_TIME_DEGREE:
            plan, factor = replace(plan, time_degree=plan.time_degree + 1), math.sqrt(factor)
        plan = replace(plan, fineness=min(plan.fineness * min(factor, 2), _MOST_FINENESS))
    return plan


def advice(faults: Faults, plan: Plan) -> str:
    """What the user can change, when no plan mends the worst fault."""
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
