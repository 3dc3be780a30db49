"""A mesh's marked cells and boundaries, by number or by name."""

import unicodedata
from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Literal, TypeAlias
from urllib.parse import quote, unquote

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from fdctrl.fem.geometry import EVERYWHERE, Walls

Kind: TypeAlias = Literal["cell", "boundary"]
Markers: TypeAlias = int | str | Iterable[int | str]
# A marker's name is stored in the name of an empty DMPlex label, which survives refinement.
_PREFIX = "fdctrl_name"


def marked_mesh(
    vertices: np.ndarray,
    cells: np.ndarray,
    cell_markers: dict[int, np.ndarray],
    facet_markers: dict[int, np.ndarray],
    comm: MPI.Comm,
) -> fd.MeshGeometry:
    """Return a mesh with markers. Each maps to cell numbers, or to facets as rows of vertices."""
    plex = plex_from_cell_list(vertices.shape[1], cells, vertices, comm)
    for label in "Cell Sets", "Face Sets":
        plex.createLabel(label)
    first_vertex = plex.getDepthStratum(0)[0]
    if comm.rank == 0:  # Rank 0 holds the whole mesh until Firedrake distributes it.
        for number, marked in cell_markers.items():
            for cell in marked.tolist():
                plex.setLabelValue("Cell Sets", cell, number)
        for number, facets in facet_markers.items():
            for facet in (first_vertex + facets[(facets >= 0).all(axis=1)]).tolist():
                points = plex.getFullJoin(facet) if len(facet) > 1 else facet
                is_facet = len(points) == 1 and plex.getPointHeight(points[0]) == 1
                if is_facet and plex.getSupportSize(points[0]) == 1:
                    plex.setLabelValue("Face Sets", points[0], number)
    return fd.Mesh(plex, comm=comm)


def name_marker(mesh: fd.MeshGeometry, kind: Kind, number: int, name: str) -> None:
    mesh.topology_dm.createLabel(f"{_PREFIX}:{kind}:{number}:{quote(_normal(name), safe='')}")


def marker_names(mesh: fd.MeshGeometry, kind: Kind) -> list[tuple[str, int]]:
    plex = mesh.topology_dm
    labels = (plex.getLabelName(i).split(":") for i in range(plex.getNumLabels()))
    return [(unquote(parts[3]), int(parts[2])) for parts in labels if parts[:2] == [_PREFIX, kind]]


def as_list(markers: object) -> list:
    return list(markers) if isinstance(markers, tuple | list | set | np.ndarray) else [markers]


def are_markers(markers: object) -> bool:
    return all(isinstance(m, Integral | str) and not isinstance(m, bool) for m in as_list(markers))


def resolve(argument: str, markers: Markers, mesh: fd.MeshGeometry, kind: Kind) -> tuple[int, ...]:
    """Return the sorted numbers of `markers`. Raises ValueError if the mesh lacks one of them."""
    if not are_markers(markers):
        raise TypeError(f"{argument} must be {kind} markers (integers or names), not {markers!r}")
    names, known = marker_names(mesh, kind), _known(mesh, kind)
    numbers = set()
    for marker in as_list(markers):
        if isinstance(marker, str):
            found = {number for name, number in names if name == _normal(marker)}
        else:
            found = {int(marker)}
        if not found & set(known):
            listed = [*known, *(name for name, number in names if number in known)]
            raise ValueError(
                f"{argument} is empty at the {kind} marker {marker!r}: the mesh has "
                + (f"the {kind} markers {listed}" if listed else f"no {kind} markers")
            )
        numbers |= found & set(known)
    return tuple(sorted(numbers))


def _known(mesh: fd.MeshGeometry, kind: Kind) -> list[int]:
    plex, label = mesh.topology_dm, "Cell Sets" if kind == "cell" else "Face Sets"
    local = set(plex.getLabelIdIS(label).indices.tolist()) if plex.hasLabel(label) else set()
    if kind == "boundary":  # Leave out markers that lie only on interior facets.
        exterior = partial(plex.getLabelValue, "exterior_facets")
        local = {n for n in local if 1 in map(exterior, plex.getStratumIS(label, n).indices)}
    return sorted(set().union(*mesh.comm.allgather(local)))


def _normal(name: str) -> str:
    """Normalise `name`, since an accented letter may be typed as one character or as two."""
    return unicodedata.normalize("NFC", name)


def marked_cells(markers: tuple[int, ...], mesh: fd.MeshGeometry) -> fd.Function:
    """The field that is 1 in the cells with any of these markers, and 0 elsewhere."""
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="region")
    nodes = indicator.cell_node_map().values_with_halo[:, 0]
    values = indicator.dat.data_with_halos
    for marker in markers:
        values[nodes[mesh.cell_subset(marker).indices]] = 1.0
    return indicator


def resolve_walls(argument: str, markers: Markers | None, mesh: fd.MeshGeometry) -> Walls:
    """Return a part of the boundary. None and "on_boundary" stand for the whole of it."""
    if markers is None or (isinstance(markers, str) and markers == EVERYWHERE):
        return EVERYWHERE
    is_a_group = EVERYWHERE in dict(marker_names(mesh, "boundary"))
    if are_markers(markers) and EVERYWHERE in as_list(markers) and not is_a_group:
        return EVERYWHERE
    return resolve(argument, markers, mesh, "boundary")
