"""The names of the exported files, and their writing."""

import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from mpi4py import MPI

from fdctrl.numerics.support.parallel import on_root
from fdctrl.results.io.files import FilePath, replacing

# C leaves an #include undefined if its file name has any of these, or is not valid text.
_NOT_INCLUDABLE = re.compile(r"""["'\\\x00-\x1f\x7f\ud800-\udfff]|\?\?""")


def header_beside(path: FilePath) -> Path:
    """Return the path of the header that goes with this C file, or raise ValueError."""
    source = Path(path)
    if source.suffix.lower() == ".h":
        raise ValueError(
            f"the header would overwrite {source.name}: pass the path of the C file, such as "
            f"{source.with_suffix('.c').name}, and the header is written beside it"
        )
    header = source.with_suffix(".h")
    if _NOT_INCLUDABLE.search(header.name):
        raise ValueError(
            f"C cannot include a header called {header.name!r}: choose a name without quotes, "
            "backslashes, control characters or two question marks"
        )
    return header


def write_texts(paths: Sequence[FilePath], texts: Sequence[str], comm: MPI.Comm) -> None:
    """Write each text to its path. No file is replaced until all the new ones are on the disk."""
    with ExitStack() as stack:
        drafts = [stack.enter_context(replacing(path, comm)) for path in paths]
        for draft, text in zip(drafts, texts, strict=True):
            on_root(comm, partial(_write, draft, text))


def _write(path: Path, text: str) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())  # A full disk may show only here.
