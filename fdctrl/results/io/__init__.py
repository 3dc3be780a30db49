"""Reading meshes, saving and loading results, and writing tables and VTK series."""
