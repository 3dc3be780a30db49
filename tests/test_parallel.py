"""Runs every test that is marked `two_ranks` again, on two MPI ranks."""

import os
import subprocess
import sys
from pathlib import Path

# Open MPI 4 and 5 otherwise refuse root, and a machine whose two cores are hardware threads.
PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # The other tests share the cores.
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def test_on_two_ranks():
    # mpi4py's runner aborts both ranks when one fails, so that the other does not wait for ever.
    pytest = [
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-m",
        "two_ranks",
        "-qx",
        "-p",
        "no:cacheprovider",
        "--color=no",
    ]
    result = subprocess.run(
        ["mpiexec", "--timeout", "1200", "-n", "2", sys.executable, *pytest],
        cwd=Path(__file__).parent.parent,
        env=os.environ | PERMISSIONS,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == 2
