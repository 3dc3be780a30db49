"""Crank–Nicolson time stepping of a `System`."""
