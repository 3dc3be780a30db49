"""Independent checks of a control by time stepping, with no weights and no space-time mesh.

`replay/` judges every control. `search` is the loop that computes controls until one passes its
replay. `baseline/` computes the control of least norm, for comparison.
"""
