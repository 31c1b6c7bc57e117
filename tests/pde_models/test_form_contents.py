"""Whatever stands in a form is solved rightly, or refused by name."""

import warnings
from contextlib import chdir
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    assemble,
    ds,
    dx,
    grad,
    inner,
    interpolate,
)
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation

from pde_models import ControlConvergenceError, ControlProblem, ControlSolver, Iterate, checkpoint
from pde_models.assembly import nodal
from pde_models.stages.discretisation import Discretisation
from pmm_petsc import Status

TIGHT = {"pmm_tol": 1e-9}
POINTS = [[0.3, 0.3], [0.6, 0.7], [0.8, 0.15]]


def unknowns(V, U=None):
    return Function(V), Function(V if U is None else U), fd.TestFunction(V)


def laplace(y, u, v):
    return inner(grad(y), grad(v)) * dx - inner(u, v) * dx


def tracking(y, u, target):
    return inner(y - target, y - target) / 2 * dx + 1e-3 / 2 * inner(u, u) * dx


def solved(*arguments, **keywords):
    with ControlSolver(ControlProblem(*arguments, **keywords), solver_parameters=TIGHT) as solver:
        return solver.solve()


def assert_stationary(F, J, y, u, bcs):
    """By Firedrake's own assembly and solver, and no derivative of J: F holds, and J is flat along it."""
    state, control = y.copy(deepcopy=True), u.copy(deepcopy=True)
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, y, bcs), solver_parameters={"snes_rtol": 1e-13, "snes_atol": 1e-14}
    )
    direction = np.random.default_rng(y.comm.rank).uniform(0, 1, u.dat.data_ro.shape)
    objectives = []
    for length in -1e-2, 1e-2, 0.0:
        u.dat.data_wo[:] = control.dat.data_ro + length * direction
        solver.solve()
        objectives.append(assemble(J))
    before, after, at = objectives
    assert fd.errornorm(y, state) <= 1e-7 * fd.norm(y)
    assert abs(after - before) <= 1e-2 * (after + before - 2 * at)  # the minimum is within 5e-5


@pytest.fixture
def V():
    return FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1)[-1], "CG", 1)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["points", "cell means", "another mesh", "nested", "squares"])
def test_observations(V, kind):
    mesh, (y, u, v) = V.mesh(), unknowns(V)
    if kind == "another mesh":
        space = FunctionSpace(fd.UnitSquareMesh(4, 5), "CG", 1)
    else:
        space = FunctionSpace(mesh if kind == "cell means" else fd.VertexOnlyMesh(mesh, POINTS), "DG", 0)
    seen = {"nested": interpolate(y + u / 100, FunctionSpace(mesh, "DG", 0)), "squares": y + y**2}.get(
        kind, y
    )
    J = (interpolate(seen, space) - 1) ** 2 / 2 * dx(space.mesh()) + 1e-3 / 2 * u**2 * dx(mesh)
    F, bc = laplace(y, u, v), DirichletBC(V, 0.25, "on_boundary")
    result = solved(F, J, y, u, bc)
    assert (result.local, len(result.levels)) == ((True, 0) if kind == "squares" else (False, 1))
    assert_stationary(F, J, y, u, bc)


@pytest.mark.parallel([1, 3])
def test_interpolation_in_the_equation_follows_its_data(V):
    y, u, v = unknowns(V)
    gain, means = Constant(1.0), Function(FunctionSpace(V.mesh(), "DG", 0))
    bc = DirichletBC(V, 0.25, "on_boundary")
    F = laplace(y, interpolate(gain * u, means.function_space()), v)
    with ControlSolver(ControlProblem(F, tracking(y, u, 1), y, u, bc), solver_parameters=TIGHT) as solver:
        solver.solve()
        gain.assign(2.0)
        objective = solver.solve().objective
    by_quadrature = inner(grad(y), grad(v)) * dx - 2 * u * v * dx(degree=1)  # the same, on triangles
    assert objective == pytest.approx(solved(by_quadrature, tracking(y, u, 1), y, u, bc).objective, rel=1e-8)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("which", ["state", "state without a condition", "control"])
def test_restricted_spaces(V, which):
    R, x = fd.RestrictedFunctionSpace(V, [1, 3]), fd.SpatialCoordinate(V.mesh())
    data, lower, upper = 1 + x[0] - x[1], Function(V).assign(-np.inf), Function(V).assign(4)
    y, u, v = unknowns(V)
    if which == "control":
        for bound in lower, upper:
            DirichletBC(V, data, [1, 3]).apply(bound)
    bc = DirichletBC(V, data, [1, 3])
    expected = solved(laplace(y, u, v), tracking(y, u, 2), y, u, bc, control_bounds=(lower, upper)).iterate

    y, u, v = unknowns(V, R) if which == "control" else unknowns(R, V)
    if which == "state":
        bc = DirichletBC(R, data, [1, 3])
    else:
        (u if which == "control" else y).interpolate(data)
        bc = bc if which == "control" else None
    assert solved(laplace(y, u, v), tracking(y, u, 2), y, u, bc, control_bounds=(None, 4)).levels
    assert fd.errornorm(expected.state, y) < 1e-7 and fd.errornorm(expected.control, u) < 1e-5


@pytest.mark.parallel([1, 3])
def test_other_names_of_the_unknowns(V):
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    y, u, v = unknowns(W)
    F, bc = laplace(y, u, v), DirichletBC(W, 0, "on_boundary")
    target = Function(W).assign(1)
    J = (y.sub(1) - target.sub(0)) ** 2 / 2 * dx + 1e-3 / 2 * inner(u.subfunctions[0], u) * dx
    solved(F, J, y, u, bc)
    assert_stationary(F, (y[1] - 1) ** 2 / 2 * dx + 1e-3 / 2 * inner(u, u) * dx, y, u, bc)


@pytest.mark.parallel([1, 3])
def test_refusals(V):
    y, u, v = unknowns(V)
    F, J = laplace(y, u, v), tracking(y, u, 1)
    both = Function(V * V)
    part, whole = both.subfunctions[0], fd.split(both)[0]
    external = fd.point_expr(lambda a: a, function_space=V)(y)
    bc = fd.EquationBC(y * v * ds(1) == 0, y, 1)
    for cause, pose in {
        "external operator": lambda: ControlProblem(F, J + external**2 * dx, y, u),
        "not Tensor": lambda: ControlProblem(fd.Tensor(F), J, y, u),
        "not FormSum": lambda: ControlProblem(F, J + fd.action(fd.Cofunction(V.dual()), y), y, u),
        "not EquationBC": lambda: ControlProblem(F, J, y, u, bc),
        "shares its values": lambda: ControlProblem(
            laplace(part, u, fd.TestFunction(part.function_space())), tracking(whole, u, 1), part, u
        ),
        "different Functions": lambda: ControlProblem(F, J, y, y.subfunctions[0]),
        "must not depend": lambda: ControlProblem(F, J, y, u, control_bounds=(0, y.subfunctions[0])),
        "discontinuous expression": lambda: solved(F, J + interpolate(y.dx(0), V) ** 2 * dx, y, u),
    }.items():
        with pytest.raises(ValueError, match=cause):
            pose()
    with pytest.warns(UserWarning, match="J does not depend on the state"):
        ControlProblem(F, u**2 * dx, y, u)
    with warnings.catch_warnings(action="error"):
        ControlProblem(F, J, y, u)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["by subdomain", "quadrature element"])
def test_quadrature(V, kind):
    (y, u, v), x = unknowns(V), fd.SpatialCoordinate(V.mesh())
    F, bc = laplace(y, u, v), DirichletBC(V, 0, 3)
    if kind == "by subdomain":
        F += fd.conditional(x[1] > 0.3, 5, 0) * y * v * ds + x[1] ** 4 * y * v * ds(1) - v * ds((2, 4))
    else:
        F += Function(FunctionSpace(V.mesh(), "Quadrature", 1)).assign(2) * v * dx
    solved(F, tracking(y, u, 1), y, u, bc)
    assert_stationary(F, tracking(y, u, 1), y, u, bc)


@pytest.mark.parallel([1, 3])
def test_a_global_quadrature_degree(V, monkeypatch):
    (y, u, v), bc = unknowns(V), DirichletBC(V, 0, 3)
    F, J = laplace(y, u, v), tracking(y, u, 1)
    with ControlSolver(ControlProblem(F, J, y, u, bc), solver_parameters=TIGHT) as solver:
        solver.solve()
        with monkeypatch.context() as patch:
            patch.setitem(fd.parameters["form_compiler"], "quadrature_degree", 1)
            solver.solve()
    F, J = (sum(it.integrand() * dx(degree=1) for it in form.integrals()) for form in (F, J))
    assert_stationary(F, J, y, u, bc)


@pytest.mark.parallel([1, 3])
def test_writes_through_a_kept_array(V):
    y, u, v = unknowns(V)
    target = Function(V).assign(1)
    problem = ControlProblem(laplace(y, u, v), tracking(y, u, target), y, u, DirichletBC(V, 0, "on_boundary"))
    with ControlSolver(problem, solver_parameters=TIGHT) as solver:
        kept = target.dat.data
        expected = -nodal.values(solver.solve().iterate.control)
        kept *= -1
        solver.solve()
    np.testing.assert_allclose(nodal.values(u), expected, atol=1e-5)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("name", "form", "offset"), [("b", "F", 0), ("b", "F", 1e5), ("c", "J", 0), ("c", "J", 1e5)]
)
def test_a_wrong_model_is_assembled_again_or_named(V, monkeypatch, name, form, offset):
    y, u, v = unknowns(V)
    J, bc = tracking(y, u, Function(V).assign(offset + 1)), DirichletBC(V, Constant(offset), "on_boundary")
    problem, assemble_rightly, faults = (
        ControlProblem(laplace(y, u, v), J, y, u, bc),
        Discretisation.assemble,
        [1],
    )

    def assemble_wrongly(self, *arguments):
        system = assemble_rightly(self, *arguments)
        if faults:
            getattr(system, name)[self.fields.states.stop if name == "c" else 0 :] += 1e-5 * faults.pop()
        return system

    monkeypatch.setattr(Discretisation, "assemble", assemble_wrongly)
    ControlSolver(problem).solve()
    faults += [1, 1]
    with pytest.raises(ControlConvergenceError, match=rf"assemble\({form}\) differs") as caught:
        ControlSolver(problem).solve()
    assert caught.value.result.status == Status.NUMERICAL_ERROR


@pytest.mark.parallel([1, 3])
def test_a_tape_is_left_alone(V):
    y, u, v = unknowns(V)
    problem = ControlProblem(laplace(y, u, v), tracking(y, u, 1), y, u, DirichletBC(V, 0, "on_boundary"))
    blocks = len(get_working_tape().get_blocks())
    continue_annotation()
    try:
        ControlSolver(problem).solve()
    finally:
        pause_annotation()
    assert len(get_working_tape().get_blocks()) == blocks


@pytest.mark.parallel([1, 3])
def test_checkpoints_in_a_deep_directory(V, tmp_path):
    deep = Path(V.comm.bcast(str(tmp_path)), "d" * 130, "e" * 130)
    deep.mkdir(parents=True, exist_ok=True)
    f = Function(V).assign(3)
    with chdir(deep):
        checkpoint.save("near.h5", Iterate(f, f, f, f))
    assert fd.norm(checkpoint.load(deep / "near.h5").iterate.control) == pytest.approx(3)
