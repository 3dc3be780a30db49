"""System sizes, memory estimates and available memory. Memory is in bytes over all ranks."""

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
from mpi4py import MPI

from fdctrl.fem.expressions import depends_on
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.support.parallel import smallest

_BYTES_PER_SPATIAL_FACTOR_ENTRY = 12


class SystemSize(NamedTuple):
    """The dimensions of a space-time system, from which its memory and run time are estimated."""

    dimension: int
    components: int  # The number of components of the state.
    in_space: int  # The number of unknowns at one time.
    layers: int
    time_degree: int
    steady: bool  # If False, the operator has one spatial matrix per time quadrature point.

    @property
    def unknowns(self) -> int:
        return self.in_space * (2 * self.time_degree * self.layers + 1)


def system_size(
    problem: FrozenProblem,
    degree: int,
    layers: int,
    time_degree: int,
    mesh: fd.MeshGeometry | None = None,
) -> SystemSize:
    """Return the size of the default system on `mesh`, which defaults to the problem's mesh."""
    mesh, model = problem.mesh if mesh is None else mesh, problem.model
    states = fd.FunctionSpace(mesh, model.element(mesh, degree))
    in_space = states.dim()
    if model.has_pressure:
        in_space += fd.FunctionSpace(mesh, model.pressure_element(mesh, degree)).dim()
    steady = model.linear and not any(depends_on(d, problem.time) for d in model.operator.data)
    dimension = mesh.topological_dimension
    return SystemSize(dimension, states.block_size, in_space, layers, time_degree, steady)


def spatial_factor_memory(size: SystemSize) -> float:
    """Estimate the memory of the sparse factorisation of one spatial matrix."""
    nodes = size.in_space / size.components
    per_node = {1: 10.0, 2: 3.5 * math.log2(nodes + 1), 3: 9 * nodes ** (1 / 3)}[size.dimension]
    return _BYTES_PER_SPATIAL_FACTOR_ENTRY * per_node * nodes * size.components**2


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
    membership, mount = root / "proc/self/cgroup", root / "sys/fs/cgroup"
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
