"""Meshes from Gmsh, with the names of their physical groups."""

import os
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from fdctrl.numerics.fem.markers import marked_mesh, name_marker
from fdctrl.numerics.support.parallel import on_root
from fdctrl.numerics.support.warn import warn
from fdctrl.results.io.files import FilePath
from fdctrl.results.io.gmsh_file import Block, GmshFile, parse

# The number of corners of each supported shape of element, by meshio's name for the shape.
_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_NEGLIGIBLE_EXTENT = 1e-9  # The mesh is flat along an axis below this fraction of its size.
_NEGLIGIBLE_VOLUME = 1e-12  # A cell is flat below this fraction of the volume of a cube its size.
# Gmsh's term for a physical group of each dimension.
_GROUP_KINDS = {2: "Physical Surface", 3: "Physical Volume"}


class _Mesh(NamedTuple):
    """A mesh as plain arrays: the arguments of `marked_mesh`, and the file's names of groups."""

    vertices: np.ndarray
    cells: np.ndarray
    cell_markers: dict[int, np.ndarray]
    facet_markers: dict[int, np.ndarray]
    names: list[tuple[int, int, str]]
    periodic: bool


@no_annotations
def read_mesh(path: FilePath, *, comm: MPI.Comm = MPI.COMM_WORLD) -> fd.MeshGeometry:
    """Read a Gmsh file of format 2.2 or 4.1, text or binary, and return the Firedrake mesh.

    Physical groups become markers, which fdctrl takes by name or by number. The group 0, which
    format 2.2 gives to untagged elements, becomes the marker 0. A group with a negative number −k,
    as in files converted from MED, is taken by its name or as −k. Its marker in Firedrake is k, or
    an unused number if k is another group.

    A constant z is dropped, and so is a constant y in a mesh of a line. Higher-order cells are made
    straight. Periodic links are ignored, with a warning. Unused nodes are left out, and so are
    tagged elements that are neither cells nor boundary facets. If you use a group that has lost
    interior facets, you get a warning, or a ValueError if it has no others.

    Args:
        path: the Gmsh file.
        comm: the MPI communicator over which to distribute the mesh.

    Raises:
        OSError: if the file cannot be read.
        ValueError: if the file is damaged or of another format, or if it has mixed cell types,
            hexahedra, a curved surface, partitions, or no cells of the domain itself.

    Examples:
        Gmsh would write this file for a square of two triangles, in a group named "plate".

        >>> text = '''$MeshFormat
        ... 2.2 0 8
        ... $EndMeshFormat
        ... $PhysicalNames
        ... 1
        ... 2 1 "plate"
        ... $EndPhysicalNames
        ... $Nodes
        ... 4
        ... 1 0 0 0
        ... 2 1 0 0
        ... 3 1 1 0
        ... 4 0 1 0
        ... $EndNodes
        ... $Elements
        ... 2
        ... 1 2 2 1 1 1 2 3
        ... 2 2 2 1 1 1 3 4
        ... $EndElements
        ... '''
        >>> with open("square.msh", "w") as file:
        ...     print(text, end="", file=file)
        >>> print(fdctrl.read_mesh("square.msh").num_cells())
        2
    """
    path = Path(os.fspath(path))
    mesh = on_root(comm, lambda: _read(path))
    if mesh.periodic:
        warn(f"the periodic links in {path} are ignored: its sides stay apart")
    dimension = mesh.vertices.shape[1]
    result = marked_mesh(mesh.vertices, mesh.cells, mesh.cell_markers, mesh.facet_markers, comm)
    for group_dimension, number, name in mesh.names:
        if group_dimension in (dimension, dimension - 1):
            is_cell = group_dimension == dimension
            name_marker(result, "cell" if is_cell else "boundary", number, name)
    return result


def _read(path: Path) -> _Mesh:
    data = path.read_bytes()
    try:
        return _cleaned(parse(data))
    except ValueError as error:
        raise ValueError(f"cannot read the mesh {path}: {error}") from error


def _cleaned(file: GmshFile) -> _Mesh:
    """Return the file's distinct cells of the highest dimension, and their vertices and markers."""
    dimension = max((block.dimension for block in file.blocks), default=0)
    if dimension == 0:
        raise ValueError("it has no cells")
    cell_blocks = [block for block in file.blocks if block.dimension == dimension]
    shapes = sorted({_shape(block) for block in cell_blocks})
    if len(shapes) > 1 or shapes[0] not in _CORNERS:
        raise ValueError(
            f"its cells are {' and '.join(shapes)}, and must be all lines, all triangles, "
            "all quadrilaterals or all tetrahedra"
        )
    # Format 2.2 lists a cell again for each of its groups.
    listed = np.vstack([_corners(block) for block in cell_blocks])
    _, first, places = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
    used, cells = np.unique(listed[first], return_inverse=True)
    if used[0] < 0:
        raise ValueError("a cell has a node that the file does not list")
    vertices = _flattened(file.points[used], dimension)
    cells = cells.reshape(len(first), -1)
    _check_volumes(vertices, cells)

    numbers = np.full(len(file.points), -1)  # The vertex number of each point that a cell uses.
    numbers[used] = np.arange(len(used))
    in_blocks = np.split(places.ravel(), np.cumsum([len(b.nodes) for b in cell_blocks])[:-1])
    sides = {1: "vertex", 2: "line", 3: "triangle"}[dimension]
    facet_blocks = [block for block in file.blocks if _shape(block) == sides]
    facets = [numbers[_corners(block)] for block in facet_blocks]
    cell_markers = _by_group(cell_blocks, in_blocks)
    facet_markers = _by_group(facet_blocks, facets)
    return _Mesh(vertices, cells, cell_markers, facet_markers, file.names, file.periodic)


def _shape(block: Block) -> str:
    """Return the kind of element without its count of nodes: "triangle" for "triangle6"."""
    return block.kind.rstrip("0123456789")


def _corners(block: Block) -> np.ndarray:
    return block.nodes[:, : _CORNERS[_shape(block)]]


def _by_group(blocks: list[Block], parts: list[np.ndarray]) -> dict[int, np.ndarray]:
    """Return, for each physical group, the joined `parts` of the blocks that are in the group."""
    return {
        group: np.concatenate([p for b, p in zip(blocks, parts, strict=True) if group in b.groups])
        for group in sorted({group for block in blocks for group in block.groups})
    }


def _flattened(points: np.ndarray, dimension: int) -> np.ndarray:
    """Return the first `dimension` coordinates of `points`. The others must be constant."""
    if not np.isfinite(points).all():
        raise ValueError("a node has a coordinate that is not finite")
    extents = np.ptp(points, axis=0)
    if np.any(extents[dimension:] > _NEGLIGIBLE_EXTENT * extents.max()):
        group = _GROUP_KINDS[dimension + 1]
        shape = "on a line along x" if dimension == 1 else "in a plane of constant z"
        raise ValueError(
            f"its cells are {dimension}-dimensional, but do not lie {shape}. If the domain itself "
            f"is missing, mesh it and give it a {group}: Gmsh saves only groups"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _check_volumes(vertices: np.ndarray, cells: np.ndarray) -> None:
    dimension = vertices.shape[1]
    sides = vertices[cells[:, 1 : dimension + 1]] - vertices[cells[:, :1]]
    cube_volumes = abs(sides).max(axis=(1, 2)) ** dimension
    flat = abs(np.linalg.det(sides)) <= _NEGLIGIBLE_VOLUME * cube_volumes
    if flat.any():
        raise ValueError(f"the cell at {vertices[cells[flat][0, 0]].tolist()} has no volume")
