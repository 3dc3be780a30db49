"""Checks on a whole problem. All are collective: every rank raises, or none does.

problem.py runs them in order. The checks on a single expression are in `problem.data_checks`.
"""
