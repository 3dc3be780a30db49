"""The contents of a Gmsh file, as meshio parses them."""

import itertools
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fdctrl.results.io.files import LFS_POINTER, is_lfs_pointer

_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?) ([01]) (\d+)")
_NAME = re.compile(rb'^\s*(\d)\s+(-?\d+)\s+"(.*)"\s*$', re.MULTILINE)


class Block(NamedTuple):
    """Elements of one kind, which are in the same physical groups."""

    kind: str  # meshio's name, such as "triangle6".
    dimension: int
    nodes: np.ndarray
    groups: tuple[int, ...]


class GmshFile(NamedTuple):
    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[int, int, str]]  # The dimension, number and name of each physical group.
    periodic: bool


def parse(data: bytes) -> GmshFile:
    if is_lfs_pointer(data):
        raise ValueError(LFS_POINTER)
    if not (header := _FORMAT.search(data[:4096])):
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

    # meshio would lose a name that two dimensions share, and all but an entity's first group.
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
    return GmshFile(points, blocks, names, bool(re.search(rb"\$Periodic\s+(?!0\s)", data)))


def _with_unsigned_groups(
    blocks: list[Block], names: list[tuple[int, int, str]], *, signs_orient: bool
) -> tuple[list[Block], list[tuple[int, int, str]]]:
    """Give each group −k the number k, as Firedrake's markers are not negative, and the name "−k".

    If k is another group, −k gets an unused number. A group −k that has no name is only the group
    k with its orientation reversed.
    """
    named = {(dimension, number) for dimension, number, _ in names}
    used = {(block.dimension, number) for block in blocks for number in block.groups}
    own = named if signs_orient else named | used
    unused = itertools.count(1 + max((abs(number) for _, number in named | used), default=0))
    new = {
        (d, k): next(unused) if k < 0 and (d, k) in named and (d, -k) in own else abs(k)
        for d, k in sorted(named | used)
    }
    names = [*names, *((d, k, str(k)) for d, k in sorted(own) if k < 0)]
    blocks = [b._replace(groups=tuple(new[b.dimension, k] for k in b.groups)) for b in blocks]
    return blocks, [(d, new[d, k], name) for d, k, name in names]


def _section(data: bytes, name: bytes) -> bytes:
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
            numbers = groups[cells.dim].get(value, []) if groups else [value] * bool(labels)
            own = tuple(map(int, numbers))
            blocks.append(Block(cells.type, cells.dim, cells.data[label == value], own))
    return mesh.points, blocks
