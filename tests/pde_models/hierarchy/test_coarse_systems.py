"""Coarse problems from the fine matrices, and hierarchies that cannot be used."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, FunctionSpace, ds, dx, grad, inner

from pde_models import ControlProblem, ControlSolver
from pde_models.hierarchy.galerkin import CoarseSystem, find_multiples
from pde_models.hierarchy.prolongation import cell_prolongations
from pde_models.methods.model import Model
from pmm_petsc.backend.matrix import times


def posed(mesh, control=("CG", 1), measure=dx, reaction=lambda y: y):
    V, x = FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(FunctionSpace(mesh, *control)), fd.TestFunction(V)
    target = Function(V).interpolate(x[0])
    F = (inner(grad(y), grad(v)) + reaction(y) * v) * dx - u * v * measure
    J = (y - target) ** 2 / 2 * dx + Constant(1e-3) * u**2 * measure
    bc = DirichletBC(V, 1 + x[1], 1)
    return ControlProblem(F, J, y, u, bc, l1=1e-3, control_bounds=(-9, None), control_measure=measure)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("control", "measure", "count"), [("CG", dx, 2), ("DG", dx, 0), ("CG", ds(2), 0)])
def test_restriction_is_what_the_coarse_mesh_assembles(control, measure, count):
    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1)
    coarse, fine = (Model(posed(m, (control, int(control == "CG")), measure)).update() for m in meshes)
    (P,) = fine.prolongations
    (on_controls,) = [P] if control == "CG" else cell_prolongations(fine.problem.u.function_space(), 1)
    multiples = find_multiples(fine.discretisation.system) if control == "CG" else {}
    assert len(multiples) == count
    ours, theirs = CoarseSystem(fine.discretisation.system, P, on_controls, multiples).system, coarse.data
    for name in "weights", "l1", "lower", "upper", "c", "constant":
        np.testing.assert_allclose(ours.data[name], theirs[name], atol=1e-14)
    x = np.random.default_rng(0).normal(size=theirs["c"].size)
    x[ours.dirichlet] = coarse.discretisation.system.dirichlet_values
    np.testing.assert_allclose(times(ours.data["Q"], x), times(theirs["Q"], x), atol=1e-14)
    np.testing.assert_allclose(*(times(d["A"], x) - d["b"] for d in (ours.data, theirs)), atol=1e-13)


def thin_shell():
    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)
    for mesh in meshes:
        X = mesh.coordinates.dat.data
        radius, angle = 1 + 2e-3 * X[:, 0], np.pi / 2 * X[:, 1]
        X[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return meshes[-1]


def uneven_layers():
    return fd.ExtrudedMeshHierarchy(fd.MeshHierarchy(fd.UnitIntervalMesh(4), 1), 1, layers=[4, 6])[-1]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("mesh", [thin_shell, uneven_layers])
@pytest.mark.parametrize("reaction", [lambda y: y, lambda y: y**3], ids=["linear", "cubic"])
def test_a_hierarchy_that_cannot_be_used_is_passed_over(mesh, reaction):
    problem = posed(mesh(), ("DG", 0), reaction=reaction)
    warm, cold = (
        ControlSolver(problem, solver_parameters={"pmm_coarse_start": on}).solve() for on in (True, False)
    )
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5)
