"""Runs of the full equation: `simulate`, and the targets that fdctrl computes.

`simulate` keeps the states of a run, and `record` keeps the user's control that drove it. `targets`
has the kinds of computed target, and `steady` has the solves for the steady ones.
"""
