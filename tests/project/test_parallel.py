"""Runs every test that is marked `two_ranks` again, on two MPI ranks."""

import os
import subprocess
import sys

import pytest
from helpers import PERMISSIONS, ROOT


@pytest.mark.slow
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
        ["mpiexec", "--timeout", "1500", "-n", "2", sys.executable, *pytest],
        cwd=ROOT,
        env=os.environ | PERMISSIONS,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == 2
