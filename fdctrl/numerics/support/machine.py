"""The memory that the machines have, in bytes over all ranks."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from fdctrl.numerics.support.parallel import smallest


def available_memory(comm: MPI.Comm) -> float:
    """Return the usable bytes: the least memory of any rank, times the number of ranks.

    All ranks get equal work, so the rank with the least memory sets the limit.
    """
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    machine = min([machine, *_cgroup_limits(Path("/"))])
    name = MPI.Get_processor_name()
    ranks_on_the_machine = comm.allgather(name).count(name)
    share = machine / ranks_on_the_machine
    process_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if process_limit != resource.RLIM_INFINITY:
        share = min(share, process_limit)
    return comm.size * smallest(comm, share)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control group and of the groups above it.

    SLURM, systemd and containers each set such a limit. Versions 1 and 2 of cgroups differ in their
    paths. `root` is the root of the file system.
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
            limit = path.read_text().strip() if os.access(path, os.R_OK) else ""
            if limit.isdigit():  # A group without a limit may have the word "max" instead.
                yield int(limit)
