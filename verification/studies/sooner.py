"""How much faster this checkout is than an earlier one, when each case is run in both in turn.

FDCTRL_EARLIER names the earlier checkout, as a folder or as a commit of this repository. By default
it is aea11e9, which takes about 40 minutes for the three cases. FDCTRL_CASES chooses some of them,
separated by semicolons. The times include any kernels that are not yet in Firedrake's cache.
The cases in `timed_case.CONTROLLERS` are run only by name, against cccf9ea or a later commit.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from verification.tools import timed_case
from verification.tools.tables import write_table

_HERE = Path(__file__).parents[2]
_EARLIER_COMMIT = "aea11e9"


@contextmanager
def checkout(name: str) -> Iterator[Path]:
    """Yield the folder of this name, or else a temporary one with the files of this commit."""
    if Path(name, "fdctrl").is_dir():
        yield Path(name).resolve()
        return
    archive = subprocess.run(["git", "-C", _HERE, "archive", name], capture_output=True)
    if archive.returncode:
        raise ValueError(
            f"{name!r} is neither a checkout of fdctrl nor a commit of this repository: set "
            "FDCTRL_EARLIER to one of those"
        )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder).resolve()


def measured(case: str, root: Path) -> dict[str, Any]:
    """Return the figures of a case, from a new process that imports the checkout at `root`."""
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        environment = os.environ | {"PYTHONPATH": str(root)}
        command = [sys.executable, timed_case.__file__, case, str(result)]
        subprocess.run(command, env=environment, check=True)
        figures: dict[str, Any] = json.loads(result.read_text())
    if Path(figures["package"]).resolve() != root.resolve() / "fdctrl":
        raise RuntimeError(f"the run meant for {root} imported {figures['package']}")
    return figures


def compared(cases: list[str], earlier: Path) -> Iterator[dict[str, object]]:
    for case in cases:
        old = measured(timed_case.STAND_INS.get(case, case), earlier)
        new = measured(case, _HERE)
        pairs = {
            "processor (s)": ("processor seconds", ".0f"),
            "elapsed (s)": ("seconds", ".0f"),
            "peak (GB)": ("gigabytes", ".1f"),
            "file (MB)": ("megabytes", ".0f"),
            "ratio": ("ratio", ".1e"),
        }
        yield {
            "case": case,
            "times sooner": f"{old['processor seconds'] / new['processor seconds']:.1f}",
            **{
                f"{heading}: earlier, this": f"{old[key]:{style}}, {new[key]:{style}}"
                for heading, (key, style) in pairs.items()
            },
        }


def run(output: Path) -> None:
    cases = os.environ.get("FDCTRL_CASES", ";".join(timed_case.CASES)).split(";")
    names = [*timed_case.CASES, *timed_case.CONTROLLERS]
    if unknown := [case for case in cases if case not in names]:
        raise ValueError(f"no case is called {unknown[0]!r}: choose from {names}")
    with checkout(os.environ.get("FDCTRL_EARLIER", _EARLIER_COMMIT)) as earlier:
        write_table(output / "sooner.md", compared(cases, earlier))
