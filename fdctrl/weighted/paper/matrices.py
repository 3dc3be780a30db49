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


def _growth(statement: type[Statement], name: str) -> int:
    """Return the power n for which the named field is about as large as ρⁿ."""
    if statement.scaled:
        return 0
    return -1 if name in MULTIPLIERS else 1


class PaperSystem:
    """The linear system  `matrix` `unknown` = `load`  of one formulation.

    The fields vary over many orders of magnitude, so the system is equilibrated: each row and each
    column is multiplied by the expected size of its coefficient.

    Attributes:
        spaces: the `ProductSpace` of each field, by name.
        sizes: the expected sizes. The fields' coefficients are `sizes` * `unknown`.
        is_multiplier: the mask of this rank's entries of `unknown` that belong to λ or μ.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        domain: WeightedCylinder,
        statement: type[Statement],
        choices: Mapping[str, FieldElement],
    ) -> None:
        self.domain = domain
        self.spaces = {}
        reaches_final_time = domain.times[-1] == domain.final_time
        for name, choice in choices.items():
            is_pressure = choice.space.zero == "mean"
            shape = () if is_pressure else problem.initial.ufl_shape
            growth = _growth(statement, name)
            zero_at_end = reaches_final_time and name == "lambda"
            self.spaces[name] = ProductSpace(domain, choice, shape, growth, zero_at_end=zero_at_end)
        self.assembler = Assembler(domain, self.spaces)
        problem = problem.on_clock(self.assembler.clock)
        self.statement = statement(problem, domain.base_chi, self.assembler.frozen)

        vectors = self.assembler.vectors
        self.sizes = vectors.zero()
        self.load = vectors.zero()
        self.unknown = vectors.zero()
        self.is_multiplier = np.zeros(self.sizes.getLocalSize(), dtype=bool)
        for name, space in self.spaces.items():
            vectors.part(self.sizes.array, name)[:] = space.sizes()
            vectors.part(self.is_multiplier, name)[:] = name in MULTIPLIERS

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The equilibrated saddle point matrix [[A, Bᵀ], [B, 0]] of the forms α and β."""
        fields = self.assembler.trial, self.assembler.test
        matrix = self.equilibrated(self.statement.alpha(*fields), self.statement.beta(*fields))
        # Store zeros in the pattern of the mass matrix. MUMPS then eliminates all the fields at a
        # node together, which halves its time.
        pattern = self._mass.duplicate(copy=False)
        matrix.axpy(1.0, pattern, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return matrix

    def equilibrated(self, symmetric: list[Integral], coupling: list[Integral]) -> PETSc.Mat:
        """Return the matrix of `Assembler.matrix`, with its rows and columns scaled by `sizes`."""
        matrix = self.assembler.matrix(symmetric, coupling)
        matrix.diagonalScale(self.sizes, self.sizes)
        return matrix

    def freeze(self) -> None:
        """Freeze the nonlinear term at the present y − ȳ, which is −λ."""
        self.assembler.freeze(-self._coefficients("lambda"))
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
        """Return the space-time L² norm of the deviation y − ȳ = −λ in `unknown`."""
        entries = np.zeros_like(self.is_multiplier)
        self.assembler.vectors.part(entries, "lambda")[:] = True
        return self.norm(unknown, entries)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        """The space-time mass matrix of all the fields, which is not equilibrated."""
        trial, test = (s._replace(p_t=None) for s in (self.assembler.trial, self.assembler.test))
        pairs = [(u, w) for u, w in zip(trial, test, strict=True) if u is not None]
        return self.assembler.matrix([Integral(ufl.inner(u, w)) for u, w in pairs])

    def fields(self) -> Fields:
        """Return the fields, with J = ½ α(x, x) and its dual value ½ ∫ u0·p(0)."""
        x = self.unknown.copy()
        x.array[self.is_multiplier] = 0.0
        cost = x.dot(self.matrix @ x) / 2
        dual_cost = self.load.dot(x) / 2
        adjoint = self.spaces["p"].function(self._coefficients("p"), "adjoint")
        z = CylinderField.of(self.domain, self._weighted_state())
        p = CylinderField.of(self.domain, adjoint)
        return Fields(z, p, cost, dual_cost, self.statement.scaled)

    def _weighted_state(self) -> fd.Function:
        """Return z on the extruded mesh. If z is not an unknown, interpolate L*p + ∇σ."""
        if "z" in self.spaces:
            return self.spaces["z"].function(self._coefficients("z"), "weighted state")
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

    def _coefficients(self, name: str) -> np.ndarray:
        """Return the named field's coefficients in the present solution, by [space, time]."""
        return self.assembler.vectors.part(self.unknown.array_r * self.sizes.array_r, name)
