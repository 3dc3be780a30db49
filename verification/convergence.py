"""The order of the cost on `heat1d_slow`, as cells and layers double together."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from verification.cases import CASES
from verification.tables import write_table

CELLS = (10, 20, 40, 80)


def cost_errors() -> np.ndarray:
    """The relative error for each of `CELLS`, with as many layers as cells."""
    case = CASES["heat1d_slow"]
    return np.array([case.solve(n, layers=n).cost / case.reference.cost - 1 for n in CELLS])


def _rows() -> Iterator[dict[str, object]]:
    errors = cost_errors()
    orders = ["", *(f"{order:.2f}" for order in -np.diff(np.log2(abs(errors))))]
    for cells, error, order in zip(CELLS, errors, orders, strict=True):
        yield {"cells and layers": cells, "error in the cost": f"{error:+.2e}", "order": order}


def run(output: Path) -> None:
    write_table(output / "convergence.md", _rows())
