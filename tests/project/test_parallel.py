"""Runs every test that is marked `two_ranks` again, on two MPI ranks."""

import os
import subprocess
import sys

import pytest
from helpers import PERMISSIONS, ROOT

# A rank that fails alone must abort both. At a normal exit, PETSc would wait for the other rank.
ON_EACH_RANK = """
import sys, pytest
from mpi4py import MPI
if status := pytest.main(["-m", sys.argv[1], "-qx", "-p", "no:cacheprovider", "--color=no"]):
    sys.stdout.flush()
    MPI.COMM_WORLD.Abort(status)
"""
# With several threads, Scotch partitions a mesh differently in each run. One thread lets a failure
# be repeated. Set the variable yourself to try other partitions.
SAME_PARTITIONS = {"SCOTCH_PTHREAD_NUMBER": "1"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen",
    [
        "two_ranks and not two_ranks(long=True)",
        pytest.param("two_ranks(long=True)", marks=pytest.mark.long),
    ],
    ids=["usual", "long"],
)
def test_on_two_ranks(chosen):
    result = subprocess.run(
        ["mpiexec", "--timeout", "2400", "-n", "2", sys.executable, "-c", ON_EACH_RANK, chosen],
        cwd=ROOT,
        env=SAME_PARTITIONS | os.environ | PERMISSIONS,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == 2
