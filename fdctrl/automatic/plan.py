"""The discretisation of one attempt, and the first one to try. docs/method.md gives the reasons."""

import math
from dataclasses import dataclass

import numpy as np

from fdctrl.problem import ControlProblem
from fdctrl.rates import FirstMode, NodalRates
from fdctrl.spacetime.changes import changes_in_time
from fdctrl.spacetime.layers import TimeScales, graded_nodes
from fdctrl.spacetime.weighted import WeightedCylinder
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
