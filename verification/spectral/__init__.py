"""Reference solutions on the unit interval and square, with no mesh, no Firedrake and no fdctrl."""
