"""A write that fails or is interrupted raises an error, and leaves the earlier file whole."""

import errno
import fcntl
import os
import resource
import shutil
import tracemalloc
from contextlib import contextmanager
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, curved_disk, rod

import fdctrl
from fdctrl.numerics.fem.checkpoint import PlainCheckpointFile, size_bound
from fdctrl.numerics.support.parallel import on_root

pytestmark = pytest.mark.two_ranks

DATA = ROOT / "tests" / "data"
WORLD = fd.COMM_WORLD


@contextmanager
def room_for(size, rank):
    """On this rank, a write beyond `size` bytes of a file fails as it would on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    if WORLD.rank == rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    """Return the bytes of each file under `folder`, and None for each folder, by path."""

    def read():
        return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}

    WORLD.barrier()
    return on_root(WORLD, read)


def test_a_disk_that_is_full_at_any_point_of_saving(shared_path):
    law = fdctrl.load(DATA / "format_2_law.h5")
    path = shared_path / "law.h5"
    law.save(path)
    before = contents(shared_path)
    size = len(before[path])
    cases = [(room, 0) for room in [*range(0, size, size // 7), size - 1000, size - 1]]
    for room, rank in [*cases, (20_000, WORLD.size - 1)]:
        with pytest.raises(OSError, match="saving needs up to") as caught, room_for(room, rank):
            law.save(path)
        assert caught.value.errno == errno.EFBIG
        assert contents(shared_path) == before
    law.save(path)
    assert np.allclose(fdctrl.load(path).amplitudes(0.1, 1.0), law.amplitudes(0.1, 1.0))


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: fd.UnitIntervalMesh(2),
        lambda: fd.MeshHierarchy(fd.UnitSquareMesh(30, 30), 1)[-1],
        lambda: fd.UnitCubeMesh(8, 8, 8),
        lambda: fd.PeriodicUnitSquareMesh(40, 40, quadrilateral=True),
        lambda: curved_disk(4),
        lambda: fdctrl.read_mesh(ROOT / "examples" / "cylinder.msh"),
    ],
)
def test_the_room_that_is_asked_for_is_enough_and_not_far_more(make_mesh, shared_path):
    mesh = make_mesh()
    path = shared_path / "checkpoint.h5"
    functions = [fd.Function(fd.VectorFunctionSpace(mesh, "CG", k, dim=k)) for k in (1, 2, 2)]
    with PlainCheckpointFile(str(path), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        for function in functions:
            file.save_function(function)
    WORLD.barrier()
    assert 1 < size_bound(mesh, functions) / path.stat().st_size < 2.5


@pytest.mark.parametrize("zeros", [47, 3000, 40_000])
def test_a_file_that_ends_in_zeros_is_refused(zeros, shared_path):
    path = shared_path / "copy.h5"
    data = (DATA / "format_2_law.h5").read_bytes()
    on_root(WORLD, lambda: path.write_bytes(data[:-zeros] + bytes(zeros)))
    with pytest.raises(ValueError, match="damaged"):
        fdctrl.load(path)


def test_a_file_that_another_program_has_locked_loads(shared_path):
    path = shared_path / "held.h5"
    on_root(WORLD, lambda: shutil.copy(DATA / "format_2_law.h5", path))
    with path.open("r+b") as file:
        on_root(WORLD, lambda: fcntl.flock(file, fcntl.LOCK_EX))
        assert fdctrl.load(path).report.passed


def test_the_first_ranks_arrays_are_shared_without_a_copy():
    array = np.arange(10**6, dtype=float)
    tracemalloc.start()
    received = on_root(WORLD, lambda: {"gains": array})["gains"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(received, array)
    assert received.flags.writeable
    assert peak < (1.1 if WORLD.rank else 0.1) * array.nbytes


@pytest.fixture(scope="module")
def run():
    return fdctrl.simulate(rod(), steps=4)


def listed_times(path):
    """Return the times of a series, after checking that every file it refers to is there."""
    entries = list(ElementTree.parse(path).iter("DataSet"))
    for file in (path.parent / entry.get("file") for entry in entries):
        pieces = ElementTree.parse(file).iter("Piece") if file.suffix == ".pvtu" else ()
        for piece in [file, *(file.parent / piece.get("Source") for piece in pieces)]:
            assert piece.read_bytes().endswith(b"</VTKFile>\n")
    return [float(entry.get("timestep")) for entry in entries]


@pytest.mark.parametrize("name", ["R&D.pvd", "wärme.pvd", '<"熱"> 1.5.pvd'])
def test_a_series_may_have_any_name(name, run, shared_path):
    run.write_vtk(shared_path / name, [0, 1])
    assert listed_times(shared_path / name) == [0, 1]
    assert not list(shared_path.rglob("*.part"))


def test_a_series_that_is_not_finished_leaves_the_earlier_one(run, shared_path, monkeypatch):
    def state(time):
        if time > 0.2:
            raise KeyboardInterrupt
        return type(run).state(run, time)

    path = shared_path / "series.pvd"
    run.write_vtk(path, [0, 0.5, 1])
    before = contents(shared_path)
    with pytest.raises(OSError, match="too large"), room_for(1000, WORLD.size - 1):
        run.write_vtk(path, [0.1, 0.3])
    monkeypatch.setattr(run, "state", state)
    with pytest.raises(KeyboardInterrupt):
        run.write_vtk(path, [0.1, 0.3])
    with pytest.raises(ValueError, match="character that a VTK file cannot hold"):
        run.write_vtk(shared_path / "a\x07.pvd")
    assert contents(shared_path) == before


def test_a_series_is_whole_even_while_its_files_are_moved(run, shared_path, monkeypatch):
    def link(*_):
        raise RuntimeError("stopped")

    path = shared_path / "series.pvd"
    run.write_vtk(path, [0, 0.5, 1])
    monkeypatch.setattr(os, "link", link)
    with pytest.raises(RuntimeError, match="stopped"):
        run.write_vtk(path, [0.1, 0.3])
    assert listed_times(path) == [0.1, 0.3]
