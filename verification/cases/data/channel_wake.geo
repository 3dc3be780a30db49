// The start of the Schäfer–Turek channel, with small cells only in the cylinder's near wake.
// To mesh it: gmsh -2 channel_wake.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.8, 0.41};
Disk(2) = {0.2, 0.2, 0, 0.05};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

e = 1e-3;
Physical Surface("fluid") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-e, -e, -e, e, 0.41 + e, e};
Physical Curve("outlet") = Curve In BoundingBox{0.8 - e, -e, -e, 0.8 + e, 0.41 + e, e};
Physical Curve("walls") = Curve In BoundingBox{-e, -e, -e, 0.8 + e, e, e};
Physical Curve("walls") += Curve In BoundingBox{-e, 0.41 - e, -e, 0.8 + e, 0.41 + e, e};
Physical Curve("cylinder") = Curve In BoundingBox{0.14, 0.14, -e, 0.26, 0.26, e};

Field[1] = Box;
Field[1].XMin = 0.17; Field[1].XMax = 0.8; Field[1].YMin = 0.13; Field[1].YMax = 0.27;
Field[1].VIn = 0.028; Field[1].VOut = 0.08; Field[1].Thickness = 0.12;
Background Field = 1;
Mesh.MeshSizeFromCurvature = 20;
Mesh.MeshSizeExtendFromBoundary = 0;
