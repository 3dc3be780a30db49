"""The default formulation with the subspace solver, as `ControlSolver` sees it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.arguments import positive_number, whole_number
from fdctrl.formulations import Fields
from fdctrl.formulations.terms import SystemTerms
from fdctrl.parallel import anywhere, total
from fdctrl.problem import ControlProblem
from fdctrl.solvers.continuation import DEFAULT_METHOD, LIMITS, METHODS, Method
from fdctrl.solvers.diagnostics import check_duality
from fdctrl.solvers.discretisation import Discretisation, Outcome
from fdctrl.solvers.presets import PRESETS, SUBSPACE
from fdctrl.solvers.subspace.basis import Basis
from fdctrl.solvers.subspace.growth import Accuracy, Growth, Limits
from fdctrl.solvers.subspace.linear import solve_linear
from fdctrl.solvers.subspace.nonlinear import NonlinearSolve
from fdctrl.solvers.subspace.system import ProjectedSystem
from fdctrl.spacetime.cylinder import continuous_in_time, discontinuous_in_time
from fdctrl.spacetime.fields import CylinderField
from fdctrl.spacetime.weighted import WeightedCylinder
from fdctrl.states import StateSpace


class SubspaceDiscretisation(Discretisation):
    def __init__(
        self,
        problem: ControlProblem,
        domain: WeightedCylinder,
        most_vectors: int,
        options: Mapping[str, Any],
        method: Method = METHODS[DEFAULT_METHOD],
        prefix: str | None = None,
        miss: float = math.inf,
    ) -> None:
        """The basis grows until the error that it causes in y(T) is also estimated below `miss`."""
        self.domain, self._states = domain, StateSpace(problem.model, problem.mesh, domain.degree)
        terms = SystemTerms(problem, domain, self._states)
        self.unknowns = self._states.space.dim() * terms.rule.size

        options = PRESETS[SUBSPACE] | LIMITS | dict(options)
        error, change = (
            positive_number(key, options.pop(key)) for key in ("ksp_rtol", "snes_stol")
        )
        enlargements, iterations = (
            whole_number(key, options.pop(key), least=1) for key in ("ksp_max_it", "snes_max_it")
        )
        self._accuracy = Accuracy(error, change, miss)

        def configure(ksp: PETSc.KSP) -> None:
            """The other options are for the solves in space."""
            if options or prefix:
                petsctools.set_from_options(ksp, options, options_prefix=prefix)

        self._growth = Growth(terms, Limits(enlargements, most_vectors), configure)
        self._system = ProjectedSystem(terms, self._growth.basis)
        self._nonlinear = None
        if not problem.model.linear:
            self._nonlinear = NonlinearSolve(self._system, self._growth, method, iterations)
        self._coefficients = np.empty(0)

    @property
    def preset(self) -> str:
        return SUBSPACE

    @property
    def solver(self) -> PETSc.KSP:
        return self._growth.corrections.factors[0].ksp

    @property
    def basis(self) -> Basis:
        return self._growth.basis

    def solve(self, deviation: Expr) -> Outcome:
        states, domain, comm = self._states, self.domain, self._states.mesh.comm
        load = states.padded(domain.initial_load(deviation, states.states, scaled=True))
        load[states.on_boundary] = 0.0
        self._coefficients, history = self._solve(load)

        k, entries = domain.time_degree, np.count_nonzero(~states.is_pressure)
        values = self.basis.expand(self._coefficients)[:, :entries]
        u, p = np.split(values, [k * domain.layers])
        fields = Fields(
            CylinderField(domain, states.states, discontinuous_in_time(k - 1), u, "scaled state"),
            CylinderField(domain, states.states, continuous_in_time(k), p, "scaled adjoint"),
            cost=self._system.cost(self._coefficients),
            dual_cost=total(comm, load[:entries] @ p[0]) / 2,
            scaled=True,
        )
        if not self._nonlinear:
            check_duality(fields)
        return Outcome(fields, history)

    def state_after_the_stop(self) -> float:
        """An estimate of how far from the target the last solve's early stop alone leaves y(T)."""
        return self._system.state_after_the_stop(self._coefficients) if len(self.basis) else 0.0

    def _solve(self, load: np.ndarray) -> tuple[np.ndarray, list[float]]:
        if not anywhere(self._states.mesh.comm, load):
            return np.zeros((self._system.terms.rule.size, len(self.basis))), [1.0]
        if self._nonlinear:
            return self._nonlinear(load, self._accuracy)
        return solve_linear(self._system, self._growth, load, self._accuracy), [1.0]
