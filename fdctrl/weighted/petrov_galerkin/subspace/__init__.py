"""The default system, solved on a small spatial basis that is grown from its residuals.

An unknown is an array with a row per time basis function, first for û and then for p̂. A row holds
either this rank's part of a finite element vector ("on the mesh") or coefficients ("on the basis").

`subspace_solver.py` is the entry point. `growth.py` holds the loop of docs/solvers.md, which solves
on the basis (`projected.py`, `elimination.py`) and enlarges the basis (`corrections.py`).
"""
