"""The file that holds a problem, its mesh and a result. docs/format.md describes the format.

Saving writes a hidden `.part` file, and then renames it. Before each stage it checks that the disk
has somewhat more room than it will take, and otherwise raises OSError on every rank. If another
program fills the disk during the writing itself, the old file stays whole, but HDF5 may then crash
the process when it exits, or hang under MPI.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, get_args

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI
from ufl.classes import Expr

from fdctrl.numerics.fem.checkpoint import PlainCheckpointFile, is_intact, seal, size_bound
from fdctrl.numerics.fem.expression_table import TableWriter, read_table
from fdctrl.numerics.fem.markers import Kind, marker_names, name_marker
from fdctrl.numerics.support.parallel import on_root
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.results.io import stored_problem
from fdctrl.results.io.files import LFS_POINTER, FilePath, is_lfs_pointer, replacing, reserve
from fdctrl.results.io.header import header_text, read_header

FORMAT_VERSION = 7
_FIRST_SEALED_VERSION = 2  # From this version on, each file ends with a checksum.
_GROUP = "/fdctrl"  # The HDF5 group that holds the header and the arrays.
_GROUP_RECORDS = 2**15  # An upper bound on the bytes of HDF5's own records of that group.
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Archive(NamedTuple):
    """An open file, as the reader of a result sees it."""

    problem: FrozenProblem
    header: dict[str, Any]
    expressions: list[Expr]  # Indexed by the numbers that stand for them in the header.
    function: Callable[[str], fd.Function]  # Loads the stored function of this name.
    array: Callable[[str], np.ndarray]  # Returns the stored array of this name.


def write_archive(
    path: FilePath,
    problem: FrozenProblem,
    entries: dict[str, Any],
    functions: dict[str, fd.Function],
    arrays: dict[str, np.ndarray] | None = None,
) -> None:
    """Write a problem and a result to `path`, replacing any earlier file only on success.

    `entries` go into the header, and are plain data or UFL expressions. `functions` are fields on
    the problem's mesh. `arrays` are the same on every rank.
    """
    problem.check_mesh_is_unmoved()
    mesh = problem.mesh
    table = TableWriter(stored_problem.symbols_of(problem))
    header = {
        "mesh": mesh.name,
        "names": {kind: marker_names(mesh, kind) for kind in get_args(Kind)},
        "problem": stored_problem.describe(problem, table),
        **{key: table.add(e) if isinstance(e, Expr) else e for key, e in entries.items()},
        "expressions": table.rows,
    }
    functions = functions | {f"data_{n}": function for n, function in enumerate(table.functions)}
    with replacing(path, mesh.comm) as draft:
        size = size_bound(mesh, functions.values())
        reserve(draft, size, mesh.comm)
        try:
            with PlainCheckpointFile(str(draft), "w", comm=mesh.comm) as file:
                file.save_mesh(mesh)
                for name, function in functions.items():
                    file.save_function(function, name=name)
        except RuntimeError:
            # HDF5 gives no cause. If another program has filled the disk, this raises OSError.
            reserve(draft, size, MPI.COMM_SELF)
            raise
        mesh.comm.barrier()
        on_root(mesh.comm, lambda: _finish(draft, header, arrays or {}))


def _finish(draft: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Add the header, the arrays and the checksum to a checkpoint. Only one rank calls this."""
    text = header_text(header)
    added = _GROUP_RECORDS + len(text) + sum(array.nbytes for array in arrays.values())
    reserve(draft, draft.stat().st_size + added, MPI.COMM_SELF)
    with h5py.File(draft, "r+") as file:  # Closing the file drops the unused reserved bytes.
        group = file.create_group(_GROUP)
        group.attrs["format_version"] = FORMAT_VERSION
        group["header"] = text
        group.update(arrays)
    seal(draft)


@contextmanager
def open_archive(path: FilePath, comm: MPI.Comm) -> Iterator[Archive]:
    """Yield the file's contents. An error in reading them is reported as damage."""
    path = Path(os.fspath(path))
    header = on_root(comm, lambda: _checked_header(path))
    arrays = on_root(comm, lambda: _arrays(path))
    with PlainCheckpointFile(str(path), "r", comm=comm) as file:
        try:
            mesh = file.load_mesh(header["mesh"])
            for kind, names in header["names"].items():
                for name, number in names:
                    name_marker(mesh, kind, number, name)
            symbols = stored_problem.new_symbols(header["problem"], mesh)
            function = partial(file.load_function, mesh)
            nodes = read_table(
                header["expressions"], symbols, mesh, lambda n: function(f"data_{n}")
            )
            problem = stored_problem.restore(header["problem"], nodes, symbols, mesh)
            yield Archive(problem, header, nodes, function, arrays.__getitem__)
        except (LookupError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"cannot load {path}: it is damaged ({error!r})") from error


@contextmanager
def _without_lock(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading, even if another program has locked it, as HDF5's viewers do."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def _arrays(path: Path) -> dict[str, np.ndarray]:
    with _without_lock(path) as file:
        return {name: data[()] for name, data in file[_GROUP].items() if name != "header"}


def _checked_header(path: Path) -> dict[str, Any]:
    """Return the file's header, or raise a ValueError that says why the file cannot be loaded."""

    def refusal(reason: str) -> ValueError:
        return ValueError(f"cannot load {path}: {reason}")

    with path.open("rb") as file:  # Raises the usual OSError for a missing file or a folder.
        start = file.read(64)
    if is_lfs_pointer(start):
        raise refusal(LFS_POINTER)
    if not start:
        raise refusal("it is empty")
    if not _HDF5_SIGNATURE.startswith(start[: len(_HDF5_SIGNATURE)]):
        raise refusal("it is no solution that fdctrl saved")
    try:
        with _without_lock(path) as file:
            version = int(file[_GROUP].attrs["format_version"]) if _GROUP in file else 0
            is_known = 0 < version <= FORMAT_VERSION
            header = read_header(file[_GROUP]["header"][()]) if is_known else {}
    except (OSError, KeyError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        raise refusal("it is truncated or damaged") from error
    if version > FORMAT_VERSION:
        raise refusal(
            f"its format version, {version}, is newer than this fdctrl's, {FORMAT_VERSION}: upgrade"
        )
    if not is_intact(path, needs_seal=version >= _FIRST_SEALED_VERSION):
        raise refusal(
            "it is damaged, as its checksum is missing or does not match. It may be an unfinished "
            "copy, or another program may have changed it"
        )
    if not header:
        raise refusal("it is an HDF5 file, but no solution that fdctrl saved")
    return header
