"""The studies' output: Markdown tables, which are printed as their rows arrive, and figures."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI


def say(text: object = "") -> None:
    """Print once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def write_table(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    """Write rows that map each column's heading to its entry."""
    lines: list[str] = []
    for row in rows:
        heading = [] if lines else [_line(row), _line(["---"] * len(row))]
        lines += [*heading, _line(row.values())]
        say("\n".join(lines[-1 - len(heading) :]))
    say()
    if MPI.COMM_WORLD.rank == 0:
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def save_figure(figure: Figure, path: Path, dpi: int = 70) -> None:
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=dpi)


def _line(entries: Iterable[object]) -> str:
    return "| " + " | ".join(map(str, entries)) + " |"
