"""How the control acts on the equation.

A `Place` says where the control acts: in cells (interior.py) or on the boundary (boundary.py). A
`Span` says which functions are admitted there: any field (span.py), or the combinations of a few
fixed shapes (actuators.py).
"""
