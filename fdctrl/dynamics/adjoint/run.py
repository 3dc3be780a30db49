"""`RunAdjoint`: the backward sweep over the steps of a run."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from fdctrl.dynamics.adjoint.control import ControlAdjoint
from fdctrl.dynamics.adjoint.data import DataAdjoint
from fdctrl.dynamics.adjoint.momentum import MomentumAdjoint
from fdctrl.dynamics.adjoint.steps import LinearAdjointSteps, NonlinearAdjointSteps, reactions
from fdctrl.dynamics.adjoint.terms import VectorSum
from fdctrl.dynamics.controls import Forcing
from fdctrl.dynamics.momentum import Momentum
from fdctrl.dynamics.stepping.march import Part
from fdctrl.dynamics.stepping.schedule import Step
from fdctrl.numerics.fem.gradients import Gradient
from fdctrl.numerics.support import progress

# A run that kept only checkpoints repeats at least this many steps on end, since each jump back in
# time may cost a factorisation.
_FEWEST_REPEATED = 32


@dataclass(frozen=True)
class Trace:
    """What the adjoint needs of a finished run.

    Attributes:
        forcing: the control as it acted, with its wiring to the system.
        plan: the steps.
        parts: the parts of each step that was cut or halved, by its number.
        values: returns the state after n steps, without a lift. It is quickest for increasing n.
        stride: the number of steps between the states that the run has kept.
        shares: returns the factor of each of those `values` in the state at a time, by its n.
        momentum: returns a flow's balance of momentum.
    """

    forcing: Forcing
    plan: list[Step]
    parts: dict[int, list[Part]]
    values: Callable[[int], np.ndarray]
    stride: int
    shares: Callable[[float], dict[int, float]]
    momentum: Callable[[], Momentum]


class RunAdjoint:
    """Collects a functional's derivatives by a run's results, and turns them into its gradient.

    Args:
        trace: the run.
        gradient: the sum to which the derivative by the problem's data is added.
        by_control: takes a time, and the derivative by the control's coefficients at that time. It
            is None if no such derivative is wanted.
    """

    def __init__(
        self,
        trace: Trace,
        gradient: Gradient,
        by_control: Callable[[float, np.ndarray], None] | None,
    ) -> None:
        self.gradient = gradient
        self.by_control = by_control
        self._trace = trace
        self._forcing = trace.forcing
        self._wiring = trace.forcing.wiring
        self._system = system = self._wiring.system
        self._zero = np.zeros(system.states.size)
        self._data = DataAdjoint(system, gradient)
        self._control = ControlAdjoint(self._wiring, gradient, self._data)
        self._later_sums: list[VectorSum] = []
        # For each n, the terms of the derivative by the state after n steps. A probe's term is
        # computed only when it is needed, which saves the memory of a second run.
        self._by_states: dict[int, list[tuple[float, Callable[[], np.ndarray]]]] = defaultdict(list)

    def add_state(self, time: float, by_state: Callable[[], np.ndarray]) -> None:
        """Add the derivative by the state at this time, with the control's wall values."""
        for n, share in self._trace.shares(time).items():
            self._by_states[n].append((share, by_state))
        if time > 0 and self._system.traces:
            self._add_control([time], [1.0], self._zero, by_state())

    def add_initial_lift(self, by_lift: np.ndarray) -> None:
        """Add the derivative by `System.initial_lift`."""
        self._data.add_initial_lift(by_lift)

    def add_target(self, time: float, by_target: np.ndarray) -> None:
        """Add the derivative by the nodal values of a target that is given as data."""
        self._target.add(time, by_target)

    def add_flow(self, time: float, by_pressure: np.ndarray, by_reactions: np.ndarray) -> None:
        """Add the derivatives by a flow's pressure and by its reactions, at this time."""
        by = self._momentum.transposed(time, by_pressure, by_reactions)
        self.add_state(time, lambda: by.state)
        self._add_control([time], [1.0], by.load, self._zero)
        if self._system.traces:
            increment, _ = self._trace.momentum().control_with_rate(time)
            weights = [-1 / increment, 1 / increment]
            self._add_control([time, time + increment], weights, self._zero, by.wall_rate)

    @progress.task("differentiating the simulation")
    def sweep(self) -> None:
        """Step from the last state that the functional uses back to t = 0."""
        trace = self._trace
        system = self._system
        last = max(self._by_states, default=0)
        self._steps: LinearAdjointSteps | NonlinearAdjointSteps
        if system.linear:
            self._steps = LinearAdjointSteps(system, trace.plan[last - 1])
        else:
            self._steps = NonlinearAdjointSteps(system)
        later = self._zero
        states = self._states_backwards(last)
        after = next(states)
        for n, before in zip(reversed(range(last)), states, strict=True):
            progress.report(f"{n} steps to go")
            later = later + self._by_state(n + 1)
            parts = trace.parts.get(n, [Part(trace.plan[n], after, [])])
            starts = [before, *(part.state for part in parts[:-1])]
            for part, start in zip(reversed(parts), reversed(starts), strict=True):
                later = self._through_part(part, start, later)
            after = before
        self._steps.destroy()
        self._data.add_initial(later + self._by_state(0), after)
        self._control.finish()
        self._data.finish()
        for term in self._later_sums:
            term.finish()

    def _through_part(self, part: Part, start: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Return the derivative by the state before one `March._take`, given that by the one after.

        The wall values are linear in time over the pieces into which a part may have been halved.
        """
        system = self._system
        data = self._data
        step = part.step
        needs_states = data.operator or data.capacity or not system.linear
        lift = self._zero
        if needs_states and system.traces:
            _, lift = self._wiring(self._forcing.mean(step))
        path = [(0.0, start + lift), *part.halves, (1.0, part.state + lift)]
        by_lift = -later
        by_load = by_start = by_end = self._zero
        for (first, before), (last, after) in reversed(list(pairwise(path))):
            ends = step.start + step.length * np.array([first, last])
            piece = replace(step, start=ends[0], end=ends[1]) if part.halves else step
            change = after - before
            point = before + step.theta * change
            adjoint, product = self._steps.solve(piece, point, later)
            by_walls = reactions(system, piece, later, adjoint, product)
            later = later - piece.length * product - by_walls
            data.operator.add(piece.time, point, piece.length * adjoint)
            data.capacity.add(piece.time, change, adjoint)
            by_load = by_load + piece.length * adjoint
            by_end = by_end + last * by_walls
            if last < 1:
                by_start = by_start + (1 - last) * by_walls
        later += by_start
        data.source.add(step.time, by_load)
        data.walls.add(step.end, by_end)
        by_lift = by_lift + later + by_end if system.traces else self._zero
        self._add_control(*self._forcing.quadrature(step), by_load, by_lift)
        return later

    def _add_control(
        self, times: list[float], weights: Iterable[float], by_load: np.ndarray, by_lift: np.ndarray
    ) -> None:
        """Add the derivative through the sum of the control at some times, with these weights."""
        self._control.add(by_load, by_lift, partial(self._forcing.weighted, times, weights))
        if self.by_control:
            by_sum = self._control.by_coefficients(by_load, by_lift)
            for time, weight in zip(times, weights, strict=True):
                self.by_control(time, self._wiring.confined(time, weight * by_sum))

    def _by_state(self, n: int) -> np.ndarray | float:
        return sum(share * term() for share, term in self._by_states.pop(n, ()))

    def _states_backwards(self, last: int) -> Iterator[np.ndarray]:
        """Yield the states from that after `last` steps to the first. No step is repeated twice."""
        stride = self._trace.stride
        stride *= math.ceil(_FEWEST_REPEATED / stride)
        for first in reversed(range(0, last + 1, stride)):
            numbers = range(first, min(first + stride, last + 1))
            yield from reversed([self._trace.values(n) for n in numbers])

    @cached_property
    def _target(self) -> VectorSum:
        self._later_sums.append(self._data.interpolant(self._system.problem.target))
        return self._later_sums[-1]

    @cached_property
    def _momentum(self) -> MomentumAdjoint:
        momentum = MomentumAdjoint(self._system, self._trace.momentum(), self.gradient, self._data)
        self._later_sums.append(momentum.target_rate)
        return momentum
