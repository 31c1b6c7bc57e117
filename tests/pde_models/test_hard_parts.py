"""Small hard cases: Clarabel's objective, the preconditioner, and ceilings that may only fall."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from mpi4py import MPI
from scipy.optimize import linprog

from benchmarks import hard_cases
from pde_models import (
    Constraint,
    ControlConvergenceError,
    ControlProblem,
    ControlSolver,
    TransientControlProblem,
)
from pde_models.cases import unit_mesh
from pmm_petsc.control.strategy import ControlStrategy
from pmm_petsc.pmm import strategy

COUPLED, IN_TIME = "coupled (", "triangular (time steps"
ON_ONE_RANK = pytest.mark.slow(from_ranks=3)


def solved(problem, **parameters):
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        return solver.solve()


def posed(name, cells, steps, comm):
    pair = getattr(hard_cases, name)(unit_mesh(cells, comm=comm), steps)
    return pair.hard(solved(pair.twin, pmm_tol=1e-8) if steps else None)


@pytest.mark.parametrize(
    ("name", "cells", "steps", "preconditioner", "newton", "krylov"),
    [
        ("cap", 48, 0, COUPLED, 11, 36),
        pytest.param("wide_cap", 48, 0, COUPLED, 15, 55, marks=ON_ONE_RANK),
        ("variation", 16, 0, "triangular", 12, 70),
        ("slope", 32, 0, COUPLED, 11, 34),
        ("robust", 24, 0, COUPLED, 8, 30),
        ("cap_in_time", 12, 6, IN_TIME, 23, 100),  # 88 on one rank, 94 on three
        ("budget_in_time", 12, 6, IN_TIME, 18, 70),  # 40 on one rank, 65 on three
    ],
)
@pytest.mark.parallel([1, 3])
def test_a_hard_case(name, cells, steps, preconditioner, newton, krylov):
    pytest.importorskip("clarabel")
    from benchmarks.hard_runs import as_program
    from benchmarks.solvers import solve_with_clarabel

    program = as_program(posed(name, cells, steps, MPI.COMM_SELF))
    x, size = solve_with_clarabel(program.lifted(), 1e-10)[0], program.l1.size
    result = solved(posed(name, cells, steps, MPI.COMM_WORLD))
    assert result.objective == pytest.approx(program.objective(x[:size]) / size, rel=1e-6)
    assert result.preconditioner.startswith(preconditioner)
    assert result.counts.newton <= newton and result.counts.krylov <= krylov


def tetrahedra(cells):
    return fd.MeshHierarchy(fd.UnitCubeMesh(*[cells // 2] * 3), 1)[-1]


@pytest.mark.parametrize(
    ("name", "mesh"), [("variation", lambda: unit_mesh(32)), ("slope", lambda: tetrahedra(8))]
)
def test_rows_of_differences_skip_the_coarse_meshes(name, mesh):
    pair = getattr(hard_cases, name)(mesh(), 0)
    assert solved(pair.twin).levels and not solved(pair.hard(None)).levels


@pytest.mark.parallel([1, 3])
def test_the_sweeps_are_steady_where_a_fit_holds_states_whose_controls_are_zero():
    result = solved(hard_cases.robust(tetrahedra(16), 0).hard(None))
    assert result.preconditioner.startswith(COUPLED) and result.counts.krylov <= 300


def test_a_cap_in_time_starts_on_the_smoothed_path_if_a_coarser_mesh_has_needed_it(monkeypatch):
    problem, sizes = posed("cap_in_time", 32, 4, MPI.COMM_WORLD), []
    solve_subproblem = ControlStrategy.solve_subproblem

    def recorded(self, *arguments):
        sizes.append(self.problem.model.size)
        return solve_subproblem(self, *arguments)

    monkeypatch.setattr(ControlStrategy, "solve_subproblem", recorded)
    monkeypatch.setattr(strategy, "_LABOURED", 0)  # as on finer meshes, where the plain sweeps labour
    assert solved(problem).counts.newton > 0 and 0 < max(sizes) < 4 * 33**2


@pytest.mark.parametrize("kelvin", [1.0, pytest.param(1e-4, marks=ON_ONE_RANK)])
@pytest.mark.parallel([1, 3])
def test_a_peak_takes_its_unit_from_its_constraints(oracle, kelvin):
    """The least band round a target, whose width t is in a unit of its own. HiGHS solves the same LP."""
    mesh = fd.RectangleMesh(10, 4, 0.3, 0.1)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    T, q, v, t = (
        fd.Function(V),
        fd.Function(V),
        fd.TestFunction(V),
        fd.Function(fd.FunctionSpace(mesh, "R", 0)),
    )
    target, width = fd.Function(V).interpolate(470 + 20 * fd.sin(40 * x[0])), t / fd.Constant(kelvin)
    F = (20 * inner(grad(T), grad(v)) + (2e3 * (T - 293) - q) * v + fd.Constant(0) * t * v) * dx
    J = (width + 1e-20 * q**2) / 0.03 * dx
    band = [Constraint(T - target - width, upper=0), Constraint(T - target + width, lower=0)]
    result = solved(ControlProblem(F, J, T, [q, t], control_bounds=[(0, 5e5), (0, None)], constraints=band))

    space = oracle.Space(V)
    M = space.mass().toarray()
    S, one = np.linalg.solve(20 * space.stiffness().toarray() + 2e3 * M, 5e5 * M), np.ones((len(M), 1))
    rise = oracle.gather(target).ravel() - 293
    rows, bounds = np.block([[S, -one], [-S, -one]]), [(0, 1)] * len(M) + [(0, None)]
    least = linprog(np.eye(len(M) + 1)[-1], rows, np.append(rise, -rise), bounds=bounds).fun
    assert float(t) / kelvin == pytest.approx(least, rel=1e-4) and result.counts.newton <= 15


@pytest.mark.parametrize(
    ("rate", "newton"),
    [pytest.param(1.01, 200, marks=ON_ONE_RANK), pytest.param(0.75, 60, marks=pytest.mark.slow)],
)
@pytest.mark.parallel([1, 3])
def test_sqp_soon_finds_whether_a_floor_can_be_kept(rate, newton):
    """With y' + y³ = u ≤ 1, four backward Euler steps reach y = 0.77 at most."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    y, old, u, v, t = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0)
    F = ((4 * (y - old) + y**3 - u) * v + inner(grad(y), grad(v))) * dx
    J = ((y - fd.sin(6 * t) * fd.sin(fd.pi * V.mesh().coordinates[0])) ** 2 + 1e-3 * u**2) / 2 * dx(degree=2)
    given = dict(l1=1e-3, control_bounds=(-8, 1), state_bounds=(fd.Constant(rate) * t, None))
    try:
        result = solved(
            TransientControlProblem(F, J, y, u, previous=old, times=np.linspace(0, 1, 5), time=t, **given)
        )
    except ControlConvergenceError as error:
        result = error.result
    assert (
        result.status.name == ("INFEASIBLE" if rate > 0.78 else "OPTIMAL") and result.counts.newton <= newton
    )


@pytest.mark.parametrize(
    ("cap", "newton"),
    [pytest.param(None, 22, marks=ON_ONE_RANK), pytest.param(305, 45, marks=pytest.mark.slow)],
)
@pytest.mark.parallel([1, 3])
def test_equal_budgets_in_kelvins(cap, newton):
    """Without a cap the halves' budgets add up to the whole's. With one, bounds hold states and controls."""
    V = fd.FunctionSpace(fd.SquareMesh(8, 8, 0.1), "CG", 1)
    T, old, q, target = (fd.Function(V) for _ in range(4))
    v, t, x = fd.TestFunction(V), fd.Constant(0), 10 * fd.SpatialCoordinate(V.mesh())
    F = ((2e5 * (T - old) - q) * v + 40 * inner(grad(T), grad(v))) * dx
    J = ((T - target) ** 2 + 6.25e-13 * q**2) / 2 * dx
    left = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).interpolate(fd.conditional(x[0] < 0.5, 1, 0))
    halves = [Constraint(q * half * dx, 3e3, 3e3) for half in (left, 1 - left) if cap is None]
    given = dict(previous=old, times=np.linspace(0, 200, 11), time=t, initial=293)
    given["series"] = {target: 293 + 0.3 * t * fd.sin(0.8 * fd.pi * x[0]) * fd.sin(fd.pi * x[1])}
    given |= dict(control_bounds=(0, 2e6), constraints=[Constraint(q * dx, 6e3, 6e3), *halves])
    problem = TransientControlProblem(
        F, J, T, q, fd.DirichletBC(V, 293, 1), state_bounds=(None, cap), **given
    )
    result = solved(problem, pmm_max_it=12)
    assert result.objective == pytest.approx(2 * (95.021114 if cap else 23.374144), rel=1e-6)  # Clarabel's
    assert result.counts.newton <= newton
