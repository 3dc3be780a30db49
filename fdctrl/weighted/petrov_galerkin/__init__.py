"""The default space-time system, and its direct, multigrid and subspace solvers."""
