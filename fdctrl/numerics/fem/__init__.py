"""Helpers over UFL and Firedrake. Only this package uses those libraries' internal names.

Here and in other packages, fdctrl works around these traps in Firedrake and its libraries:

- An integral over an unknown marker is silently zero. fdctrl refuses the marker, and lists the
  valid ones. See test_bad_input.py and test_boundaries.py.
- In parallel, a boundary condition on several markers loses nodes. fdctrl asks for the nodes of one
  marker at a time. See test_boundaries.py.
- The partition of a mesh changes from run to run, and with it the points of an asymmetric
  quadrature rule. fdctrl follows jumps in the initial state with its own rule. The tests on two
  ranks fix the partition. See test_cut_cells.py.
- Firedrake's reader drops Gmsh's group names, and fails on many valid files. fdctrl has its own
  reader, `read_mesh`. See test_gmsh.py.
- In parallel, PETSc frees dropped objects only when asked. fdctrl destroys large factors itself,
  and collects the rest whenever it builds a `System`. See the study `memory`.
- `v.sub(i)` holds the array of all of `v`. fdctrl rewrites views as entries of the whole
  `Function`. See test_views.py.
- UFL reduces `0*y*w` to a zero without `w`. fdctrl keeps that wall natural, or asks for
  `Constant(0)`. See test_firedrake_input.py.
- `ds` ignores a marker's interior facets. fdctrl refuses the marker, or warns. See
  test_firedrake_input.py.
- `VertexOnlyMesh` gathers all points on every rank. fdctrl sizes batches by their total. See
  test_cut_cells.py.
- HDF5 does not survive a failed write. fdctrl reserves the room first. See test_lost_work.py.
- `VTKFile` overwrites at once, and does not escape names. fdctrl writes a draft, and then its own
  index. See test_lost_work.py.
- mpi4py's `bcast` copies arrays, and fails above 2 GiB. fdctrl uses `pkl5`. See test_lost_work.py.
- MUMPS reads its options only when it factorises. fdctrl keeps them in PETSc's database until then.
  See test_faults.py.
- PETSc's incomplete factorisations have an absolute threshold for zero pivots. fdctrl sets that to
  zero, so that units do not matter. See test_solves.py.
- The assembler rebuilds the dual space at each call. fdctrl calls the assembler's loops directly.
- MUMPS can run out of workspace. fdctrl factorises again with more workspace. See
  test_control_solver.py.
- Without an outlet, the pressure is determined only up to a constant. fdctrl pins the pressure at
  every time node. See test_stokes.py and test_boundaries.py.
- A boundary condition is easily applied to the wrong part of a mixed space. fdctrl lets users name
  components, and never index a mixed space. See test_extensions.py.
- On an extruded mesh, the space `R` × `CG` has one value for each cell. fdctrl uses no such space.
- C1 elements cannot be extruded. fdctrl embeds them in Lagrange spaces. See test_formulations.py.
- The estimated quadrature degree of an exponential is huge. fdctrl sets the degree of each integral
  that contains a weight. See test_solution.py.
- There is no map from a mesh to its extrusion. fdctrl finds each column of nodes from the cell
  maps. See test_transfers.py.
- VTK output of an extruded mesh is warped. fdctrl writes a time series on the user's mesh. See
  test_pictures.py.
- Checkpoints of extruded meshes fail, and loading any checkpoint runs stored code. fdctrl saves the
  fields once, on the user's mesh, with JSON in place of code. See test_saving.py.
- Multigrid on its own loses accuracy, and repeated solves hang. fdctrl uses multigrid as a
  preconditioner for FGMRES. See test_multigrid.py.
- If one rank raises an error, the other ranks wait for ever. fdctrl makes every check collective.
  See the tests marked `two_ranks`.
- pyadjoint's annotation is global, and `Constant.assign` is not taped. fdctrl uses its own tape,
  whose blocks record their times. See test_solution.py and test_baseline.py.
- pyadjoint evaluates every block again, and does not tell a block the functional. A block that
  refuses looks for the `ReducedFunctional` among its callers. See test_untaped.py.
- Interpolation takes a shared node from one cell, but its adjoint averages over the cells. fdctrl
  takes that adjoint on a discontinuous space. See test_gradients.py.
- A taped gradient may be right only at the point where it was taped. The Taylor tests use a
  different point. See test_baseline.py.
- Gradients in the ℓ² inner product depend on the mesh. fdctrl takes gradients in L². See
  test_baseline.py.
"""

import numpy as np
from firedrake.petsc import PETSc

if np.issubdtype(PETSc.ScalarType, np.complexfloating):
    raise ImportError(
        "fdctrl computes with real numbers, but this is a complex build of Firedrake. "
        "Activate an environment that has Firedrake's default, real build"
    )
