"""Solving on one mesh, at once or by SQP, and starting from coarser meshes."""
