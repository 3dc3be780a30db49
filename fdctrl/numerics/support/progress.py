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
# Open MPI's launcher sets the first of these environment variables, and MPICH's sets the second.
_LAUNCHED_BY_MPI = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE"


class _Line:
    """The status line of one task."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._shown = 0.0  # The time of the last update.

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
    """Return the Jupyter output that all the tasks of the notebook's cell number `cell` share.

    The tasks share one output because an erased output still takes up room.
    """
    return import_module("IPython.display").display({"text/plain": ""}, raw=True, display_id=True)


_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def task(title: str) -> Iterator[None]:
    """Show the block's `report` calls under `title`, and erase the line at the end.

    If PETSc has wrapped a KeyboardInterrupt in an error of its own, the interrupt is raised
    instead.
    """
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
    """Return whether a KeyboardInterrupt is among the causes of `error`."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _is_wanted() -> bool:
    """Return whether this process should show progress. FDCTRL_PROGRESS overrides the default."""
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
