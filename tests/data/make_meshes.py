"""Writes the .msh files here, with Gmsh itself: `pip install gmsh`, then run this."""

from contextlib import contextmanager
from pathlib import Path

import gmsh


@contextmanager
def saved(name, dimension=2, order=1, stray=False, **options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh.model.geo
    gmsh.model.geo.synchronize()
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.setOrder(order)
    if stray:  # A line in mid-air, one inside the domain, and a point.
        loose = gmsh.model.addDiscreteEntity(1)
        gmsh.model.mesh.addNodes(1, loose, [901, 902], [2, 0, 1, 2, 1, 1])
        gmsh.model.mesh.addElementsByType(loose, 1, [903], [901, 902])
        gmsh.model.addPhysicalGroup(1, [loose, 7], 30, "stray")
        gmsh.model.addPhysicalGroup(0, [1], 31, "corner")
    gmsh.write(str(Path(__file__).with_name(f"{name}.msh")))
    gmsh.finalize()


def square(geo, surfaces=True, z=lambda x: 0):
    """The unit square in two halves, whose groups overlap and share a name across dimensions."""
    for x, y in (0, 0), (0.5, 0), (1, 0), (1, 1), (0.5, 1), (0, 1):
        geo.addPoint(x, y, z(x), 0.3)
    for ends in (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5):
        geo.addLine(*ends)
    for loop in [1, 7, 5, 6], [2, 3, 4, -7]:
        geo.addPlaneSurface([geo.addCurveLoop(loop)])
    geo.addPhysicalGroup(1, [6], 1, "côté gauche")
    geo.addPhysicalGroup(1, [1, 2, 3, 4, 5, 6], 2, "all")
    if surfaces:
        geo.addPhysicalGroup(2, [1, 2], 2, "all")
        geo.addPhysicalGroup(2, [1], 11, "zone de contrôle")
        geo.addPhysicalGroup(2, [1], 12)


for version in 2.2, 4.1:
    for binary in 0, 1:
        name = f"square_{version}{'_binary' * binary}"
        with saved(name, MshFileVersion=version, Binary=binary) as geo:
            square(geo)
    with saved(f"square_{version}_stray", stray=True, MshFileVersion=version) as geo:
        square(geo)
with saved("square_second_order", order=2) as geo:
    square(geo)
with saved("square_save_all", SaveAll=1) as geo:
    square(geo)
with saved("square_raised") as geo:
    square(geo, z=lambda x: 3)
with saved("quadrilaterals", SubdivisionAlgorithm=1, MeshSizeFactor=3) as geo:
    square(geo)
with saved("cube", 3, MeshSizeFactor=4, Binary=1) as geo:
    square(geo)
    for dimension, tag in geo.extrude([(2, 1), (2, 2)], 0, 0, 1):
        if dimension == 3:
            geo.addPhysicalGroup(3, [tag], 20 + tag)
with saved("interval", 1) as geo:
    line = geo.addLine(geo.addPoint(0, 0, 0, 0.2), geo.addPoint(1, 0, 0, 0.2))
    geo.addPhysicalGroup(1, [line], 1, "rod")
    geo.addPhysicalGroup(0, [1], 1, "start")

with saved("bad_no_surface") as geo:
    square(geo, surfaces=False)
with saved("bad_tilted") as geo:
    square(geo, z=lambda x: x)
with saved("bad_mixed") as geo:
    square(geo)
    geo.mesh.setRecombine(2, 1)
with saved("bad_format", MshFileVersion=4.0, MeshSizeFactor=3) as geo:
    square(geo)
