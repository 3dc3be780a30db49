"""Columns of numbers as CSV."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

from fdctrl.io.files import FilePath, replacing
from fdctrl.parallel import on_root

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(
    path: FilePath, headings: Sequence[str], columns: Sequence[Iterable[float]], comm: MPI.Comm
) -> None:
    """Numbers keep all their digits, and NaN is left blank."""

    def write(draft: Path) -> None:
        with draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(_as_text, headings))
            for row in zip(*columns, strict=True):
                writer.writerow("" if math.isnan(value) else value for value in row)

    with replacing(path, comm) as draft:
        on_root(comm, lambda: write(draft))


def _as_text(heading: str) -> str:
    """The quote stops a spreadsheet from running a heading as a formula."""
    return f"'{heading}" if heading.lstrip().startswith(_FORMULA_STARTS) else heading
