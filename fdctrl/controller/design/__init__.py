"""The design of a controller on a `SmallModel`, which needs no mesh.

`goal` states what is asked. `lqg` solves the Riccati equations, for the weights that `weights`
proposes, and `reduction` lowers the order of the result. `planning` plans the feedforward.
`search` picks among the designs by the closed-loop runs of `trials`, or `nonlinear` does by runs of
the equation itself. If no design passes, `causes` finds out why.
"""
