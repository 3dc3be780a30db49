"""Betts's heated slab: a bounded optimum by the gradient of `simulate`, against the book's."""

from collections.abc import Iterator
from pathlib import Path

from verification.cases import slab
from verification.tools.tables import write_table

_PIECES = 200


def _rows() -> Iterator[dict[str, str]]:
    def row(method: str, cost: float) -> dict[str, str]:
        return {"method": method, "least cost": f"{cost:.5e}"}

    yield row("published, 10 nodes", slab.PUBLISHED_OPTIMUM)
    for nodes, pieces in (10, 1000), (160, _PIECES):
        cost = slab.least_cost_by_differences(nodes, pieces)
        yield row(f"differences, {nodes} nodes, {pieces:,} pieces", cost)
    cost = slab.least_cost(cells=20, pieces=_PIECES, steps=2 * _PIECES)
    yield row(f"fdctrl, 20 cells, {_PIECES} pieces", cost)


def run(output: Path) -> None:
    write_table(output / "betts.md", _rows())
