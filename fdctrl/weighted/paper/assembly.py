"""Assembly of a space-time matrix from integrands that are written at one instant.

With a quadrature rule in time, each block of the matrix is a sum of Kronecker products, each of a
matrix in space with a matrix in time. Quadrature points at which the integrand is the same share
one matrix in space.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from fdctrl.numerics.algebra.blocks import BlockVectors
from fdctrl.numerics.algebra.distributed import own_rows
from fdctrl.numerics.algebra.kronecker import kronecker_entries
from fdctrl.numerics.fem.assembly import Assembly, blocks_of
from fdctrl.numerics.fem.expressions import cell_field, depends_on
from fdctrl.numerics.fem.numbering import set_cell_values
from fdctrl.numerics.fem.quadrature import operator_measure
from fdctrl.numerics.fem.terminals import Parameter
from fdctrl.weighted.paper.elements import FieldElement
from fdctrl.weighted.paper.product_space import ProductSpace
from fdctrl.weighted.paper.statement import Integral, Symbols
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder

# The rule in time has this many more points than products of the polynomials need, because ρ⁻² can
# fall by many powers of e within a layer.
_EXTRA_GAUSS_POINTS = 4
# Each member of `Symbols`, in order, is given as a field's name and the order of a time derivative.
_SYMBOLS = ("z", 0), ("p", 0), ("p", 1), ("sigma", 0), ("lambda", 0), ("mu", 0)


class _Rule(NamedTuple):
    """A quadrature rule in time, whose points lie at the same `fractions` of every layer."""

    fractions: np.ndarray
    weights: np.ndarray


def _is_lumped_in_time(first: FieldElement, second: FieldElement) -> bool:
    """Return whether the block that couples these two fields has a lumped mass matrix in time.

    It does if one field is a pressure, and both have the same element in time. Lumping then only
    changes the pressure's basis. Without lumping, the huge late values would swamp the early ones.
    """
    pressure = "mean" in (first.space.zero, second.space.zero)
    same = (first.time_element, first.time_degree) == (second.time_element, second.time_degree)
    return pressure and same


class Assembler:
    """Assembles space-time matrices for the fields in `spaces`.

    Attributes:
        vectors: the layout of a space-time vector, which has one block for each field.
        instant: the mixed space, on the user's mesh, of all the fields at one instant.
        trial: the trial functions of `instant`, in which the integrands must be written.
        test: the test functions of `instant`.
        clock: the constant that stands for the time in the integrands.
        frozen: a field that, at each instant, takes the value of the state given to `freeze`.
    """

    def __init__(self, domain: WeightedCylinder, spaces: Mapping[str, ProductSpace]) -> None:
        self._domain = domain
        self._spaces = spaces
        self.vectors = BlockVectors(domain.base.comm, {n: s.shape for n, s in spaces.items()})
        # At one instant p_t is a field of its own.
        self._parts = [(name, order) for name, order in _SYMBOLS if name in spaces]
        self.instant = fd.MixedFunctionSpace([spaces[name].host for name, _ in self._parts])
        self.trial = self.symbols(fd.TrialFunctions(self.instant))
        self.test = self.symbols(fd.TestFunctions(self.instant))
        self.clock = Parameter(0.0)
        self._state_space = spaces.get("lambda", spaces["p"])
        self.frozen = fd.Function(self._state_space.host)
        self._frozen_values = np.zeros((self.frozen.dat.data_ro.size, self._state_space.shape[1]))
        self._region = cell_field(domain.base)
        self._gauss = _Rule(*domain.gauss_rule(domain.time_degree + 1 + _EXTRA_GAUSS_POINTS))

    def symbols(self, fields: Sequence[Expr]) -> Symbols:
        """Return the components of a function in the space `instant`, by name."""
        parts = dict(zip(self._parts, fields, strict=True))
        return Symbols(*map(parts.get, _SYMBOLS))

    def freeze(self, state: np.ndarray) -> None:
        """Set the state at which nonlinear terms are frozen, given as coefficients in λ's space."""
        self._frozen_values = self._state_space.nodal(state)

    def sweep(self, vector: np.ndarray, fractions: np.ndarray, into: fd.Function) -> Iterator[int]:
        """Step through the times at these `fractions` of each layer, and yield each time's index.

        Before each yield, `clock` is set to the time. The function `into`, in the space `instant`,
        is set to the fields that the space-time `vector` has at that time.
        """
        columns = [
            self._spaces[name].in_time(fractions, order)
            @ self._spaces[name].nodal(self.vectors.part(vector, name)).T
            for name, order in self._parts
        ]
        for n, time in enumerate(self._domain.times_at(fractions)):
            self.clock.assign(time)
            for part, values in zip(into.subfunctions, columns, strict=True):
                part.dat.data.ravel()[:] = values[n]
            yield n

    def matrix(self, symmetric: Iterable[Integral], coupling: Iterable[Integral] = ()) -> PETSc.Mat:
        """Return the matrix of the `symmetric` form, plus the `coupling` and its transpose."""
        blocks = defaultdict(list)
        for integrals, is_symmetric in (symmetric, True), (coupling, False):
            for integral in integrals:
                for (i, j), form in blocks_of(self._form(integral)):
                    # The transpose is added below. So a symmetric form contributes only its lower
                    # blocks, and half of each block on the diagonal.
                    if is_symmetric and i < j:
                        continue
                    block = self._block(integral, form, self._parts[i], self._parts[j])
                    key = self._parts[i][0], self._parts[j][0]
                    blocks[key].append(block / 2 if is_symmetric and i == j else block)
        return self.vectors.plus_transpose({key: sum(b[1:], b[0]) for key, b in blocks.items()})

    def _form(self, integral: Integral) -> ufl.Form:
        """Return the integral over space at one instant.

        The form includes ρ only if χ varies in space. `_block` applies the factors that depend on
        time alone.
        """
        domain = self._domain
        integrand = integral.integrand
        if integral.rho and not domain.uniform:
            tau = Parameter(domain.final_time) - self.clock
            integrand *= ufl.exp(Parameter(float(integral.rho)) * domain.base_chi / tau)
        if integral.over == "region":
            integrand *= self._region
        return expand_derivatives(integrand * operator_measure(domain.base, domain.degree))

    def _block(
        self, integral: Integral, form: ufl.Form, test: tuple[str, int], trial: tuple[str, int]
    ) -> csr_array:
        """Return this rank's rows of the block that couples two fields.

        `test` and `trial` each give a field's name and the order of its time derivative. In the
        numbering of both the rows and the columns, time varies fastest.
        """
        domain = self._domain
        rule = self._gauss
        rows = self._spaces[test[0]]
        columns = self._spaces[trial[0]]
        if integral.over == "stop":  # The rule is then one point, at the end of the last layer.
            last = domain.times[1:] == domain.times[-1]
            rule = _Rule(np.ones(1), last.astype(float))
        times = domain.times_at(rule.fractions)
        weights = rule.weights.copy()
        used = np.flatnonzero(weights)
        tau = domain.final_time - times[used]
        weights[used] *= tau**integral.tau
        if integral.rho and domain.uniform:
            weights[used] *= np.exp(integral.rho * float(domain.base_chi) / tau)

        left = rows.in_time(rule.fractions, test[1])
        right = columns.in_time(rule.fractions, trial[1])
        is_lumped = not integral.rho and _is_lumped_in_time(rows.choice, columns.choice)
        in_space = []
        in_time = []
        for points, matrix in self._in_space(form, rule, used, rows, columns):
            in_space.append(matrix)
            weighted = csr_array(left[points] * weights[points, np.newaxis])
            if is_lumped:
                in_time.append(scipy.sparse.diags_array(weighted.sum(axis=0), format="csr"))
            else:
                in_time.append(csr_array(weighted.T @ right[points]))
        shapes = rows.shape, (columns.embedding.getSize()[1], columns.shape[1])
        numbers = [np.arange(math.prod(shape)).reshape(shape) for shape in shapes]
        entries, i, j = kronecker_entries(in_space, in_time, *numbers)
        return csr_array((entries, (i, j)), (numbers[0].size, numbers[1].size))

    def _in_space(
        self,
        form: ufl.Form,
        rule: _Rule,
        used: np.ndarray,
        rows: ProductSpace,
        columns: ProductSpace,
    ) -> Iterator[tuple[np.ndarray, csr_array]]:
        """Yield each group of time points that share one matrix in space, with that matrix.

        A time point is an index into the points of `rule` over all the layers. Only the points in
        `used` are grouped.
        """
        domain = self._domain
        integrand = form.integrals()[0].integrand()
        times = domain.times_at(rule.fractions)
        layers = used // len(rule.fractions)
        frozen = None
        if depends_on(integrand, self.frozen):
            frozen = self._state_space.in_time(rule.fractions) @ self._frozen_values.T
        if frozen is not None or depends_on(integrand, self.clock):
            groups = used  # Each point needs its own matrix.
        elif depends_on(integrand, self._region):
            groups = domain.stages[layers]
        else:
            groups = np.zeros_like(used)

        # The form is assembled on the host spaces, and then multiplied by both embeddings. The two
        # products reuse their storage from group to group.
        assembly = Assembly(form)
        half = None
        whole = None
        transpose = rows.embedding.transpose(PETSc.Mat())
        for group in np.unique(groups):
            points = used[groups == group]
            self.clock.assign(times[points[0]])
            set_cell_values(self._region, domain.active[points[0] // len(rule.fractions)])
            if frozen is not None:
                self.frozen.dat.data.ravel()[:] = frozen[points[0]]
            half = assembly().petscmat.matMult(columns.embedding, result=half)
            whole = transpose.matMult(half, result=whole)
            yield points, own_rows(whole)
