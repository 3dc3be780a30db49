"""Helpers that know nothing of control: `support`, linear `algebra`, and finite elements in `fem`."""
