"""Atomic writing of files, such as CSV tables, with the same outcome on all ranks."""

import csv
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from mpi4py import MPI

from fdctrl.numerics.support.parallel import on_each_rank, on_root

FilePath: TypeAlias = str | os.PathLike[str]
_FORMULA_STARTS = ("=", "+", "-", "@")  # A spreadsheet runs a cell that begins with one of these.
# The reason that an error message gives for a file that `is_lfs_pointer`.
LFS_POINTER = "it is only a Git LFS pointer: run `git lfs pull` to download the file itself"


@contextmanager
def replacing(path: FilePath, comm: MPI.Comm) -> Iterator[Path]:
    """Yield an empty temporary file, which replaces `path` if the block ends without error."""
    target = Path(os.path.realpath(path))
    on_root(comm, lambda: check_replaceable(path))
    draft = on_root(comm, lambda: _new_draft(target))
    try:
        yield draft
        comm.barrier()
        on_root(comm, lambda: _publish(draft, target))
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


def _is_special(path: FilePath) -> bool:
    """Whether the path is a pipe, a device or an open stream, which must never be replaced."""
    if re.match(r"/dev/(std|fd/)|/proc/\w+/fd/", os.path.abspath(path)):
        return True
    is_ordinary = os.path.isfile(path) or os.path.isdir(path)
    return os.path.exists(path) and not is_ordinary


def check_replaceable(path: FilePath) -> None:
    """Refuse a path that is a pipe, a device or a folder."""
    if _is_special(path):
        raise ValueError(f"cannot write {os.fspath(path)}: it is a pipe or a device, not a file")
    if os.path.isdir(path):
        raise IsADirectoryError(f"cannot write {os.fspath(path)}: it is a folder")


def _new_draft(target: Path) -> Path:
    """Create an empty hidden file beside `target`, and return its path."""
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:8]}.part")
    draft.touch()
    return draft


def _publish(draft: Path, target: Path) -> None:
    """Flush `draft` to the disk, and rename it to `target`, whose permissions it takes over."""
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    if target.exists():
        draft.chmod(target.stat().st_mode)
    draft.replace(target)


def reserve(draft: Path, size: int, comm: MPI.Comm) -> None:
    """Extend `draft` with zeros to `size` bytes, or raise OSError if there is no room for them.

    HDF5 does not survive a failed write: it crashes the process, or leaves other ranks waiting.
    """

    # Every rank tries this, because each has its own limit on the size of a file.
    def write_last_byte() -> None:
        with draft.open("r+b") as file:
            file.seek(size - 1)
            file.write(bytes(1))

    try:
        on_root(comm, lambda: _allocate(draft, size))
        on_each_rank(comm, write_last_byte)
    except OSError as error:
        reason = f"{error.strerror}: saving needs up to {size / 1e6:.3g} MB in the folder"
        raise OSError(error.errno, reason, str(draft.parent)) from error


def _allocate(path: Path, size: int) -> None:
    with path.open("r+b") as file:
        file.seek(0, os.SEEK_END)
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except (AttributeError, OSError):
            # Not every system has posix_fallocate. If the disk is full, these writes fail too.
            while (missing := size - file.tell()) > 0:
                file.write(bytes(min(missing, 2**24)))


def write_csv(
    path: FilePath, headings: Sequence[str], columns: Sequence[Iterable[float]], comm: MPI.Comm
) -> None:
    """Write `columns` to a CSV file. Numbers keep all their digits, and NaN is left blank."""

    def write(draft: Path) -> None:
        with draft.open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(_as_text, headings))
            for row in zip(*columns, strict=True):
                writer.writerow("" if math.isnan(value) else value for value in row)

    if on_root(comm, lambda: _is_special(path)):
        return on_root(comm, lambda: write(Path(path)))
    with replacing(path, comm) as draft:
        on_root(comm, lambda: write(draft))


def _as_text(heading: str) -> str:
    """Prefix a quote to a heading that a spreadsheet would otherwise run as a formula."""
    return f"'{heading}" if heading.lstrip().startswith(_FORMULA_STARTS) else heading


def is_lfs_pointer(start: bytes) -> bool:
    """Whether `start` begins a placeholder for a file that Git LFS has not downloaded."""
    return start.removeprefix(b"\xef\xbb\xbf").startswith(b"version https://git-lfs")
