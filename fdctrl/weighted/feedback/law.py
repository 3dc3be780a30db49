"""`FeedbackLaw`, the result of `find_feedback`."""

from functools import cached_property
from typing import Self

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.classes import Expr, Zero

from fdctrl.numerics.algebra.rows import multiply
from fdctrl.numerics.fem.checkpoint import packed, unpacked
from fdctrl.numerics.fem.expressions import StateData, as_shaped, depends_on, polynomial_degree
from fdctrl.numerics.fem.loads import data_load
from fdctrl.problem.actuation.interior import Interior
from fdctrl.problem.actuation.span import ControlSpace
from fdctrl.problem.data_checks import check_domain
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.regions import WholeCells
from fdctrl.results.io.archive import Archive
from fdctrl.results.result import Contents, Storable
from fdctrl.simulation.simulate import Simulation, simulate
from fdctrl.weighted.feedback.closed_loop import Gains, StateFeedback
from fdctrl.weighted.spacetime.weights import UniformWeights


class FeedbackLaw(Storable):
    """A control that is computed from the present state, and so corrects its own errors.

    The methods that take a time raise ValueError if it is outside [0, T].

    Attributes:
        report: the replay of the closed loop.
        weights: the weights of the cost that the law minimises for the linearised equation.
        times: the time nodes of the gains. The last is the stop, after which only a holding
            control acts.

    Examples:
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1),
        ...     UnitIntervalMesh(10),
        ...     initial=1,
        ...     region=fdctrl.Box((0.2, 0.6)),
        ...     final_time=1,
        ... )
        >>> law = fdctrl.find_feedback(problem, tolerance=1e-2)

        The law cools a rod that is too warm, and leaves alone one that is on its target.

        >>> bool(assemble(law.control(0.5, 1) * dx) < 0)
        True
        >>> float(norm(law.control(0.5, 0)))
        0.0
    """

    _kind = "feedback"

    def __init__(self, problem: FrozenProblem, gains: Gains, chi: float) -> None:
        self._frozen = problem
        self._gains = gains
        self._space = gains.space
        self.times = gains.times.copy()
        self.weights = UniformWeights(chi, unit_free=True)
        self._steady_targets: dict[int, fd.Function] = {}

    def __repr__(self) -> str:
        return f"FeedbackLaw(vectors={len(self._gains.state_basis)}, stop={self.times[-1]:.6g})"

    @no_annotations
    def control(self, time: float, state: StateData) -> fd.Function:
        """Return v at this time, given the present y. The law keeps nothing between calls.

        `state` is data on the problem's mesh, and is quickest as a `Function`. A flow's may be a
        mixed `Function` of the velocity and the pressure. Under MPI every rank must call this.
        """
        return self._controls.function(self._response(time, state))

    @no_annotations
    def amplitudes(self, time: float, state: StateData) -> np.ndarray:
        """Return the array of the actuators' amplitudes aₖ at this time, given the present y.

        Raises:
            TypeError: if the control is not made of `Actuators`.
        """
        return self._controls.amplitudes(self._response(time, state))

    @cached_property
    def closed_loop(self) -> Simulation:
        """The `Simulation` of the law on its own problem. The pictures draw this run."""
        return simulate(self.problem, self)

    @cached_property
    def _applied(self) -> StateFeedback:
        return StateFeedback(self._frozen, self._gains, self.weights.chi)

    @property
    def _shown(self) -> Simulation:
        return self.closed_loop

    @property
    def _controls(self) -> ControlSpace:
        return self._frozen.controls(self._applied.degree)

    def _response(self, time: float, state: StateData) -> np.ndarray:
        """Return the control's coefficients, which are zero outside the region at this time."""
        time = self._frozen.checked_instant(time)
        law = self._applied
        coefficients = law.respond(time, law.measure(self._moments(time, state)))
        return self._controls.confined(coefficients, self._cells.at(time))

    def _moments(self, time: float, state: StateData) -> np.ndarray:
        """Return this rank's entries of ∫ (y − ȳ)·w, where w runs over the basis of `_space`."""
        problem = self._frozen
        degree = self._applied.degree
        if isinstance(state, fd.Function):
            parts = state.subfunctions
            if problem.model.has_pressure and parts[0].ufl_shape == problem.model.shape:
                state = parts[0]
            degree = max(polynomial_degree(parts[0]), 2)
        state = as_shaped("state", state, problem.model.shape)
        state = problem.at_user_time(state, time)
        target = self._target(time, degree)
        if isinstance(state, fd.Function) and state.function_space() == self._space:
            # In the gains' own space, one product with the mass matrix replaces an assembly.
            values = state.dat.data_ro - (0 if isinstance(target, Zero) else target.dat.data_ro)
            return multiply(self._mass, values.reshape(1, -1))[0]
        check_domain("state", state, problem.mesh)
        integrand = problem.model.weight * (state - target)
        return data_load(integrand, self._space, self._applied.degree).dat.data_ro.ravel()

    def _target(self, time: float, degree: int) -> Expr:
        """Return ȳ at this time, in elements of the same `degree` as the user's state.

        With another degree, a state that rests on its discrete target would seem to deviate, and
        would be controlled.
        """
        problem = self._frozen
        computed = problem.computed
        if isinstance(problem.target, Zero) and not computed:
            return problem.target
        is_trajectory = computed is not None and not computed.is_steady
        if is_trajectory or depends_on(problem.target, problem.time):
            return problem.target_in(degree, time)
        if degree not in self._steady_targets:
            self._steady_targets[degree] = problem.target_in(degree, 0.0)
        return self._steady_targets[degree]

    @cached_property
    def _cells(self) -> WholeCells:
        return self._frozen.control_cells()

    @cached_property
    def _mass(self) -> PETSc.Mat:
        """The mass matrix of `_space`."""
        everywhere = Interior((True,), ufl.as_ufl(1.0), weight=self._frozen.model.weight)
        return everywhere.pairing(self._space, fd.TestFunction(self._space))

    def _contents(self) -> Contents:
        gains = self._gains
        functions = {"sensors": packed(self._space, gains.state_basis)}
        has_outputs = gains.control_basis is not gains.state_basis
        if has_outputs:
            functions["outputs"] = packed(self._space, gains.control_basis)
        entries = {
            "feedback": {"chi": self.weights.chi, "outputs": has_outputs},
            "times": gains.times.tolist(),
        }
        return Contents(entries, functions, {"gains": gains.matrices})

    @classmethod
    def _restored(cls, archive: Archive) -> Self:
        problem = archive.problem
        header = archive.header
        space, states = unpacked(archive.function("sensors"), problem.model.shape)
        controls = states
        # Format 2 lacks the key "outputs". It has a second basis only for a Dirichlet control.
        if header["feedback"].get("outputs", any(problem.place.driven)):
            _, controls = unpacked(archive.function("outputs"), problem.model.shape)
        gains = Gains(space, np.array(header["times"]), archive.array("gains"), states, controls)
        return cls(problem, gains, header["feedback"]["chi"])
