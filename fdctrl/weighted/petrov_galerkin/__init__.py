"""The default space-time system, and its direct, multigrid and subspace solvers.

`forms.py` states the system in UFL, and `terms.py` states it again as a sum of Kronecker products,
which is the form that the solvers use. `choice.py` chooses among the solvers in `full/` and
`subspace/`. docs/method.md derives the system, and docs/solvers.md explains the solvers.
"""
