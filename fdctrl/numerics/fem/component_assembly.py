"""Matrices of fields with several components, without the blocks between them that are zero.

Firedrake assembles and stores a block for every pair of components. In three dimensions, two thirds
of the entries of a Stokes operator's velocity block are then zeros.
"""

from collections.abc import Callable
from itertools import product

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Expr

from fdctrl.numerics.algebra.distributed import first_number
from fdctrl.numerics.fem.assembly import Assembly
from fdctrl.numerics.fem.expressions import lazy_fields
from fdctrl.numerics.fem.numbering import Space, local_size, without_shape

# On a smaller space, processing a form for each block would take longer than the zeros do.
_FEWEST_UNKNOWNS = 8_000


def is_assembled_by_components(space: Space) -> bool:
    is_large = space.mesh().topological_dimension == 3 and space.dim() >= _FEWEST_UNKNOWNS
    return is_large and space.value_size > 1 and len(space.value_shape) == 1


def matrix_assembly(form: ufl.Form) -> Callable[[], PETSc.Mat]:
    """Return a function that assembles a bilinear form, and overwrites its last matrix."""
    if all(is_assembled_by_components(each.function_space()) for each in form.arguments()):
        return _ComponentAssembly(form)
    assembly = Assembly(form)
    return lambda: assembly().petscmat


def assembled_matrix(form: ufl.Form) -> PETSc.Mat:
    return matrix_assembly(form)()


class _ComponentAssembly:
    """Assembles a scalar matrix for each pair of components that the form couples, and joins them.

    Blocks that have the same form, as a Laplacian's do, are assembled only once.
    """

    def __init__(self, form: ufl.Form) -> None:
        self._spaces = [argument.function_space() for argument in form.arguments()]
        self._forms = _scalar_forms(form)
        self._assemblies = {block: Assembly(block) for block in self._forms.values()}
        self._matrix: PETSc.Mat | None = None

    def __call__(self) -> PETSc.Mat:
        test_space, trial_space = self._spaces
        matrices = {form: assembly().petscmat for form, assembly in self._assemblies.items()}
        rows, columns = map(_entries_by_component, self._spaces)
        blocks = [[None] * len(columns) for _ in rows]
        for (row, column), form in self._forms.items():
            blocks[row][column] = matrices[form]
        if test_space == trial_space:
            for n, entries in enumerate(rows):  # PETSc's factorisations need the whole diagonal.
                blocks[n][n] = blocks[n][n] or _zero_diagonal(entries)
        nest = PETSc.Mat().createNest(blocks, rows, columns, test_space.comm)
        joined = nest.convert("aij", PETSc.Mat())
        nest.destroy()
        if self._matrix is None:
            self._matrix = joined
            if len(test_space) == len(trial_space) == 1:
                joined.setBlockSizes(test_space.block_size, trial_space.block_size)
        else:
            joined.copy(self._matrix, PETSc.Mat.Structure.SAME)
            joined.destroy()
        return self._matrix


def _scalar_forms(form: ufl.Form) -> dict[tuple[int, int], ufl.Form]:
    """Return the form of each block that is not zero, by its test and trial components."""
    test, trial = form.arguments()
    # UFL cannot expand the indices of an unevaluated `interpolate(...)` in the data.
    lazy = lazy_fields(*(integral.integrand() for integral in form.integrals()))
    hidden = {field: ufl.Coefficient(field.ufl_function_space()) for field in lazy}
    lowered = apply_algebra_lowering(ufl.replace(form, hidden))
    expanded = expand_indices(remove_complex_nodes(expand_derivatives(lowered)))
    forms = {}
    tests = map(fd.TestFunction, _component_spaces(test.function_space()))
    trials = map(fd.TrialFunction, _component_spaces(trial.function_space()))
    for (row, scalar_test), (column, scalar_trial) in product(enumerate(tests), enumerate(trials)):
        scalars = _only_component(test, row, scalar_test)
        scalars |= _only_component(trial, column, scalar_trial)
        block = ufl.replace(expanded, scalars)
        if not block.empty():
            forms[row, column] = ufl.replace(block, {new: old for old, new in hidden.items()})
    return forms


def _component_spaces(space: Space) -> list[Space]:
    mesh = space.mesh().unique()
    elements = [without_shape(part.ufl_element()) for part in space for _ in range(part.block_size)]
    return [fd.FunctionSpace(mesh, element) for element in elements]


def _only_component(argument: ufl.Argument, component: int, scalar: Expr) -> dict[Expr, Expr]:
    """Return the substitutions that make one component of `argument` a `scalar`, and the rest 0."""
    gradient = ufl.grad(argument)
    substitutions = {}
    for n, axis in np.ndindex(gradient.ufl_shape):
        substitutions[argument[n]] = scalar if n == component else ufl.zero()
        substitutions[gradient[n, axis]] = ufl.grad(scalar)[axis] if n == component else ufl.zero()
    return substitutions


def _entries_by_component(space: Space) -> list[PETSc.IS]:
    """Return the global indices of this rank's entries of each component."""
    first = first_number(space.comm, local_size(space))
    entries = []
    for part in space:
        width = part.block_size
        nodes = local_size(part) // width
        entries += [
            PETSc.IS().createStride(nodes, first + n, width, space.comm) for n in range(width)
        ]
        first += nodes * width
    return entries


def _zero_diagonal(entries: PETSc.IS) -> PETSc.Mat:
    size = entries.getSizes()
    matrix = PETSc.Mat().createAIJ((size, size), nnz=(1, 0), comm=entries.comm)
    matrix.setDiagonal(matrix.createVecLeft())
    return matrix
