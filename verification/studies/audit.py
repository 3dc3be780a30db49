"""Whether the replay's verdicts are true, on seeded problems whose answers are known.

The default 1,000 seeds take about 20 minutes. The environment variable FDCTRL_AUDIT may give
another range of seeds, such as 1000:1200.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from fdctrl.verification.replay import shortcuts
from verification.audit.trials import AuditedVerdict, Trial
from verification.tools.isolated import isolated
from verification.tools.tables import write_table

_SEEDS_IN_A_PROCESS = 50
_PROCESSES = 2
_SHORTCUTS = (
    shortcuts.TWO_GRIDS,
    shortcuts.SCALED_FREE_RUN,
    shortcuts.INEXACT_NEWTON,
    shortcuts.INEXACT_SOLVES,
    shortcuts.KRYLOV_BASIS,
    shortcuts.RAISED_DEGREE,
)


def measure(seeds: Sequence[int]) -> dict[str, Any]:
    return {"outcomes": [outcome for seed in seeds for outcome in Trial(seed).outcomes()]}


def summary(outcomes: Sequence[AuditedVerdict]) -> dict[str, object]:
    """Count the verdicts. A problem is *open* if any of its verdicts gives no plain answer."""
    resolved = {each.seed for each in outcomes if each.is_resolved}
    open_problems = {each.seed for each in outcomes if each.is_open}
    return {
        "problems": len({each.seed for each in outcomes}),
        "verdicts": len(outcomes),
        "from `find_`": sum(each.call != "verify" for each in outcomes),
        "passed": sum(each.verdict == "passed" for each in outcomes),
        "failed": sum(each.verdict == "failed" for each in outcomes),
        "false passes": sum(each.is_false_pass for each in outcomes),
        "false failures": sum(each.is_false_failure for each in outcomes),
        "outside their errors": sum(each.is_outside_its_errors for each in outcomes),
        "open, of the resolved": f"{len(open_problems & resolved)} of {len(resolved)}",
        "open, of the others": len(open_problems - resolved),
        "truth too uncertain": sum(each.is_uncertain for each in outcomes),
    }


def _family_rows(outcomes: Sequence[AuditedVerdict]) -> Iterator[dict[str, object]]:
    for family in dict.fromkeys(each.family for each in outcomes):
        yield {"family": family} | summary([each for each in outcomes if each.family == family])
    yield {"family": "all"} | summary(outcomes)


def _path_rows(outcomes: Sequence[AuditedVerdict]) -> Iterator[dict[str, object]]:
    for name in _SHORTCUTS:
        yield {"path": name, "verdicts": sum(name in each.shortcuts for each in outcomes)}
    yield {"path": "refined more than once", "verdicts": sum(each.refine > 1 for each in outcomes)}


def run(output: Path) -> None:
    seeds = range(*map(int, os.environ.get("FDCTRL_AUDIT", "0:1000").split(":")))
    batches = [
        list(seeds[n:][:_SEEDS_IN_A_PROCESS]) for n in range(0, len(seeds), _SEEDS_IN_A_PROCESS)
    ]
    with ThreadPoolExecutor(_PROCESSES) as pool:
        results = pool.map(lambda batch: isolated(measure, batch)["outcomes"], batches)
        outcomes = [AuditedVerdict(*row) for rows in results for row in rows]
    write_table(output / "audit.md", _family_rows(outcomes))
    write_table(output / "audit_paths.md", _path_rows(outcomes))
    doubtful = (
        each._asdict()
        for each in outcomes
        if each.is_false_pass
        or each.is_false_failure
        or each.is_uncertain
        or each.is_outside_its_errors
    )
    write_table(output / "audit_doubtful.md", doubtful)
