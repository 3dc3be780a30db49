"""A mesh's marked cells and boundaries, by number or by name."""

import unicodedata
from collections.abc import Iterable
from numbers import Integral
from typing import Literal, TypeAlias
from urllib.parse import quote, unquote

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from fdctrl.numerics.fem.geometry import EVERYWHERE, Walls
from fdctrl.numerics.support.warn import warn

Kind: TypeAlias = Literal["cell", "boundary"]
Markers: TypeAlias = int | str | Iterable[int | str]
# A marker's name is stored in the name of an empty DMPlex label, which survives refinement.
_PREFIX = "fdctrl_name"
# A label with this prefix records a boundary marker whose interior facets were left out.
_TRIMMED = "fdctrl_trimmed"


def marked_mesh(
    vertices: np.ndarray,
    cells: np.ndarray,
    cell_markers: dict[int, np.ndarray],
    facet_markers: dict[int, np.ndarray],
    comm: MPI.Comm,
) -> fd.MeshGeometry:
    """Return a mesh with marked cells and marked boundary facets.

    `cell_markers` maps each marker to the numbers of its cells. `facet_markers` maps each marker to
    its facets, as rows of vertex numbers. Marked facets that are interior are left out.
    """
    plex = plex_from_cell_list(vertices.shape[1], cells, vertices, comm)
    for label in "Cell Sets", "Face Sets":
        plex.createLabel(label)
    first_vertex = plex.getDepthStratum(0)[0]
    trimmed = set()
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
                elif is_facet:
                    trimmed.add(number)
    for number in comm.bcast(sorted(trimmed)):
        plex.createLabel(f"{_TRIMMED}:{number}")
    return fd.Mesh(plex, comm=comm)


def name_marker(mesh: fd.MeshGeometry, kind: Kind, number: int, name: str) -> None:
    mesh.topology_dm.createLabel(f"{_PREFIX}:{kind}:{number}:{quote(_normalised(name), safe='')}")


def marker_names(mesh: fd.MeshGeometry, kind: Kind) -> list[tuple[str, int]]:
    """Return the (name, number) of each marker of this kind that has a name."""
    stored = _stored_fields(mesh, _PREFIX)
    return [(unquote(name), int(number)) for own_kind, number, name in stored if own_kind == kind]


def _stored_fields(mesh: fd.MeshGeometry, prefix: str) -> list[list[str]]:
    """Return the fields that follow `prefix` in the names of the mesh's labels."""
    plex = mesh.topology_dm
    labels = (plex.getLabelName(i).split(":") for i in range(plex.getNumLabels()))
    return [fields for first, *fields in labels if first == prefix]


def as_list(markers: object) -> list:
    return list(markers) if isinstance(markers, tuple | list | set | np.ndarray) else [markers]


def are_markers(markers: object) -> bool:
    return all(isinstance(m, Integral | str) and not isinstance(m, bool) for m in as_list(markers))


def resolve(argument: str, markers: Markers, mesh: fd.MeshGeometry, kind: Kind) -> tuple[int, ...]:
    """Return the sorted numbers of `markers`. Raises ValueError if the mesh lacks one of them.

    `argument` is the name by which an error message refers to `markers`.
    """
    if not are_markers(markers):
        raise TypeError(f"{argument} must be {kind} markers (integers or names), not {markers!r}")
    names = marker_names(mesh, kind)
    known = _markers_of(mesh, kind)
    numbers = set()
    for marker in as_list(markers):
        found = {number for name, number in names if name == _normalised(str(marker))}
        # `read_mesh` keeps the negative number of a group as one of its names.
        is_name = isinstance(marker, str) or (marker < 0 and bool(found))
        if not is_name:
            found = {int(marker)}
        if not found & set(known):
            message = f"{argument} is empty at the {kind} marker {marker!r}"
            if kind == "boundary" and found & (_on_facets(mesh, exterior=False) | _trimmed(mesh)):
                message += ", which marks only interior facets"
            listed = [*known, *(name for name, number in names if number in known)]
            available = f"the {kind} markers {listed}" if listed else f"no {kind} markers"
            raise ValueError(f"{message}: the mesh has {available}")
        numbers |= found & set(known)
    return tuple(sorted(numbers))


def _markers_of(mesh: fd.MeshGeometry, kind: Kind) -> list[int]:
    """Return the numbers of the markers of this kind that occur on any rank."""
    if kind == "boundary":
        return sorted(_on_facets(mesh, exterior=True))
    return sorted(set().union(*mesh.comm.allgather(_label_values(mesh, "Cell Sets"))))


def _label_values(mesh: fd.MeshGeometry, label: str) -> list[int]:
    plex = mesh.topology_dm
    return plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []


def _on_facets(mesh: fd.MeshGeometry, exterior: bool) -> set[int]:
    """Return the markers that lie on an exterior facet, or on an interior one if not `exterior`."""
    plex = mesh.topology_dm
    found = set()
    first, end = plex.getHeightStratum(1)
    for number in _label_values(mesh, "Face Sets"):
        points = plex.getStratumIS("Face Sets", number).indices
        facets = points[(first <= points) & (points < end)]  # Their vertices are marked too.
        if exterior:
            is_found = any(plex.getLabelValue("exterior_facets", facet) == 1 for facet in facets)
        else:
            is_found = any(plex.getSupportSize(facet) == 2 for facet in facets)
        if is_found:
            found.add(number)
    return set().union(*mesh.comm.allgather(found))


def _trimmed(mesh: fd.MeshGeometry) -> set[int]:
    """Return the boundary markers whose interior facets `marked_mesh` has left out."""
    return {int(number) for (number,) in _stored_fields(mesh, _TRIMMED)}


def _normalised(name: str) -> str:
    """Normalise `name`, since an accented letter may be typed as one character or as two."""
    return unicodedata.normalize("NFC", name)


def marked_cells(markers: tuple[int, ...], mesh: fd.MeshGeometry) -> fd.Function:
    """Return the field that is 1 in the cells with any of these markers, and 0 elsewhere."""
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="region")
    nodes = indicator.cell_node_map().values_with_halo[:, 0]
    values = indicator.dat.data_with_halos
    for marker in markers:
        values[nodes[mesh.cell_subset(marker).indices]] = 1.0
    return indicator


def resolve_walls(
    argument: str,
    markers: Markers | None,
    mesh: fd.MeshGeometry,
    *,
    inner_part: Literal["refused", "ignored", "used"] = "refused",
) -> Walls:
    """Return the part of the boundary that `markers` name. None and "on_boundary" mean all of it.

    `inner_part` says what the caller does with the interior facets of a marker that also has
    exterior ones. In Firedrake, `ds` ignores such facets and a `DirichletBC` uses them.
    """
    if markers is None or (isinstance(markers, str) and markers == EVERYWHERE):
        return EVERYWHERE
    # In a list, too, "on_boundary" means the whole boundary, unless a marker has that name.
    lists_everywhere = are_markers(markers) and EVERYWHERE in as_list(markers)
    if lists_everywhere and EVERYWHERE not in dict(marker_names(mesh, "boundary")):
        return EVERYWHERE
    walls = resolve(argument, markers, mesh, "boundary")
    names = {number: name for name, number in reversed(marker_names(mesh, "boundary"))}
    inside = _on_facets(mesh, exterior=False)
    trimmed = _trimmed(mesh)
    for number in walls:
        marker = names.get(number, number)
        fact = f"{argument} has the marker {marker!r}, which also marks interior facets"
        if number in inside and inner_part == "refused":
            raise ValueError(f"{fact}. Give its part on the boundary a marker of its own")
        is_ignored = number in inside and inner_part == "ignored"
        if is_ignored or number in trimmed:
            warn(f"{fact}. Only its part on the boundary is used")
    return walls
