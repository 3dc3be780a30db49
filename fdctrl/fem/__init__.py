"""Helpers over UFL and Firedrake. No other package uses their private or internal names."""
