"""Writing a file whole or not at all, with the same outcome on every rank."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from mpi4py import MPI

from fdctrl.parallel import on_root

FilePath: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath, comm: MPI.Comm) -> Iterator[Path]:
    """Gives an empty file to write, which takes the place of `path` once it is complete."""
    target = Path(os.path.realpath(path))
    draft = on_root(comm, lambda: _new_draft(target))
    try:
        yield draft
        comm.barrier()
        on_root(comm, lambda: _publish(draft, target))
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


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
