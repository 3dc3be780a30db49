"""Linear algebra on arrays that are indexed by [unknown in space, unknown in time].

The first index is shared between the ranks, as a vector on the base mesh is. Every rank holds
the whole of the second.
"""
