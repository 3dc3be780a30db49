"""Checks on a problem's data. All are collective: every rank raises, or none does."""
