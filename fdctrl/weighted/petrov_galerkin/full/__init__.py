"""The direct and multigrid solvers, which solve for every unknown of the extruded mesh."""
