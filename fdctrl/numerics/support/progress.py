"""A temporary status line that shows a long computation's progress, on a terminal or in Jupyter."""

import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from importlib import import_module
from typing import Any

from mpi4py import MPI

_SECONDS_BETWEEN_UPDATES = 0.1
_LAUNCHED_BY_MPI = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE"


class _Line:
    def __init__(self, title: str) -> None:
        self._title = title
        self._shown = 0.0

    def show(self, detail: str, always: bool) -> None:
        if always or time.monotonic() > self._shown + _SECONDS_BETWEEN_UPDATES:
            self._shown = time.monotonic()
            self.write(f"fdctrl: {self._title}, {detail}")

    def write(self, text: str) -> None:
        if shell := _jupyter_shell():
            _status_display(shell.execution_count).update({"text/plain": text}, raw=True)
        else:
            # The cursor goes back to the start, so that other output overwrites the line.
            text = text[: shutil.get_terminal_size().columns - 1]
            print(f"\r\x1b[K{text}\r", end="", file=sys.stderr, flush=True)


def _jupyter_shell() -> Any:
    """Return IPython's shell if this process is a Jupyter kernel, without importing IPython."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


@lru_cache(maxsize=1)
def _status_display(cell: int) -> Any:
    """Return the output that all of a cell's tasks share, since an erased one still takes room."""
    return import_module("IPython.display").display({"text/plain": ""}, raw=True, display_id=True)


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def task(title: str) -> Iterator[None]:
    """Show `report` calls under `title`, and re-raise a KeyboardInterrupt that PETSc wrapped."""
    line = _Line(title) if _is_wanted() else None
    token = _line.set(line)
    try:
        report("preparing", always=True)
        yield
    except Exception as error:
        if _was_interrupted(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        _line.reset(token)
        if line:
            line.write("")


def report(detail: str, *, always: bool = False) -> None:
    """Show `detail` on the status line. Rapid updates are skipped, unless `always` is set."""
    if line := _line.get():
        line.show(detail, always)


def _was_interrupted(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _is_wanted() -> bool:
    if MPI.COMM_WORLD.rank != 0:
        return False
    if setting := os.environ.get("FDCTRL_PROGRESS"):
        return setting != "0"
    if _jupyter_shell():
        return True
    if not any(name in os.environ for name in _LAUNCHED_BY_MPI):
        return sys.stderr is not None and sys.stderr.isatty()
    # Under MPI a rank writes to a pipe, so check whether the launcher has a terminal.
    return os.path.realpath(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
