"""Linear algebra, mostly on arrays indexed by [unknown in space, unknown in time].

The space index is distributed over the MPI ranks, like a vector on the spatial mesh. Every rank
holds the whole range of the time index.
"""
