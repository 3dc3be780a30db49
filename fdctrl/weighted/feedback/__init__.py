"""A feedback law: the control as a function of the present state, and its storage."""
