// A channel with a cylinder, and a control patch in its wake. To mesh it: gmsh -2 cylinder.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2.5, 1};
Disk(2) = {0.6, 0.5, 0, 0.15};
Rectangle(3) = {0.95, 0.15, 0, 0.9, 0.7};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{3, 4}; Delete;}{}

e = 1e-3;
wake() = Surface In BoundingBox{0.95 - e, 0.15 - e, -e, 1.85 + e, 0.85 + e, e};
fluid() = Surface{:};
fluid() -= wake();
Physical Surface("fluid") = {fluid()};
Physical Surface("wake") = {wake()};
Physical Curve("inlet") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("outlet") = Curve In BoundingBox{2.5 - e, -e, -e, 2.5 + e, 1 + e, e};
Physical Curve("walls") = Curve In BoundingBox{-e, -e, -e, 2.5 + e, e, e};
Physical Curve("walls") += Curve In BoundingBox{-e, 1 - e, -e, 2.5 + e, 1 + e, e};
Physical Curve("cylinder") = Curve In BoundingBox{0.4, 0.3, -e, 0.8, 0.7, e};

Mesh.MeshSizeMax = 0.17;
Mesh.MeshSizeFromCurvature = 12;
