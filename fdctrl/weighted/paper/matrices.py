"""The discrete linear system of one of the paper's formulations."""

import math
from collections.abc import Mapping
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.classes import Expr

from fdctrl.numerics.fem.expressions import discontinuous_space
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.weighted.paper.assembly import Assembler
from fdctrl.weighted.paper.elements import MULTIPLIERS, FieldElement
from fdctrl.weighted.paper.product_space import ProductSpace
from fdctrl.weighted.paper.statement import Integral, Statement
from fdctrl.weighted.spacetime.cylinder import discontinuous_in_time
from fdctrl.weighted.spacetime.fields import CylinderField, Fields
from fdctrl.weighted.spacetime.time_basis import TimeBasis
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder


class PaperSystem:
    """The equilibrated system `matrix` `unknown` = `load`. The fields are `sizes` * `unknown`."""

    def __init__(
        self,
        problem: FrozenProblem,
        domain: WeightedCylinder,
        statement: type[Statement],
        choices: Mapping[str, FieldElement],
    ) -> None:
        self.domain = domain
        self.spaces = {}
        to_the_end = domain.times[-1] == domain.final_time
        for name, choice in choices.items():
            shape = () if choice.space.zero == "mean" else problem.initial.ufl_shape
            growth = 0 if statement.scaled else -1 if name in MULTIPLIERS else +1
            zero_at_end = to_the_end and name == "lambda"
            self.spaces[name] = ProductSpace(domain, choice, shape, growth, zero_at_end=zero_at_end)
        self.assembler = assembler = Assembler(domain, self.spaces)
        problem = problem.on_clock(assembler.clock)
        self.statement = statement(problem, domain.base_chi, assembler.frozen)

        vectors = assembler.vectors
        self.sizes, self.load, self.unknown = (vectors.zero() for _ in range(3))
        self.is_multiplier = np.zeros(self.sizes.getLocalSize(), dtype=bool)
        for name, space in self.spaces.items():
            vectors.part(self.sizes.array, name)[:] = space.sizes()
            vectors.part(self.is_multiplier, name)[:] = name in MULTIPLIERS

    @cached_property
    def matrix(self) -> PETSc.Mat:
        fields = self.assembler.trial, self.assembler.test
        matrix = self.equilibrated(self.statement.alpha(*fields), self.statement.beta(*fields))
        # With these zeros stored MUMPS eliminates a node's fields together, in half the time.
        pattern = self._mass.duplicate(copy=False)
        matrix.axpy(1.0, pattern, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return matrix

    def equilibrated(self, symmetric: list[Integral], coupling: list[Integral]) -> PETSc.Mat:
        matrix = self.assembler.matrix(symmetric, coupling)
        matrix.diagonalScale(self.sizes, self.sizes)
        return matrix

    def freeze(self) -> None:
        """Freeze the nonlinear term at the present y − ȳ, which is −λ."""
        self.assembler.freeze(-self._member("lambda"))
        self.__dict__.pop("matrix", None)

    def set_initial(self, deviation: Expr) -> None:
        """Assemble the right-hand side ∫ u0·p'(0) into `load`, for u0 = `deviation`."""
        space = self.spaces["p"]
        in_space = space.embedding.createVecRight()
        with self.domain.initial_load(deviation, space.host, self.statement.scaled).dat.vec as load:
            space.embedding.multTranspose(load, in_space)
        part = self.assembler.vectors.part
        part(self.load.array, "p")[:, 0] = in_space.array_r * part(self.sizes.array_r, "p")[:, 0]

    def norm(self, unknown: PETSc.Vec, entries: np.ndarray) -> float:
        """Return the space-time L² norm of the part of `unknown` in the mask `entries`."""
        part = unknown * self.sizes
        part.array[~entries] = 0.0
        return math.sqrt(abs(part.dot(self._mass @ part)))

    def deviation_norm(self, unknown: PETSc.Vec) -> float:
        entries = np.zeros_like(self.is_multiplier)
        self.assembler.vectors.part(entries, "lambda")[:] = True
        return self.norm(unknown, entries)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        trial, test = (s._replace(p_t=None) for s in (self.assembler.trial, self.assembler.test))
        pairs = [(u, w) for u, w in zip(trial, test, strict=True) if u is not None]
        return self.assembler.matrix([Integral(ufl.inner(u, w)) for u, w in pairs])

    def fields(self) -> Fields:
        """Return the fields, with J = ½ α(x, x) and its dual value ½ ∫ u0·p(0)."""
        x = self.unknown.copy()
        x.array[self.is_multiplier] = 0.0
        cost = x.dot(self.matrix @ x) / 2
        dual_cost = self.load.dot(x) / 2
        adjoint = self.spaces["p"].function(self._member("p"), "adjoint")
        z, p = (CylinderField.of(self.domain, f) for f in (self._weighted_state(), adjoint))
        return Fields(z, p, cost, dual_cost, self.statement.scaled)

    def _weighted_state(self) -> fd.Function:
        if "z" in self.spaces:
            return self.spaces["z"].function(self._member("z"), "weighted state")
        domain = self.domain
        assembler = self.assembler
        space = discontinuous_space(domain.base, domain.degree, assembler.frozen.ufl_shape)
        element = discontinuous_in_time(domain.time_degree)
        basis = TimeBasis(domain.times, element)
        instant = fd.Function(assembler.instant)
        state = self.statement.weighted_state(assembler.symbols(fd.split(instant)))
        interpolation = fd.interpolate(state, space)
        columns = [
            fd.assemble(interpolation).dat.data_ro.ravel()
            for _ in assembler.sweep((self.unknown * self.sizes).array_r, basis.fractions, instant)
        ]
        return domain.from_columns(np.transpose(columns), space, element, "weighted state")

    def _member(self, name: str) -> np.ndarray:
        return self.assembler.vectors.part(self.unknown.array_r * self.sizes.array_r, name)
