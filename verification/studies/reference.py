"""Every benchmark case, with the defaults, against its reference values."""

from pathlib import Path

import fdctrl
from verification.cases.heat import CASES
from verification.tools.tables import write_table

CELLS = {1: 80, 2: 20}


def _row(name: str) -> dict[str, object]:
    case = CASES[name]
    solution = case.solve(CELLS[case.dimension])
    report = fdctrl.verify(solution)
    return {
        "case": f"`{name}`",
        "layers": len(solution.times) - 1,
        **case.reference.differences(solution),
        "ratio": f"{report.ratio:.0e}",
        "reduction": f"{report.reduction:.0e}",
        "floor": f"{report.floor:.0e}",
        "verdict": report.verdict,
    }


def run(output: Path) -> None:
    write_table(output / "reference.md", map(_row, CASES))
