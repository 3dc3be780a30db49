"""The paper's ten formulations, with their finite elements and their solvers.

docs/formulations.md states the formulations. They serve to repeat and compare the paper's
computations. The default formulation is in `weighted/petrov_galerkin/`.

- `statement.py` gives the notation, and the base class of a formulation.
- `heat.py` and `stokes.py` state the forms of the ten formulations.
- `catalogue.py` finds a formulation by name, and checks that it suits the problem.
- `elements.py` chooses each field's elements, and `product_space.py` builds the field's space.
- `assembly.py` turns forms into space-time matrices.
- `matrices.py` builds one formulation's linear system, and extracts the solved fields.
- `solvers.py` has the direct solver and the Arrow–Hurwicz iteration.
- `paper_solver.py` puts these parts together for `ControlSolver`.
"""
