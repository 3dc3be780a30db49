"""Multigrid that coarsens in space alone, and smooths on patches that span all time."""
