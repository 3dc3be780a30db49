"""Meshes from Gmsh. data/make_meshes.py wrote the files."""

import unicodedata

import firedrake as fd
import pytest
from helpers import ROOT, rod, solve

import fdctrl
from fdctrl.problem.control_problem import frozen

DATA = ROOT / "tests" / "data"


def figures(path):
    """Return the sizes of the mesh's marked parts, and the cost of a control on the mesh."""
    mesh = fdctrl.read_mesh(path)
    problem = rod(mesh=mesh, initial=1, region="zone de contrôle", dirichlet="côté gauche")
    measures = fd.dx(2), fd.dx(11), fd.dx(12), fd.ds(1), fd.ds(2)
    return [*(fd.assemble(1 * m(domain=mesh)) for m in measures), solve(problem, layers=8).cost]


@pytest.fixture(scope="module")
def clean():
    """The figures of the plain text file in format 4.1, with which all other forms must agree."""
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
    """Write the file on the first rank, which is the only one that `read_mesh` reads it on."""
    if fd.COMM_WORLD.rank == 0:
        path.write_bytes(data)


@pytest.mark.two_ranks
def test_names_and_numbers_survive_refinement_and_are_listed():
    mesh = fd.MeshHierarchy(fdctrl.read_mesh(DATA / "square_2.2_stray.msh"), 1)[-1]

    def area(region):
        return fd.assemble(frozen(rod(mesh=mesh, region=region)).place.indicator * fd.dx)

    decomposed = unicodedata.normalize("NFD", "zone de contrôle")
    for region in decomposed, 11, 12:
        assert area(region) == pytest.approx(0.5)
    assert area("all") == pytest.approx(1)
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
    data = (DATA / f"{name}.msh").read_bytes()
    rewrite(path, change(data) if change else data)
    with pytest.raises(ValueError, match=f"mesh.msh.*{message}"):
        fdctrl.read_mesh(path)


@pytest.mark.two_ranks
def test_a_missing_file():
    with pytest.raises(FileNotFoundError, match="absent.msh"):
        fdctrl.read_mesh(DATA / "absent.msh")


def two_triangles(path, names, lines, triangles):
    """Write and read a mesh of two triangles, which have the areas 1.5 and 0.5.

    `names` are the lines of $PhysicalNames, and `triangles` are the triangles' groups. `lines`
    holds the group of the bottom edge, and optionally that of the edge between the triangles.
    """
    elements = [f"1 2 {k} 1 {nodes}" for k, nodes in zip(lines, ("1 2", "1 3"), strict=False)]
    elements += [
        f"2 2 {k} 1 {nodes}" for k, nodes in zip(triangles, ("1 2 3", "1 3 4"), strict=True)
    ]
    sections = {
        "PhysicalNames": names,
        "Nodes": ["1 0 0 0", "2 3 0 0", "3 1 1 0", "4 0 1 0"],
        "Elements": [f"{n} {element}" for n, element in enumerate(elements, start=1)],
    }
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for title, rows in sections.items():
        text += "\n".join([f"${title}", str(len(rows)), *rows, f"$End{title}\n"])
    rewrite(path, text.encode())
    return fdctrl.read_mesh(path)


@pytest.mark.parametrize("other", [-1, 6])
def test_groups_with_negative_numbers(other, tmp_path):
    names = ['1 -8 "edge"', '2 -6 "steel"', f'2 {other} "brass"']
    mesh = two_triangles(tmp_path / "med.msh", names, [-8], [-6, other])
    for region, area in ("steel", 1.5), (-6, 1.5), ("brass", 0.5), (other, 0.5):
        problem = rod(mesh=mesh, region=region, dirichlet=("edge", -8))
        assert fd.assemble(frozen(problem).place.indicator * fd.dx) == pytest.approx(area)
    assert fd.assemble(1 * fd.ds(8, domain=mesh)) == pytest.approx(3)


def test_a_group_that_lost_its_interior_facets_is_used_with_a_warning(tmp_path):
    mesh = two_triangles(tmp_path / "fin.msh", ['1 8 "fin"'], [8, 8], [1, 1])
    with pytest.warns(UserWarning, match="'fin', which also marks interior facets"):
        rod(mesh=mesh, region=1, dirichlet="fin")
