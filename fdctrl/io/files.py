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

from fdctrl.support.parallel import on_root

FilePath: TypeAlias = str | os.PathLike[str]
_FORMULA_STARTS = ("=", "+", "-", "@")
LFS_POINTER = "it is only a Git LFS pointer: run `git lfs pull` to download the file itself"


@contextmanager
def replacing(path: FilePath, comm: MPI.Comm) -> Iterator[Path]:
    """Yield an empty temporary file, which replaces `path` if the block ends without error."""
    target = Path(os.path.realpath(path))
    on_root(comm, lambda: refuse_special_file(path))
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
    is_stream = re.match(r"/dev/(std|fd/)|/proc/\w+/fd/", os.path.abspath(path))
    return bool(is_stream) or (
        os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    )


def refuse_special_file(path: FilePath) -> None:
    if _is_special(path):
        raise ValueError(f"cannot write {os.fspath(path)}: it is a pipe or a device, not a file")


def _new_draft(target: Path) -> Path:
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:8]}.part")
    draft.touch()
    return draft


def _publish(draft: Path, target: Path) -> None:
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    if target.exists():
        draft.chmod(target.stat().st_mode)
    draft.replace(target)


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
    """Whether a file that begins so is a placeholder, for one that Git LFS has not downloaded."""
    return start.removeprefix(b"\xef\xbb\xbf").startswith(b"version https://git-lfs")
