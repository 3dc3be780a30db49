"""Runs a measurement in a process of its own, so that nothing else adds to its peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

Result = TypeVar("Result")
_CACHES = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"
# Open MPI 4 and 5 otherwise refuse a machine whose two cores are hardware threads.
_OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def isolated(
    measure: Callable[..., dict[str, Any]], *arguments: object, ranks: int = 1, cold: bool = False
) -> dict[str, Any]:
    """Return `measure(*arguments)`, from a new process with this many ranks.

    With `cold`, the process starts with empty kernel caches. The arguments and the result pass
    through JSON.
    """
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        call = [measure.__module__, measure.__name__, json.dumps(arguments), str(result)]
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        caches = _empty_caches(folder) if cold else {}
        subprocess.run(
            [*launcher, sys.executable, "-m", "verification.tools.isolated", *call],
            env=os.environ | _OVERSUBSCRIBE | caches,
            check=True,
        )
        return dict(json.loads(result.read_text()))


def cold_seconds(*arguments: str) -> float:
    """Return how long a new Python process takes with these arguments and empty kernel caches."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *arguments]
        environment = os.environ | _empty_caches(folder)
        return timed(lambda: subprocess.check_output(command, env=environment))[1]


def _empty_caches(folder: str) -> dict[str, str]:
    return {name: str(Path(folder, name)) for name in _CACHES}


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Return the result of `work`, and the seconds that it took."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def peak_gigabytes() -> float:
    """Return the peak memory so far, summed over the ranks. It includes Firedrake's own."""
    # `getrusage` would start from the peak of the parent process.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    kilobytes = int(status["VmHWM"].split()[0])
    return float(MPI.COMM_WORLD.allreduce(kilobytes)) * 1024e-9


if __name__ == "__main__":
    module, name, arguments, path = sys.argv[1:]
    figures = getattr(import_module(module), name)(*json.loads(arguments))
    if MPI.COMM_WORLD.rank == 0:
        Path(path).write_text(json.dumps(figures))
