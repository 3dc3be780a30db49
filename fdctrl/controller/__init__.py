"""A small controller that reads a few probes, and drives a few actuators.

`find` is the search: `designer` reduces the problem to a small model, `design/` designs on that
model, and the replay judges the result. `controller` is what the user gets, and `handover/` writes
it for other programs.
"""
