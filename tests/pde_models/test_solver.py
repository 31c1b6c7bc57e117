"""ControlSolver on -div grad y + y = u with natural boundary conditions: exact on any mesh."""

import gc
import re
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    ConvergenceError,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    assemble,
    derivative,
    dx,
    errornorm,
    grad,
    inner,
    norm,
)
from petsc4py import PETSc

from pde_models import ControlProblem, ControlSolver
from pde_models.cases import poisson_control
from pmm_petsc import Status

TIGHT = {"pmm_tol": 1e-9}


def pose(cells=4, comm=COMM_WORLD, **keywords):
    V = FunctionSpace(UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
    y, u, target, v = Function(V), Function(V), Function(V).assign(2.0), TestFunction(V)
    l1, l2 = Constant(0.5), Constant(1.0)
    F = inner(grad(y), grad(v)) * dx + y * v * dx - u * v * dx
    J = (y - target) ** 2 / 2 * dx + l2 / 2 * u**2 * dx
    problem = ControlProblem(F, J, y, u, l1=l1, **keywords)
    return SimpleNamespace(**locals())


def assert_everywhere(function, value):
    np.testing.assert_allclose(function.dat.data_ro, value, atol=1e-7)


def failure(solver, **keywords):
    with pytest.raises(ConvergenceError) as caught:
        solver.solve(**keywords)
    assert caught.value.result.status.name in str(caught.value)
    return caught.value.result


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("bounds", "value", "objective", "adjoint", "multiplier"),
    [
        ({}, 0.75, 1.4375, -1.25, 0.0),
        ({"control_bounds": (None, 0.5)}, 0.5, 1.5, -1.5, 0.0),
        ({"state_bounds": (None, 0.5)}, 0.5, 1.5, -1.0, 0.5),
    ],
)
def test_exact_answers_even_where_a_rank_owns_nothing(bounds, value, objective, adjoint, multiplier):
    case = pose(1, **bounds)
    result = ControlSolver(case.problem, solver_parameters=TIGHT).solve()
    assert result.objective == pytest.approx(objective, rel=1e-8)
    assert not result.local and result.levels == []
    assert {"assembly", "solve"} <= result.times.keys()
    for function, expected in zip(result.iterate, (value, value, adjoint, multiplier), strict=True):
        assert_everywhere(function, expected)
    assert_everywhere(case.y, value)
    assert_everywhere(case.u, value)


@pytest.mark.parallel(3)
def test_sub_communicators_solve_different_problems_at_once():
    comm = COMM_WORLD.Split(COMM_WORLD.rank // 2)
    case = pose(comm=comm)
    case.l1.assign(0.5 * comm.size)
    ControlSolver(case.problem, solver_parameters=TIGHT).solve()
    assert_everywhere(case.u, (2 - 0.5 * comm.size) / 2)


@pytest.mark.parallel([1, 2])
def test_adjoint_is_that_of_the_lagrangian():
    problem = poisson_control("paper", 8)
    result = ControlSolver(problem, solver_parameters=TIGHT).solve()
    lagrangian = problem.J - problem.F(result.adjoint)
    np.testing.assert_allclose(
        assemble(derivative(lagrangian, problem.y), bcs=problem.bcs).dat.data_ro, 0, atol=1e-9
    )
    assert norm(result.adjoint) > 1e-2
    for bc in problem.bcs:
        assert np.all(result.adjoint.dat.data_ro_with_halos[bc.nodes] == 0)
        assert np.all(problem.y.dat.data_ro_with_halos[bc.nodes] == 1)


@pytest.mark.parallel([1, 2])
def test_second_solve_sees_new_constants_and_leaves_the_first_result_alone():
    case = pose()
    solver = ControlSolver(case.problem, solver_parameters=TIGHT)
    first = solver.solve()
    case.l1.assign(2.5)
    assert solver.solve().objective == pytest.approx(2.0)
    assert np.all(case.u.dat.data_ro == 0)
    case.l1.assign(0.5), case.l2.assign(2.0)
    solver.solve()
    assert_everywhere(case.u, 0.5)
    assert_everywhere(first.iterate.control, 0.75)


def test_second_solve_starts_warm():
    l1 = Constant(1e-3)
    problem = poisson_control("stadler", 16, l1=l1, l2=1e-6)
    solver = ControlSolver(problem)
    solver.solve()
    l1.assign(1.05e-3)
    warm, cold = solver.solve(), ControlSolver(problem).solve()
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert warm.counts.newton < cold.counts.newton


@pytest.mark.parallel([1, 2])
def test_callback_gets_iterates_that_start_takes_back():
    problem, seen = poisson_control("stadler", 8, state_upper=0.1), []
    first = ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8}).solve(callback=seen.append)
    assert [result.status for result in seen] == [Status.ITERATING] * first.counts.pmm
    assert errornorm(seen[0].iterate.control, seen[-1].iterate.control) > 0
    assert norm(seen[-1].iterate.state_multiplier) > 0
    assert ControlSolver(problem).solve(tuple(seen[-1].iterate)).counts.newton == 0
    assert ControlSolver(problem).solve(first).counts.newton == 0
    assert ControlSolver(problem).solve(first.iterate[:2]).objective == pytest.approx(
        first.objective, rel=1e-5
    )


def test_bad_start():
    case = pose()
    solver = ControlSolver(case.problem)
    elsewhere = Function(FunctionSpace(case.V.mesh(), "DG", 0))
    for start, message in [
        (case.y, "start must be"),
        ((case.y, elsewhere), "control of start must be a Function"),
        ((Function(case.V).assign(np.nan), case.u), "state of start has NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.solve(start)


@pytest.mark.parallel([1, 2])
def test_infeasible_bounds_then_feasible_ones():
    floor = Constant(1.0)
    case = pose(control_bounds=(None, 0.5), state_bounds=(floor, None))
    case.y.assign(np.nan)
    solver = ControlSolver(case.problem, solver_parameters=TIGHT)
    assert failure(solver).status == Status.INFEASIBLE
    assert np.isfinite(case.y.dat.data_ro).all() and np.isfinite(case.u.dat.data_ro).all()
    floor.assign(0.0)
    assert solver.solve().objective == pytest.approx(1.5)


@pytest.mark.parametrize("elsewhere", [0.5, 1e20, np.inf])
def test_dirichlet_data_outside_the_state_bounds_are_infeasible(elsewhere):
    case = pose()
    upper = Function(case.V).assign(0.5)
    upper.dat.data_wo[case.V.mesh().coordinates.dat.data_ro[:, 0] > 0.6] = elsewhere
    problem = replace(case.problem, bcs=DirichletBC(case.V, 1.0, 1), state_bounds=(None, upper))
    assert failure(ControlSolver(problem)).status == Status.INFEASIBLE


def test_solver_recovers_from_bad_data():
    case = pose()
    solver = ControlSolver(case.problem, solver_parameters=TIGHT)
    solver.solve()
    case.l1.assign(1.0), case.l2.assign(-5.0)
    with pytest.raises(ValueError, match="not convex"):
        solver.solve()
    case.l2.assign(1.0)
    solver.solve()
    assert_everywhere(case.u, 0.5)


def test_solve_goes_on_after_an_iteration_limit():
    solver = ControlSolver(poisson_control("paper", 8), solver_parameters={"pmm_max_it": 1, "pmm_tol": 1e-14})
    first, second = failure(solver), failure(solver)
    assert first.status == Status.MAX_ITERATIONS
    assert max(second.residuals) < max(first.residuals) / 10


@pytest.mark.parallel([1, 2])
def test_a_sweep_holds_on_to_nothing():
    case = pose()
    case.target.interpolate(4 * SpatialCoordinate(case.V.mesh())[0])
    solver = ControlSolver(case.problem)

    def live_objects_after(solves):
        for l2 in np.linspace(1, 2, solves):
            case.l2.assign(l2)
            solver.solve()
        gc.collect()
        return sum(type(item) in (PETSc.Vec, PETSc.Mat, PETSc.IS, Function) for item in gc.get_objects())

    live_objects_after(2)  # also clears what earlier tests left
    assert live_objects_after(2) == live_objects_after(6)


def test_options_come_from_the_command_line_under_a_prefix(capfd):
    options = PETSc.Options("control_")
    options["pmm_view"], options["pmm_coarse_start"] = None, "false"
    try:
        result = ControlSolver(poisson_control("paper", 24), options_prefix="control_").solve()
    finally:
        del options["pmm_view"], options["pmm_coarse_start"]
    assert result.levels == []
    shown = capfd.readouterr().out
    assert shown.count("ControlSolver") == shown.count("PMM Object") == 1


WITH_OPTIONS = """
from pde_models import ControlSolver
from pde_models.cases import poisson_control

parameters = {"pmm_coarse_start": True, "pmm_hessian_pc_type": "jacobi", "pmm_schur_pc_typo": 1}
ControlSolver(poisson_control("paper", 24), solver_parameters=parameters, options_prefix="").solve()
"""


def test_options_left_names_the_users_mistakes_and_nothing_else(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(WITH_OPTIONS)
    options = [
        "-options_left",
        "-pmm_sqp_max_it",
        "9",
        "-pmm_schur_mg_levels_ksp_max_it",
        "2",
        "-pmm_ksp_typo",
    ]
    run = subprocess.run([sys.executable, script, *options], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    assert re.findall(r"Unused PETSc option: (\w+)", run.stderr) == ["pmm_schur_pc_typo"]
    assert re.findall(r"Option left: name:-(\w+)", run.stdout) == ["pmm_ksp_typo"]
