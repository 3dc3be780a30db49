"""Domains other than boxes."""

import firedrake as fd


def l_shape(cells: int) -> fd.MeshGeometry:
    """The unit square without its upper right quarter."""
    square = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(square)
    keep = fd.Function(fd.FunctionSpace(square, "DG", 0))
    keep.interpolate(fd.conditional(fd.And(x > 0.5, y > 0.5), 0, 1))
    return fd.Submesh(fd.RelabeledMesh(square, [keep], [1]), 2, 1)


def trapezium(cells: int) -> fd.MeshGeometry:
    """The unit square, with its top and bottom slanted apart."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = mesh.coordinates.dat.data.T
    y += x * (0.5 * y - 0.2)
    return mesh
