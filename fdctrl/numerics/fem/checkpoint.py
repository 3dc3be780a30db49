"""Firedrake's `CheckpointFile`, made safe to open and checked for damage."""

import hashlib
import inspect
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElement, FiniteElementBase
from firedrake.petsc import PETSc
from mpi4py import MPI

from fdctrl.numerics.fem.numbering import Space, with_shape, without_shape

# The methods of `CheckpointFile` that use pickle or `eval`, and which are therefore overridden.
_HOOKS = "_pickle", "_unpickle", "_save_ufl_element", "_load_ufl_element"
_SEAL = b"fdctrl SHA-256 "  # This text precedes the checksum at the end of a file.
_BYTES_PER_DATASET = 4096  # HDF5's own records of a dataset and its group, rounded up.


class PlainCheckpointFile(fd.CheckpointFile):
    """Stores as JSON the metadata that `CheckpointFile` would pickle, or pass to `eval`.

    It supports only Lagrange elements, continuous or not, on meshes that are not extruded.
    """

    def __init__(self, filename: str, mode: str, comm: MPI.Comm) -> None:
        """Raise RuntimeError if Firedrake would bypass the overrides, and so run stored text."""
        parent = fd.CheckpointFile
        called = {name for method in vars(parent).values() for name in _names_in(method)}
        missing = [hook for hook in _HOOKS if not hasattr(parent, hook) or hook not in called]
        if missing:
            raise RuntimeError(
                f"this Firedrake's CheckpointFile does not use {missing[0]}, by which fdctrl keeps "
                "it from running code that is stored in a file. Use a supported Firedrake"
            )
        super().__init__(filename, mode, comm=comm)

    def _pickle(self, obj: dict[str, str]) -> str:
        return json.dumps(obj)

    def _unpickle(self, obj: str) -> dict[str, str]:
        return json.loads(obj)

    def _save_ufl_element(self, path: str, name: str, elem: FiniteElementBase) -> None:
        shape = elem.reference_value_shape
        scalar = without_shape(elem)
        parts = scalar.family(), scalar.cell.cellname, int(scalar.degree()), scalar.variant(), shape
        self.set_attr(path, name, json.dumps(parts))

    def _load_ufl_element(self, path: str, name: str) -> FiniteElementBase:
        family, cell, degree, variant, shape = json.loads(self.get_attr(path, name))
        scalar = FiniteElement(family, ufl.Cell(cell), degree, variant=variant)
        return with_shape(scalar, tuple(shape))


def _names_in(method: Any) -> tuple[str, ...]:
    """Return the attribute names that a method's code refers to."""
    code = getattr(inspect.unwrap(method) if callable(method) else method, "__code__", None)
    return code.co_names if code else ()


def size_bound(mesh: fd.MeshGeometry, functions: Iterable[fd.Function]) -> int:
    """Return an upper bound on the bytes of a checkpoint of the mesh and these functions."""
    plex = mesh.topology_dm
    spaces = [field.function_space() for field in (mesh.coordinates, *functions)]
    layouts = len({space.ufl_element() for space in spaces})
    labels = [plex.getLabelName(n) for n in range(plex.getNumLabels())]
    strata = {
        (label, value): plex.getStratumSize(label, value)
        for label in labels
        for value in plex.getLabelIdIS(label).indices.tolist()
    }
    # Each point of the DMPlex (a vertex, edge, face or cell) stores its cone (the points on its
    # boundary) with orientations. It also stores 4 integers for its size and its place in the
    # partition, 5 for each of PETSc's two layouts of coordinates, and 3 for each other layout.
    depths = (range(*plex.getDepthStratum(depth)) for depth in range(plex.getDimension() + 1))
    cones = sum(len(alike) * plex.getConeSize(alike[0]) for alike in depths if alike)
    points = plex.getChart()[1]
    integers = mesh.comm.allreduce(2 * cones + (14 + 3 * layouts) * points + sum(strata.values()))
    reals = sum(space.dim() for space in spaces)
    reals += mesh.comm.allreduce(plex.getCoordinatesLocal().getSize())
    reals += spaces[0].dim()  # A periodic mesh has a further copy of its coordinates.
    all_strata = set().union(*mesh.comm.allgather(set(strata)))
    datasets = 24 + len(labels) + len(all_strata) + 5 * layouts + 2 * len(spaces)
    return int(
        integers * np.dtype(PETSc.IntType).itemsize + 8 * reals + _BYTES_PER_DATASET * datasets
    )


def seal(path: Path) -> None:
    """Append a checksum, which HDF5 ignores. Without one, a damaged file could crash PETSc."""
    digest = _digest(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(_SEAL + digest)


def is_intact(path: Path, *, needs_seal: bool) -> bool:
    """Return whether the checksum matches. A file without one passes unless it `needs_seal`."""
    length = path.stat().st_size - len(_SEAL) - hashlib.sha256().digest_size
    with path.open("rb") as file:
        file.seek(length)
        tail = file.read()
    if not tail.startswith(_SEAL):
        return not needs_seal
    return tail == _SEAL + _digest(path, length)


def _digest(path: Path, length: int) -> bytes:
    """Return the SHA-256 digest of the first `length` bytes of the file."""
    digest: Any = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(min(length - file.tell(), 2**24)):
            digest.update(block)
    return digest.digest()


def packed(space: Space, rows: np.ndarray) -> fd.Function:
    """Return one vector field that holds several fields of `space`, given as rows of values."""
    element = with_shape(without_shape(space.ufl_element()), (space.block_size * len(rows),))
    function = fd.Function(fd.FunctionSpace(space.mesh(), element))
    function.dat.data_wo.ravel()[:] = rows.T.ravel()
    return function


def unpacked(function: fd.Function, shape: tuple[int, ...]) -> tuple[Space, np.ndarray]:
    """Undo `packed`: return the space of the fields of this shape, and their values as rows."""
    element = with_shape(without_shape(function.ufl_element()), shape)
    space = fd.FunctionSpace(function.function_space().mesh(), element)
    return space, function.dat.data_ro.reshape(-1, len(function) // space.block_size).T.copy()
