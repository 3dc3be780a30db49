"""Helpers over UFL and Firedrake. Only this package uses those libraries' internal names."""
