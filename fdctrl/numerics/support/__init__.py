"""Plain helpers that know nothing of finite elements: arguments, MPI, progress and warnings."""
