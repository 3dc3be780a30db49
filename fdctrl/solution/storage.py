"""Saving and loading of solutions. docs/files.md describes the format.

Everything is stored on the user's mesh, since checkpoints of extruded meshes are fragile. A
space-time field becomes a vector field with a component per (component, time basis function).
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple, get_args

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from fdctrl.fem.checkpoint import PlainCheckpointFile, is_intact, seal
from fdctrl.fem.expression_table import TableWriter, read_table
from fdctrl.fem.expressions import discontinuous_space, with_shape
from fdctrl.fem.markers import Kind, marker_names, name_marker
from fdctrl.fem.numbering import cell_values, set_cell_values, without_shape
from fdctrl.io.files import FilePath, replacing
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.solution import stored_problem
from fdctrl.spacetime.fields import CylinderField, Fields
from fdctrl.spacetime.weighted_cylinder import WeightedCylinder
from fdctrl.spacetime.weights import Units
from fdctrl.support.parallel import on_root

FORMAT_VERSION = 2
_GROUP = "/fdctrl"


class Record(NamedTuple):
    problem: ControlProblem
    domain: WeightedCylinder
    fields: Fields
    history: dict[str, Any]  # Plain data.


def write_solution(path: FilePath, record: Record) -> None:
    problem, domain, fields, history = record
    mesh, table = problem.mesh, TableWriter(stored_problem.symbols_of(problem))
    functions = {"active": fd.Function(discontinuous_space(mesh, 0, (domain.layers,)))}
    set_cell_values(functions["active"], domain.active.T)
    header = {
        "mesh": mesh.name,
        "names": {kind: marker_names(mesh, kind) for kind in get_args(Kind)},
        "problem": stored_problem.describe(problem, table),
        "chi": table.add(domain.base_chi),
        "units": domain.units,
        "times": domain.times.tolist(),
        "degrees": (domain.degree, domain.time_degree),
        "figures": (fields.cost, fields.dual_cost, fields.scaled),
        "history": history,
        "expressions": table.rows,
    }
    for name, field in ("state", fields.state), ("adjoint", fields.adjoint):
        functions[name] = _on_the_base(field)
        header[name] = field.in_time.family(), field.in_time.degree()
    functions |= {f"data_{n}": function for n, function in enumerate(table.functions)}

    with replacing(path, mesh.comm) as draft:
        with PlainCheckpointFile(str(draft), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
            for name, function in functions.items():
                file.save_function(function, name=name)
        mesh.comm.barrier()
        on_root(mesh.comm, lambda: _finish(draft, header))


def _finish(draft: Path, header: dict[str, Any]) -> None:
    with h5py.File(draft, "r+") as file:
        group = file.create_group(_GROUP)
        group.attrs["format_version"] = FORMAT_VERSION
        group["header"] = json.dumps(header)
    seal(draft)


def _on_the_base(field: CylinderField) -> fd.Function:
    base = field.base_space
    scalar = without_shape(base.ufl_element())
    space = fd.FunctionSpace(base.mesh(), with_shape(scalar, (base.block_size * field.basis.size,)))
    function = fd.Function(space)
    function.dat.data_wo.ravel()[:] = field.values.T.ravel()
    return function


def read_solution(path: FilePath, comm: MPI.Comm) -> Record:
    path = Path(os.fspath(path))
    header = on_root(comm, lambda: _checked_header(path))
    try:
        with PlainCheckpointFile(str(path), "r", comm=comm) as file:
            return _record(header, file)
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"cannot load {path}: it is damaged ({error!r})") from error


def _checked_header(path: Path) -> dict[str, Any]:
    def refusal(reason: str) -> ValueError:
        return ValueError(f"cannot load {path}: {reason}")

    with path.open("rb") as file:  # Raises the usual OSError for a missing file or a folder.
        start = file.read(8)
    if not start or not b"\x89HDF\r\n\x1a\n".startswith(start):
        raise refusal("it is no solution that fdctrl saved" if start else "it is empty")
    try:
        with h5py.File(path, "r") as file:
            ours = _GROUP in file
            version = int(file[_GROUP].attrs["format_version"]) if ours else 0
            header = json.loads(file[_GROUP]["header"][()]) if 0 < version <= FORMAT_VERSION else {}
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise refusal("it is truncated or damaged") from error
    if version > FORMAT_VERSION:
        raise refusal(
            f"its format version, {version}, is newer than this fdctrl's, {FORMAT_VERSION}: upgrade"
        )
    if not is_intact(path):
        raise refusal("it is damaged, as it does not match its checksum")
    if not header:
        raise refusal("it is an HDF5 file, but no solution that fdctrl saved")
    return header


def _record(header: dict[str, Any], file: PlainCheckpointFile) -> Record:
    mesh = file.load_mesh(header["mesh"])
    for kind, names in header["names"].items():
        for name, number in names:
            name_marker(mesh, kind, number, name)
    symbols = stored_problem.new_symbols(header["problem"], mesh)
    nodes = read_table(
        header["expressions"], symbols, mesh, lambda n: file.load_function(mesh, f"data_{n}")
    )
    problem = stored_problem.restore(header["problem"], nodes, symbols, mesh)
    times, marks = np.array(header["times"]), file.load_function(mesh, "active")
    active = cell_values(marks).reshape(-1, len(times) - 1).T > 0
    active |= bool(problem.actuation.markers)  # Format 1 marks no cells for a boundary control.
    degree, time_degree = header["degrees"]
    chi, units = nodes[header["chi"]], Units(*header.get("units", ()))  # Format 1 has no units.
    domain = WeightedCylinder(problem, times, chi, degree, time_degree, units, active)

    def field(name: str) -> CylinderField:
        stored, (family, degree) = file.load_function(mesh, name), header[name]
        scalar = stored.ufl_element().sub_elements[0]
        base = fd.FunctionSpace(mesh, with_shape(scalar, problem.model.shape))
        columns = stored.dat.data_ro.reshape(-1, len(stored) // base.block_size)
        in_time = fd.FiniteElement(family, "interval", degree)
        return CylinderField(domain, base, in_time, columns.T.copy(), name)

    fields = Fields(field("state"), field("adjoint"), *header["figures"])
    return Record(problem, domain, fields, header["history"])
