"""Spaces, and controls and observations on parts of the domain, against Clarabel."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, ds_b, ds_t, dx, grad, inner

from pde_models import ControlProblem, ControlSolver


@pytest.mark.parallel([1, 3])
def test_degree_two_state_with_a_smaller_control(oracle):
    mesh = fd.UnitSquareMesh(6, 6)
    V, U = fd.FunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
    states, controls = oracle.Space(V), oracle.Space(U)
    wanted = np.sin(2 * np.pi * states.nodes[0]) * states.nodes[1]
    y, u, v, target = fd.Function(V), fd.Function(U), fd.TestFunction(V), oracle.fill(fd.Function(V), wanted)
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    J = (y - target) ** 2 / 2 * dx + fd.Constant(1e-4) / 2 * u**2 * dx
    bcs = fd.DirichletBC(V, 0, "on_boundary")
    problem = ControlProblem(F, J, y, u, bcs, l1=2e-3, control_bounds=(-20, 20), state_bounds=(None, 0.1))

    K, B, H, M = states.stiffness(), states.form(states.value, controls.value), states.mass(), controls.mass()
    limits = {"control": (-20, 20), "state": (-np.inf, 0.1)}
    answer = oracle.clarabel(K, B, H, wanted, M, l1=2e-3, l2=1e-4, fixed=states.box_boundary(), **limits)
    assert answer.y.max() == pytest.approx(0.1)
    oracle.assert_solves_to(problem, answer)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("controlled", "observed"),
    [
        (lambda x, y: x > 0, lambda x, y: x > 0),
        (lambda x, y: y < 0.25, lambda x, y: x > 0),
        (lambda x, y: x > 0, lambda x, y: y > 0.5),
        (lambda x, y: y < 0.5, lambda x, y: y > 0.5),
    ],
    ids=["whole domain", "control on a region", "observation on a region", "disjoint regions"],
)
def test_piecewise_constant_control_and_marked_regions(oracle, controlled, observed):
    square = fd.UnitSquareMesh(12, 12)
    P0 = fd.FunctionSpace(square, "DG", 0)
    centres = oracle.Space(P0).nodes
    marks = [oracle.fill(fd.Function(P0), region(*centres)) for region in (controlled, observed)]
    mesh = fd.RelabeledMesh(square, marks, [1, 2])
    V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    states, controls = oracle.Space(V), oracle.Space(U)
    wanted = np.sin(2 * np.pi * states.nodes[0])
    y, u, v, target = fd.Function(V), fd.Function(U), fd.TestFunction(V), oracle.fill(fd.Function(V), wanted)
    F = inner(grad(y), grad(v)) * dx - u * v * dx(1)
    J = (y - target) ** 2 / 2 * dx(2) + fd.Constant(1e-4) / 2 * u**2 * dx(1)
    bcs = fd.DirichletBC(V, 0, "on_boundary")
    problem = ControlProblem(F, J, y, u, bcs, l1=1e-3, control_bounds=(-20, 15), control_measure=dx(1))

    B = states.form(states.value, controls.value, controlled(*states.x))
    H, M = states.mass(observed(*states.x)), controls.mass(controlled(*states.x))
    answer = oracle.clarabel(
        states.stiffness(), B, H, wanted, M, l1=1e-3, l2=1e-4, fixed=states.box_boundary(), control=(-20, 15)
    )
    oracle.assert_solves_to(problem, answer)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("inside", [1.0, 0.0], ids=["observed everywhere", "observed on the boundary only"])
def test_boundary_control(oracle, inside):
    """A flux on the side y = 0, with observation on the side x = 1 and Dirichlet data on the side x = 0."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(12, 12), "CG", 1)
    space = oracle.Space(V)
    wanted = np.sin(5 * space.nodes[0]) + space.nodes[1]
    y, u, v, target = fd.Function(V), fd.Function(V), fd.TestFunction(V), oracle.fill(fd.Function(V), wanted)
    F = inner(grad(y), grad(v)) * dx - u * v * ds(3)
    J = fd.Constant(inside) * (y - target) ** 2 / 2 * dx + (y - target) ** 2 / 2 * ds(2)
    J += fd.Constant(1e-3) / 2 * u**2 * ds(3)
    bcs = fd.DirichletBC(V, 0.2, 1)
    problem = ControlProblem(F, J, y, u, bcs, l1=5e-3, control_bounds=(-2, 1.5), control_measure=ds(3))

    M, H = space.side_mass(1, 0.0), inside * space.mass() + space.side_mass(0, 1.0)
    given = {"fixed": space.nodes[0] == 0, "data": 0.2, "control": (-2, 1.5)}
    oracle.assert_solves_to(
        problem, oracle.clarabel(space.stiffness(), M, H, wanted, M, l1=5e-3, l2=1e-3, **given)
    )


@pytest.mark.parallel([1, 2])
def test_control_on_the_top_and_bottom_of_an_extruded_mesh(oracle):
    V = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitIntervalMesh(12), 6), "CG", 1)
    space, ends = oracle.Space(V), ds_t + ds_b
    wanted = np.sin(5 * space.nodes[0]) + space.nodes[1]
    y, u, v, target = fd.Function(V), fd.Function(V), fd.TestFunction(V), oracle.fill(fd.Function(V), wanted)
    F = inner(grad(y), grad(v)) * dx - u * v * ends
    J = (y - target) ** 2 / 2 * dx + fd.Constant(1e-3) / 2 * u**2 * ends
    bcs = fd.DirichletBC(V, 0.2, 1)
    problem = ControlProblem(F, J, y, u, bcs, l1=5e-3, control_bounds=(-2, 1.5), control_measure=ends)

    M = space.side_mass(1, 0.0) + space.side_mass(1, 1.0)
    given = {"fixed": space.nodes[0] == 0, "data": 0.2, "control": (-2, 1.5)}
    oracle.assert_solves_to(
        problem, oracle.clarabel(space.stiffness(), M, space.mass(), wanted, M, l1=5e-3, l2=1e-3, **given)
    )


@pytest.mark.parallel([1, 2])
def test_tensor_state_and_control():
    """The optimum is constant, with y = u = (target - l1 sign(target)) / 2 where nothing holds it."""
    V = fd.TensorFunctionSpace(fd.UnitIntervalMesh(4), "CG", 1, shape=(2, 2))
    y, u, v, target = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant([[2, 0.25], [-4, 9]])
    F = (inner(grad(y), grad(v)) + inner(y - u, v)) * dx
    J = (inner(y - target, y - target) + inner(u, u)) / 2 * dx
    problem = ControlProblem(F, J, y, u, l1=0.5, control_bounds=(-1, None), state_bounds=(None, 3))
    ControlSolver(problem, solver_parameters={"pmm_tol": 1e-9}).solve()
    for function in y, u:
        np.testing.assert_allclose(function.dat.data_ro - [[0.75, 0], [-1, 3]], 0, atol=1e-6)
