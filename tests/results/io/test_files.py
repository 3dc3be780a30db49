"""Writing to pipes and open streams, reading unusual files, and the guard against stored code."""

import os
import stat

import firedrake as fd
import pytest
from helpers import ROOT, rod, solve

import fdctrl


def test_a_pipe_takes_a_table_and_is_never_replaced(tmp_path):
    solution = solve(rod(), layers=8)
    pipe = tmp_path / "pipe.pvd"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    fdctrl.verify(solution, steps=4).write_csv(pipe)
    assert os.read(reader, 100).startswith(b"time,controlled,uncontrolled")
    os.close(reader)
    for write in solution.save, solution.write_vtk:
        with pytest.raises(ValueError, match="pipe or a device"):
            write(pipe)
    assert stat.S_ISFIFO(pipe.stat().st_mode)


def test_a_table_sent_to_an_open_file_follows_what_that_holds(tmp_path):
    with (tmp_path / "log").open("w") as log:
        print("earlier", file=log, flush=True)
        fdctrl.verify(solve(rod(), layers=8), steps=4).write_csv(f"/dev/fd/{log.fileno()}")
    assert (tmp_path / "log").read_text().startswith("earlier\ntime,")


@pytest.mark.parametrize("read", [fdctrl.read_mesh, fdctrl.load])
def test_a_git_lfs_pointer_is_named(read, tmp_path):
    path = tmp_path / "large"
    path.write_text(f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 9\n")
    with pytest.raises(ValueError, match="git lfs pull"):
        read(path)


def test_the_physical_group_zero_is_a_marker(tmp_path):
    (tmp_path / "zero.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        "$Nodes\n4\n1 0 0 0\n2 3 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
        "$Elements\n3\n1 1 2 0 1 1 2\n2 2 2 0 1 1 2 3\n3 2 2 5 2 1 3 4\n$EndElements\n"
    )
    mesh = fdctrl.read_mesh(tmp_path / "zero.msh")
    sizes = [fd.assemble(1 * measure(0, domain=mesh)) for measure in (fd.dx, fd.ds)]
    assert sizes == pytest.approx([1.5, 3])


@pytest.mark.parametrize("hook", ["_unpickle", "_load_ufl_element"])
def test_nothing_is_loaded_if_firedrake_would_run_stored_text(hook, monkeypatch):
    monkeypatch.delattr(fd.CheckpointFile, hook)
    with pytest.raises(RuntimeError, match=f"does not use {hook}"):
        fdctrl.load(ROOT / "tests" / "data" / "format_1.h5")
