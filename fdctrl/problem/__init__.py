"""The statement of a control problem: the equation on a mesh, its data, and the control region."""
