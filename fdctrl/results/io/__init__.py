"""Reading meshes, and writing tables and VTK series."""
