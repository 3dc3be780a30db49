"""The paper's ten formulations, their finite elements, and their solvers."""
