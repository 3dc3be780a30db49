"""The default system, solved on a small basis in space that is grown from its residuals.

An unknown is an array with a row for each function in time, those of û and then those of p̂. On
the mesh a row is this rank's part of a vector. On the basis it is that vector's coefficients.
"""
