"""Files: meshes in, and results out."""
