"""Time series for ParaView, on the user's mesh."""

import importlib.util
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import firedrake as fd
import numpy as np

from fdctrl.equations.equation import StateLayout
from fdctrl.fem.numbering import with_shape
from fdctrl.io.files import FilePath, refuse_special_file
from fdctrl.support import progress
from fdctrl.support.parallel import on_root


def write_series(
    path: FilePath,
    layout: StateLayout,
    mesh: fd.MeshGeometry,
    fields: Mapping[str, Callable[[float], fd.Function]],
    times: Iterable[float],
) -> None:
    path = Path(os.fspath(path))
    if path.suffix != ".pvd":
        raise ValueError(f"the name of a VTK series must end in .pvd, unlike {path}")
    if importlib.util.find_spec("vtkmodules") is None:
        raise ModuleNotFoundError("writing VTK needs the vtk package: pip install vtk", name="vtk")
    on_root(mesh.comm, lambda: refuse_special_file(path))
    on_root(mesh.comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
    on_root(mesh.comm, lambda: path.open("a").close())  # So that all ranks fail together.
    with progress.task("writing VTK"):
        series = fd.VTKFile(str(path), comm=mesh.comm)
        for time in times:
            progress.report(f"t = {time:.3g}")
            parts = [part for name in fields for part in _parts(name, fields[name](time), layout)]
            series.write(*parts, time=time)
    mesh.comm.barrier()  # The first rank alone writes the index, which any rank may read next.


def _parts(name: str, field: fd.Function, layout: StateLayout) -> Iterator[fd.Function]:
    """Yield the fields to write: a velocity as a vector, and other components as scalars."""
    count, d = len(field) if field.ufl_shape else 0, layout.velocities
    if count in (0, d):
        field.rename(name)
        yield field
        return
    columns: dict[str, slice | int] = {"velocity": np.s_[:d]} if d else {}
    columns |= dict(zip(layout.scalars or map(str, range(count)), range(d, count), strict=True))
    for suffix, column in columns.items():
        values = field.dat.data_ro.reshape(-1, count)[:, column]
        element = with_shape(field.ufl_element().sub_elements[0], values.shape[1:])
        space = fd.FunctionSpace(field.function_space().mesh(), element)
        part = fd.Function(space, name=f"{name}_{suffix}")
        part.dat.data_wo[:] = values
        yield part
