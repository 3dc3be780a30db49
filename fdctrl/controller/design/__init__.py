"""The design of a controller on a `SmallModel`, which needs no mesh.

`goal` states what is asked. `lqg` solves the Riccati equations, for the weights that `weights`
proposes, and `reduction` lowers the order of the result. `planning` plans the feedforward.
`trials` runs the closed loop, also from the other `starts`, and `margins` finds its disk margin.
`ensemble` repeats those runs on each listed plant, with its `load`, and finds its `equilibrium`.
`selection` ranks a batch of compensators by those figures, as `choice` defines. `search` goes
through the weights and the orders, or `nonlinear` does by runs of the equation itself. If no design
passes, `causes` finds out why. `hidden_modes` has the slow modes that the devices miss.
"""
