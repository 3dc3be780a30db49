"""Crank–Nicolson time stepping on the user's mesh, for the replay and the baseline."""
