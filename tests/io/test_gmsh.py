"""Meshes from Gmsh. data/make_meshes.py wrote the files."""

import unicodedata

import firedrake as fd
import pytest
from helpers import ROOT, rod, solve

import fdctrl
from fdctrl.problem.control_problem import frozen

DATA = ROOT / "tests" / "data"


def figures(path):
    mesh = fdctrl.read_mesh(path)
    problem = rod(mesh=mesh, initial=1, region="zone de contrôle", dirichlet="côté gauche")
    measures = fd.dx(2), fd.dx(11), fd.dx(12), fd.ds(1), fd.ds(2)
    return [*(fd.assemble(1 * m(domain=mesh)) for m in measures), solve(problem, layers=8).cost]


@pytest.fixture(scope="module")
def clean():
    return figures(DATA / "square_4.1.msh")


@pytest.mark.parametrize("path", sorted(DATA.glob("square_*.msh")), ids=lambda path: path.stem)
def test_every_form_of_a_mesh_gives_one_result(path, clean):
    assert clean[:5] == pytest.approx([1, 0.5, 0.5, 1, 4])
    assert figures(path) == pytest.approx(clean, rel=1e-8)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_files_from_windows(version, clean, shared_path):
    text = (DATA / f"square_{version}.msh").read_text("utf-8").replace("\n", "\r\n")
    for encoding in "utf-8-sig", "cp1252":
        path = shared_path / f"mesh {encoding}.MSH"
        rewrite(path, text.encode(encoding))
        assert figures(path) == pytest.approx(clean, rel=1e-8)


def rewrite(path, data):
    if fd.COMM_WORLD.rank == 0:
        path.write_bytes(data)


@pytest.mark.two_ranks
def test_names_and_numbers_survive_refinement_and_are_listed():
    mesh = fd.MeshHierarchy(fdctrl.read_mesh(DATA / "square_2.2_stray.msh"), 1)[-1]
    decomposed = unicodedata.normalize("NFD", "zone de contrôle")
    for region in decomposed, 11, 12:
        assert fd.assemble(
            frozen(rod(mesh=mesh, region=region)).place.indicator * fd.dx
        ) == pytest.approx(0.5)
    assert fd.assemble(
        frozen(rod(mesh=mesh, region="all")).place.indicator * fd.dx
    ) == pytest.approx(1)
    with pytest.raises(ValueError, match=r"'wake'.*\[2, 11, 12, 'all', 'zone de contrôle'\]"):
        rod(mesh=mesh, region="wake")
    with pytest.raises(ValueError, match=r"'stray'.*\[1, 2, 'côté gauche', 'all'\]"):
        rod(mesh=mesh, region=fdctrl.Boundary("stray"))


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "name, cell, part, size",
    [
        ("interval", "interval", fd.ds(1), 1),
        ("quadrilaterals", "quadrilateral", fd.dx(11), 0.5),
        ("cube", "tetrahedron", fd.ds(11), 0.5),
    ],
)
def test_other_cells(name, cell, part, size):
    mesh = fdctrl.read_mesh(DATA / f"{name}.msh")
    assert mesh.ufl_cell().cellname == cell
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(1)
    assert fd.assemble(1 * part(domain=mesh)) == pytest.approx(size)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "name, change, message",
    [
        ("bad_no_surface", None, "Physical Surface"),
        ("bad_tilted", None, "plane of constant z"),
        ("bad_mixed", None, "quad and triangle"),
        ("bad_format", None, "format is 4"),
        ("square_4.1", lambda data: b"", "no Gmsh mesh"),
        ("square_4.1", lambda data: data[:-200], "cut short"),
        ("square_4.1", lambda data: data.replace(b"$Nodes\n", b"$Nodes\nx "), "damaged"),
        ("square_4.1_binary", lambda data: data.replace(b"\n", b"\r\n"), "line ends"),
    ],
)
def test_what_cannot_be_read_is_explained(name, change, message, shared_path):
    path = shared_path / "mesh.msh"
    rewrite(path, (change or bytes)((DATA / f"{name}.msh").read_bytes()))
    with pytest.raises(ValueError, match=f"mesh.msh.*{message}"):
        fdctrl.read_mesh(path)


@pytest.mark.two_ranks
def test_a_missing_file():
    with pytest.raises(FileNotFoundError, match="absent.msh"):
        fdctrl.read_mesh(DATA / "absent.msh")
