"""Matrices have the non-zeros that Firedrake would give them."""

import firedrake as fd
import numpy as np
import pytest

from pde_models.assembly.sparsity import new_matrix

NO_OVERLAP = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
MESHES = {
    "one cell": lambda: fd.UnitIntervalMesh(1),
    "triangles": lambda: fd.UnitSquareMesh(5, 4),
    "no overlap": lambda: fd.UnitSquareMesh(5, 4, distribution_parameters=NO_OVERLAP),
    "periodic": lambda: fd.PeriodicUnitSquareMesh(4, 4),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 3, 2),
    "prisms": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(3, 2), 3),
    "periodic layers": lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 3, periodic=True),
}


def assert_laid_out_as_by_firedrake(form):
    ours, theirs = fd.assemble(form, tensor=new_matrix(form)), fd.assemble(form, mat_type="aij")
    for actual, expected in zip(ours.petscmat.getValuesCSR(), theirs.petscmat.getValuesCSR(), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-13)
    assert ours.petscmat.getInfo()["mallocs"] == 0
    ours.petscmat.zeroRows(range(*ours.petscmat.getOwnershipRange()), 0.0)
    assert ours.petscmat.getInfo()["nz_used"] == theirs.petscmat.getInfo()["nz_used"]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", MESHES)
def test_square_and_oblong_matrices(name):
    mesh = MESHES[name]()
    test, *others = (fd.FunctionSpace(mesh, *element) for element in [("CG", 1), ("CG", 2), ("DG", 0)])
    for trial in test, *others:
        assert_laid_out_as_by_firedrake(fd.TrialFunction(trial) * fd.TestFunction(test) * fd.dx)


@pytest.mark.parallel([1, 2])
def test_facets_vectors_and_restricted_spaces():
    mesh = fd.UnitSquareMesh(4, 3)
    scalars, vectors = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1)
    for space in scalars, vectors, fd.RestrictedFunctionSpace(scalars, [1]):
        y, v = fd.TrialFunction(space), fd.TestFunction(space)
        assert_laid_out_as_by_firedrake(fd.inner(y, v) * fd.dx)
        assert_laid_out_as_by_firedrake(fd.inner(y, v) * fd.dx + fd.inner(y("+"), v("-")) * fd.dS)
