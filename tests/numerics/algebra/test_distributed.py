"""Conversion between parallel PETSc matrices and each rank's rows."""

import firedrake as fd
import numpy as np
import pytest

from fdctrl.numerics.algebra.distributed import own_rows, without_zeros


@pytest.mark.two_ranks
@pytest.mark.parametrize("test_degree", [2, 1], ids=["square", "rectangular"])
def test_dropping_zeros_keeps_the_entries_the_layout_and_the_diagonal(test_degree):
    """The form has no term for the second component, whose rows and columns are stored zeros."""
    mesh = fd.UnitSquareMesh(3, 3)
    y = fd.TrialFunction(fd.VectorFunctionSpace(mesh, "CG", 2))
    w = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", test_degree))
    matrix = fd.assemble(y[0] * w[0] * fd.dx, mat_type="aij").petscmat

    sparser = without_zeros(matrix.copy())

    assert sparser.getSizes() == matrix.getSizes()
    assert sparser.getBlockSizes() == matrix.getBlockSizes()
    assert (own_rows(sparser) != own_rows(matrix)).nnz == 0
    pointers, columns, values = sparser.getValuesCSR()
    rows = np.arange(*sparser.getOwnershipRange()).repeat(np.diff(pointers))
    assert values[rows != columns].all()
    if test_degree == 2:
        assert np.count_nonzero(rows == columns) == matrix.getLocalSize()[0]
