"""The statement of a control problem: the equation on a mesh, its data, and the control region.

The user builds a `ControlProblem` (control_problem.py). Its data may be assigned new values later,
so each computation first takes a checked copy, the `FrozenProblem` (frozen.py, freezing.py). That
copy holds a `Model` of the equation (model.py), and the `Place` and the `Span` of the control
(actuation/). A `StateSpace` (state_space.py) discretises the model.
"""
