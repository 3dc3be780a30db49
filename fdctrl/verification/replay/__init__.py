"""`verify`, which replays a control on a finer space and reports whether it reaches the target."""
