"""Solving the space-time system, and the solution that results."""
