"""The system on the whole mesh, solved by Firedrake: by a factorisation, or by multigrid."""
