"""Time series for ParaView, on the user's mesh."""

import importlib.util
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
from mpi4py import MPI

from fdctrl.numerics.fem.numbering import with_shape
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.parallel import on_each_rank, on_root
from fdctrl.problem.equations.equation import StateLayout
from fdctrl.results.io.files import FilePath, check_replaceable, replacing

# Firedrake writes the names of its files into XML as ASCII, and does not escape them.
_UNFIT_FOR_FIREDRAKE = re.compile(r'[^ -~]|[&<>"]')
_UNFIT_FOR_XML = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_series(
    path: FilePath,
    layout: StateLayout,
    mesh: fd.MeshGeometry,
    fields: Mapping[str, Callable[[float], fd.Function]],
    times: Iterable[float],
) -> None:
    """Write the `fields` at these `times` as a series, whose index is the .pvd file `path`.

    `fields` maps each name to a function of the time. An earlier series at `path` is replaced only
    when the new one is complete.
    """
    path = Path(os.fspath(path))
    if path.suffix != ".pvd":
        raise ValueError(f"the name of a VTK series must end in .pvd, unlike {path}")
    if importlib.util.find_spec("vtkmodules") is None:
        raise ModuleNotFoundError("writing VTK needs the vtk package: pip install vtk", name="vtk")
    if _UNFIT_FOR_XML.search(path.name):
        raise ValueError(f"the name {path.name!r} has a character that a VTK file cannot hold")
    comm = mesh.comm
    draft = on_root(comm, lambda: _new_draft(path))
    try:
        with progress.task("writing VTK"):
            series = on_each_rank(comm, lambda: fd.VTKFile(str(draft), comm=comm))
            for time in times:
                progress.report(f"t = {time:.3g}")
                parts = [p for name in fields for p in _parts(name, fields[name](time), layout)]
                on_each_rank(comm, partial(series.write, *parts, time=time))
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(draft.parent, ignore_errors=True)
        raise
    on_root(comm, lambda: _publish(draft, path))


def _new_draft(path: Path) -> Path:
    """Return the path of a draft's index, in a new hidden folder among the data files of `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    check_replaceable(path)
    folder = path.with_suffix("") / f".{uuid.uuid4().hex[:8]}.part"
    draft = folder / _UNFIT_FOR_FIREDRAKE.sub("_", path.name)
    draft.with_suffix("").mkdir(parents=True)
    return draft


def _publish(draft: Path, path: Path) -> None:
    """Replace the series `path` by `draft`, so that at every moment `path` lists a whole series."""
    written = draft.with_suffix("")
    folder = path.with_suffix("")
    # The index points to the draft's files while the earlier series' files are overwritten.
    _write_index(draft, written, path)
    for file in written.iterdir():
        (folder / file.name).unlink(missing_ok=True)
        try:
            os.link(file, folder / file.name)
        except OSError:  # Some file systems have no hard links.
            shutil.copyfile(file, folder / file.name)
    _write_index(draft, folder, path)
    shutil.rmtree(draft.parent)


def _write_index(draft: Path, folder: Path, path: Path) -> None:
    """Write the index `path`, which lists the data files of `draft` as they are in `folder`."""
    index = ElementTree.parse(draft)
    for entry in index.iter("DataSet"):
        file = folder / Path(entry.attrib["file"]).name
        entry.set("file", file.relative_to(path.parent).as_posix())
    with replacing(path, MPI.COMM_SELF) as new:
        index.write(new, encoding="utf-8", xml_declaration=True)


def _parts(name: str, field: fd.Function, layout: StateLayout) -> Iterator[fd.Function]:
    """Yield the fields to write: a velocity as a vector, and other components as scalars."""
    count = len(field) if field.ufl_shape else 0
    velocities = layout.velocities
    if count in (0, velocities):
        field.rename(name)
        yield field
        return
    columns: dict[str, slice | int] = {"velocity": slice(velocities)} if velocities else {}
    scalar_names = layout.scalars if layout.scalars else map(str, range(count))
    columns |= dict(zip(scalar_names, range(velocities, count), strict=True))
    for suffix, column in columns.items():
        values = field.dat.data_ro.reshape(-1, count)[:, column]
        element = with_shape(field.ufl_element().sub_elements[0], values.shape[1:])
        space = fd.FunctionSpace(field.function_space().mesh(), element)
        part = fd.Function(space, name=f"{name}_{suffix}")
        part.dat.data_wo[:] = values
        yield part
