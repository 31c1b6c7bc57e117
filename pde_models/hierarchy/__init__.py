"""Carrying problems and vectors between the meshes of a hierarchy."""
