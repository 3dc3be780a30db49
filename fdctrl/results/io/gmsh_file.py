"""The contents of a Gmsh file, as meshio parses them."""

import itertools
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdctrl.results.io.files import LFS_POINTER, is_lfs_pointer

# The header gives the format's version, whether the file is binary, and the bytes of a `size_t`.
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?) ([01]) (\d+)")
# A line of $PhysicalNames gives a group's dimension, number and name.
_NAME = re.compile(rb'^\s*(\d)\s+(-?\d+)\s+"(.*)"\s*$', re.MULTILINE)


class Block(NamedTuple):
    """Elements of one kind, which are in the same physical groups."""

    kind: str  # meshio's name, such as "triangle6".
    dimension: int
    nodes: np.ndarray  # A row of indices into the file's points for each element.
    groups: tuple[int, ...]  # The numbers of the physical groups.


class GmshFile(NamedTuple):
    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[int, int, str]]  # The dimension, number and name of each physical group.
    periodic: bool


def parse(data: bytes) -> GmshFile:
    """Return the contents of a Gmsh file, or raise a ValueError that says what is wrong with it."""
    if is_lfs_pointer(data):
        raise ValueError(LFS_POINTER)
    header = _FORMAT.search(data[:4096])
    if not header:
        raise ValueError("it is no Gmsh mesh, as it does not begin with $MeshFormat")
    version = header[1].decode()
    binary = header[2] == b"1"
    size = int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise ValueError(f"its format is {version}: save it as 4.1 or 2.2")
    data = data[header.start() :]
    if not binary:
        data = re.sub(rb"\r\n?", b"\n", data)
    if binary and data.startswith(b"$MeshFormat\r"):
        raise ValueError("it is binary, and its line ends were converted: copy it again, as binary")
    if b"$PartitionedEntities" in data:
        raise ValueError("it is partitioned: save it in one piece")
    if b"$EndElements" not in data:
        raise ValueError("its $Elements are missing or unfinished: it is cut short, or not meshed")

    # The names and the entities are read separately. meshio would lose a name that two dimensions
    # share, and would keep only the first group of each entity.
    listed = _NAME.findall(_section(data, b"PhysicalNames"))
    names = [(int(dimension), int(number), _decoded(name)) for dimension, number, name in listed]
    elements = data[: data.index(b"$EndElements")] + b"$EndElements\n"
    for section in b"PhysicalNames", b"Entities":
        elements = elements.replace(_section(data, section), b"")
    try:
        points, blocks = _elements(elements, _section(data, b"Entities"), binary, size)
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise ValueError(f"meshio cannot parse it, and it may be damaged ({reason})") from error
    blocks, names = _with_unsigned_groups(blocks, names, signs_orient=version == "4.1")
    has_periodic_links = bool(re.search(rb"\$Periodic\s+(?!0\s)", data))
    return GmshFile(points, blocks, names, has_periodic_links)


def _with_unsigned_groups(
    blocks: list[Block], names: list[tuple[int, int, str]], *, signs_orient: bool
) -> tuple[list[Block], list[tuple[int, int, str]]]:
    """Renumber the groups that have negative numbers, which Firedrake's markers cannot have.

    A group −k gets the number k, and "-k" as a further name. If −k has a name and k is another
    group, −k gets an unused number instead. A group −k without a name is merged with the group k.
    With `signs_orient`, as in format 4.1, the sign of such a group only reverses its orientation,
    so the group gets no further name.
    """
    named = {(dimension, number) for dimension, number, _ in names}
    used = {(block.dimension, number) for block in blocks for number in block.groups}
    distinct = named if signs_orient else named | used
    unused = itertools.count(1 + max((abs(number) for _, number in named | used), default=0))
    new = {}
    for dimension, number in sorted(named | used):
        is_named_negative = number < 0 and (dimension, number) in named
        clashes = is_named_negative and (dimension, -number) in distinct
        new[dimension, number] = next(unused) if clashes else abs(number)
    names = [*names, *((d, k, str(k)) for d, k in sorted(distinct) if k < 0)]
    blocks = [b._replace(groups=tuple(new[b.dimension, k] for k in b.groups)) for b in blocks]
    return blocks, [(d, new[d, k], name) for d, k, name in names]


def _section(data: bytes, name: bytes) -> bytes:
    """Return the section from $name to $Endname, or no bytes if the file has no such section."""
    found = re.search(rb"\$%b\b.*?\$End%b\s*" % (name, name), data, re.DOTALL)
    return found[0] if found else b""


def _decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def _elements(
    data: bytes, entities: bytes, binary: bool, size: int
) -> tuple[np.ndarray, list[Block]]:
    """Return the points and the blocks of elements, as meshio reads them from `data`.

    In format 4.1 the section `entities` gives the groups of each geometrical entity. Format 2.2 has
    no such section, and each element gives its own group.
    """
    from meshio.gmsh import _gmsh41, read

    with tempfile.TemporaryDirectory() as folder:  # meshio reads only real files.
        path = Path(folder, "mesh.msh")
        groups = None
        if entities:
            path.write_bytes(entities.partition(b"\n")[2])
            with path.open("rb") as file:
                groups, _ = _gmsh41._read_entities(file, not binary, size)
        path.write_bytes(data)
        mesh = read(path)
    blocks = []
    labels = mesh.cell_data.get("gmsh:geometrical" if groups else "gmsh:physical")
    for n, cells in enumerate(mesh.cells):
        label = labels[n] if labels else np.zeros(len(cells), dtype=int)
        for value in np.unique(label).tolist():
            numbers = []
            if groups:
                numbers = groups[cells.dim].get(value, [])
            elif labels:
                numbers = [value]
            own = tuple(map(int, numbers))
            blocks.append(Block(cells.type, cells.dim, cells.data[label == value], own))
    return mesh.points, blocks
