"""What fdctrl assumes of the machine and of the installed packages."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT

from fdctrl.numerics.support.machine import _cgroup_limits


@pytest.mark.parametrize(
    "membership, folder, file",
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("4:cpu,memory:/slurm/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_batch_job_is_found(membership, folder, file, tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"1:name=systemd:/other\n{membership}\n")
    step = tmp_path / "sys/fs/cgroup" / folder / "slurm/job/step"
    step.mkdir(parents=True)
    (step / file).write_text("max\n")
    (step.parent / file).write_text("2000000000\n")
    assert list(_cgroup_limits(tmp_path)) == [2_000_000_000]


@pytest.mark.parametrize("version", ["2026.4.1", "2027.4.0"])
def test_the_set_up_refuses_another_firedrake(version, tmp_path):
    (record := tmp_path / f"firedrake-{version}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
    command = sys.executable, ROOT / ".setup" / "install_missing.py", "--"
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    assert "fdctrl needs firedrake>=" in result.stderr and version in result.stderr
