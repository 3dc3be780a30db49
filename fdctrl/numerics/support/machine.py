"""The memory that the machines have, in bytes over all ranks."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from fdctrl.numerics.support.parallel import smallest


def available_memory(comm: MPI.Comm) -> float:
    """Return the least memory of any rank times the number of ranks, as all get equal work."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    machine = min([machine, *_cgroup_limits(Path("/"))])
    share = machine / comm.allgather(name := MPI.Get_processor_name()).count(name)
    if (process := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        share = min(share, process)
    return comm.size * smallest(comm, share)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control group and of those above it.

    SLURM, systemd and containers each set one. Versions 1 and 2 of cgroups differ in their paths.
    """
    membership = root / "proc/self/cgroup"
    mount = root / "sys/fs/cgroup"
    lines = membership.read_text().splitlines() if os.access(membership, os.R_OK) else []
    groups = {
        name: path
        for _, names, path in (line.split(":", 2) for line in lines)
        for name in names.split(",")
    }
    for controller, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        group = Path(groups.get(controller, "").lstrip("/"))
        for path in (mount / controller / folder / file for folder in (group, *group.parents)):
            if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
                yield int(limit)
