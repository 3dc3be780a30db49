"""What is asked: the equation on a mesh, its data, and where the control acts."""
