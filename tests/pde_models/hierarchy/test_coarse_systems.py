"""Coarse problems from the fine matrices, and hierarchies that cannot be used."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, FunctionSpace, ds, dx, grad, inner

from pde_models import ControlProblem, ControlSolver
from pmm_petsc.control.start.galerkin import Restriction


def posed(mesh, control=("CG", 1), measure=dx, reaction=lambda y: y):
    V, x = FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(FunctionSpace(mesh, *control)), fd.TestFunction(V)
    target = Function(V).interpolate(x[0])
    F = (inner(grad(y), grad(v)) + reaction(y) * v) * dx - u * v * measure
    J = (y - target) ** 2 / 2 * dx + Constant(1e-3) * u**2 * measure
    bc = DirichletBC(V, 1 + x[1], 1)
    return ControlProblem(F, J, y, u, bc, l1=1e-3, control_bounds=(-9, None), control_measure=measure)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("control", "measure"), [("CG", dx), ("DG", dx), ("CG", ds(2))])
def test_the_coarse_matrices_give_a_start_near_the_answer(control, measure, spy):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(5, 5), 3)[-1]  # so many cells that controls are joined
    problem, starts = posed(mesh, (control, int(control == "CG")), measure), spy(Restriction, "prolonged")
    result = ControlSolver(problem).solve()
    assert len(result.levels) == len(starts) == 3
    start, answer = Function(problem.y), result.iterate.state
    start.dat.data_wo[:] = starts[-1].x[: start.dat.data_ro.size]
    assert fd.errornorm(answer, start) < 2e-2 * fd.norm(answer)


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
