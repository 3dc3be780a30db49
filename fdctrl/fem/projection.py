"""The L² projection of users' data onto polynomials on each cell."""

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from fdctrl.algebra.sparse_solver import SparseSolver
from fdctrl.fem.expressions import discontinuous_space, functions_from_rows
from fdctrl.fem.loads import data_load
from fdctrl.fem.quadrature import operator_measure


def cellwise_projection(data: Expr, mesh: fd.MeshGeometry, degree: int) -> fd.Function:
    space = discontinuous_space(mesh, degree, data.ufl_shape)
    product = ufl.inner(fd.TrialFunction(space), fd.TestFunction(space))
    mass = fd.assemble(product * operator_measure(mesh, degree), mat_type="aij").petscmat
    solver = SparseSolver(mass, np.empty(0, dtype=int), "cg")
    values = solver.solve(data_load(data, space, degree).dat.data_ro.reshape(1, -1))
    solver.destroy()
    return functions_from_rows(space, values, "projection")[0]
