"""Independent checks by plain time stepping. Nothing here knows of weights or extrusion."""
