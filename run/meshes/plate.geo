// A plate with three pipes through it. Make plate.msh with: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1, 0.2};
Disk(2) = {0.45, 0.6, 0, 0.17};
Disk(3) = {1.0, 0.35, 0, 0.17};
Disk(4) = {1.55, 0.6, 0, 0.17};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2, 3, 4}; Delete;};

pipes() = Curve In BoundingBox{0.1, 0.1, -1, 1.9, 0.9, 1};
rim() = Abs(Boundary{Surface{5};});
rim() -= pipes();
Physical Curve("rim", 1) = {rim()};
Physical Curve("pipes", 2) = {pipes()};
Physical Surface("plate", 1) = {5};

Mesh.MeshSizeMax = 0.07;
Mesh.MeshSizeFromCurvature = 24;
