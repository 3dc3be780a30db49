"""Every benchmark case, with the defaults, against its reference values."""

import time
from pathlib import Path

import fdctrl
from verification.cases import CASES
from verification.isolated import peak_gigabytes
from verification.tables import write_table

CELLS = {1: 80, 2: 20}


def _row(name: str) -> dict[str, object]:
    case = CASES[name]
    case.solve(5, layers=4)  # Compiles the kernels.
    start = time.perf_counter()
    solution = case.solve(CELLS[case.dimension])
    solved = time.perf_counter()
    report = fdctrl.verify(solution)
    return {
        "case": f"`{name}`",
        "layers": len(solution.times) - 1,
        **case.reference.differences(solution),
        "ratio": f"{report.ratio:.0e}",
        "floor": f"{report.floor:.0e}",
        "solve (s)": f"{solved - start:.0f}",
        "verify (s)": f"{time.perf_counter() - solved:.0f}",
        "peak so far (GB)": f"{peak_gigabytes():.1f}",
    }


def run(output: Path) -> None:
    write_table(output / "reference.md", map(_row, CASES))
