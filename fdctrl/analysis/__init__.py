"""Questions about a problem, other than how to control it: its state, and convergence."""
