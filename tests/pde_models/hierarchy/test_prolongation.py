"""The matrices between the meshes of a hierarchy, against Firedrake's own `prolong`."""

import firedrake as fd
import numpy as np
import pytest

from pde_models.assembly import nodal
from pde_models.cases import unit_mesh
from pde_models.hierarchy.coarsening import coarser_mesh
from pde_models.hierarchy.prolongation import find_prolongations
from pmm_petsc.backend.matrix import times

MESHES = {
    "triangles": lambda: fd.MeshHierarchy(fd.RectangleMesh(3, 4, 30.0, 0.1), 2)[-1],
    "tetrahedra": lambda: fd.MeshHierarchy(fd.UnitCubeMesh(2, 1, 1), 2)[-1],
    "extruded": lambda: unit_mesh(48),
    "prisms": lambda: fd.ExtrudedMeshHierarchy(
        fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 2), 1, layers=[1, 3, 3]
    )[-1],
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("name", "shape"), [("triangles", (2,)), ("tetrahedra", ()), ("extruded", ()), ("prisms", (2,))]
)
def test_matrices_interpolate(name, shape):
    mesh = MESHES[name]()
    V = fd.VectorFunctionSpace(mesh, "CG", 1, dim=shape[0]) if shape else fd.FunctionSpace(mesh, "CG", 1)
    matrices = find_prolongations(V)
    assert len(matrices) == 2
    for matrix in reversed(matrices):
        fine, V = fd.Function(V), V.reconstruct(mesh=coarser_mesh(V.mesh()))
        coarse = fd.Function(V)
        nodal.fill(coarse, np.random.default_rng(mesh.comm.rank).random(nodal.values(coarse).size))
        fd.prolong(coarse, fine)
        assert times(matrix, nodal.values(coarse)) == pytest.approx(nodal.values(fine), abs=1e-12)


@pytest.mark.parametrize(("family", "degree"), [("CG", 2), ("DG", 1), ("CR", 1)])
def test_other_elements_have_none(family, degree):
    assert find_prolongations(fd.FunctionSpace(MESHES["triangles"](), family, degree)) == []


def test_meshes_that_are_not_nested_have_none():
    meshes = fd.NonNestedHierarchy(fd.UnitSquareMesh(5, 5), fd.UnitSquareMesh(8, 8))
    assert find_prolongations(fd.FunctionSpace(meshes[1], "CG", 1)) == []


def test_they_end_at_a_mesh_that_was_moved_apart():
    meshes = fd.MeshHierarchy(fd.UnitIntervalMesh(8), 2)
    for mesh in meshes[1], meshes[2]:
        mesh.coordinates.dat.data[:] *= 3
    assert len(find_prolongations(fd.FunctionSpace(meshes[2], "CG", 1))) == 1
