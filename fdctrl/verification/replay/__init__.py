"""`verify`: it replays a control on a richer space, and reports whether it reaches the target."""
