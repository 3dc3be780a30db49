// A plate with a hole and a patch, in metres, for plate.ipynb. To mesh it: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.3, 0.15};
Disk(2) = {0.16, 0.085, 0, 0.025};
Rectangle(3) = {0.03, 0.035, 0, 0.08, 0.08};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{3, 4}; Delete;}{}

e = 1e-4;
patch() = Surface In BoundingBox{0.03 - e, 0.035 - e, -e, 0.11 + e, 0.115 + e, e};
rest() = Surface{:};
rest() -= patch();
Physical Surface("metal") = {rest()};
Physical Surface("patch") = {patch()};
Physical Curve("edges") = Abs(CombinedBoundary{Surface{:};});

Mesh.MeshSizeMax = 0.015;
Mesh.MeshSizeFromCurvature = 20;
