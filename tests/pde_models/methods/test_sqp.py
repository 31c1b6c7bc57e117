"""Semilinear equations. With natural boundary conditions and a constant target the optimum is constant."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    dx,
    grad,
    inner,
)
from scipy.optimize import brentq

from pde_models import Constraint, ControlConvergenceError, ControlProblem, ControlSolver
from pde_models.assembly import nodal
from pde_models.methods.model import Model
from pde_models.stages.system import PrimalDual
from pmm_petsc import Status
from pmm_petsc.backend.matrix import times


def pose(cubic, target, l2, *, mesh=None, parameters=None, **bounds):
    """-100 div grad y + y + cubic y^3 = u."""
    V = FunctionSpace(mesh or UnitIntervalMesh(8), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    cubic, target, l2 = Constant(cubic), Constant(target), Constant(l2)
    F = 100 * inner(grad(y), grad(v)) * dx + (y + cubic * y**3 - u) * v * dx
    J = (y - target) ** 2 / 2 * dx + l2 / 2 * u**2 * dx
    problem = ControlProblem(F, J, y, u, **bounds)
    solver = ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8, **(parameters or {})})
    return SimpleNamespace(**locals())


def optimal_state(cubic, target, l2, bracket):
    return brentq(
        lambda y: y - target + l2 * (y + cubic * y**3) * (1 + 3 * cubic * y**2), *bracket, xtol=1e-14
    )


def status_of(solver):
    with pytest.raises(ControlConvergenceError) as caught:
        solver.solve()
    return caught.value.result.status


@pytest.mark.parallel([1, 2])
def test_strong_nonlinearity_needs_damping_and_then_converges_fast():
    case, seen = pose(100, 10, 1e-3), []
    result = case.solver.solve(callback=seen.append)
    np.testing.assert_allclose(case.y.dat.data_ro, optimal_state(100, 10, 1e-3, (0, 10)), rtol=1e-7)
    assert result.local and len(seen) == len(result.history) - 1
    assert sum(1e-8 < max(step.residuals) < 1e-2 for step in result.history) <= 3
    assert result.counts == result.history[-1].counts

    case.target.assign(10.1)
    assert len(case.solver.solve().history) <= len(result.history) / 2


@pytest.mark.parallel([1, 2])
def test_hessian_that_is_convex_only_on_the_constraints_still_converges_fast(capfd):
    case = pose(-0.02, 6, 3.0, parameters={"pmm_view": None})
    state = optimal_state(-0.02, 6, 3.0, (0, 2.5))
    result = case.solver.solve()
    np.testing.assert_allclose(case.y.dat.data_ro, state, rtol=1e-7)
    assert len(result.history) <= 12
    assert case.problem.comm.rank > 0 or "clipped" in capfd.readouterr().out


def bilinear(target):
    """-100 div grad y + (1 + u) y = 1, so that y = 1 / (1 + u) where they are constant."""
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    y, u, v = Function(V).assign(1), Function(V), TestFunction(V)
    F = 100 * inner(grad(y), grad(v)) * dx + ((1 + u) * y - 1) * v * dx
    return ControlProblem(F, ((y - Constant(target)) ** 2 + u**2) / 2 * dx, y, u, control_bounds=(-0.5, None))


@pytest.mark.parametrize(("target", "convex"), [(0.0, True), (-1.5, False)])
def test_a_bilinear_control_takes_gauss_newton_steps_where_the_hessian_is_indefinite(capfd, target, convex):
    """The Hessian is [1, -p; -p, 1] with p = u (1 + u), which is 0.5 and 1.2 at these optima."""
    problem = bilinear(target)
    ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8, "pmm_view": None}).solve()
    control = brentq(lambda u: u - (1 / (1 + u) - target) / (1 + u) ** 2, 0, 2, xtol=1e-14)
    np.testing.assert_allclose(problem.u.dat.data_ro, control, rtol=1e-6)
    steps = re.search("by Hessian: (.*)", capfd.readouterr().out)[1]
    assert ("Gauss-Newton" not in steps) == convex


def test_a_vector_state():
    """With |y|^2 y for the cubic term, the optimum lies along the target."""
    V = VectorFunctionSpace(UnitIntervalMesh(8), "CG", 1, dim=2)
    y, u, v, target = Function(V), Function(V), TestFunction(V), Constant((3.0, -4.0))
    F = 100 * inner(grad(y), grad(v)) * dx + inner(y + inner(y, y) * y - u, v) * dx
    J = (inner(y - target, y - target) + 1e-2 * inner(u, u)) / 2 * dx
    assert ControlSolver(ControlProblem(F, J, y, u), solver_parameters={"pmm_tol": 1e-8}).solve().local
    np.testing.assert_allclose(y.dat.data_ro / [0.6, -0.8], optimal_state(1, 5, 1e-2, (0, 5)), rtol=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["cubic", "bilinear"])
def test_the_model_is_the_taylor_expansion(kind):
    """It misses F by h^2, and the Lagrangian J - F(p) by h^3, or by nothing if that is quadratic."""
    problem = pose(1, 2, 1.0).problem if kind == "cubic" else bilinear(2.0)
    model, comm = Model(problem), problem.comm
    fields, size = model.stage.fields, nodal.values(problem.y).size
    centre, direction = np.random.default_rng(comm.rank).uniform(0.5, 1, (2, 2 * size))
    adjoint = -centre[:size] / 2
    model.update(PrimalDual(centre, adjoint, 0 * centre), model.discretisation.forms.hessians["exact"])
    form = model.algebraic.standard_form

    def misses(h):
        x = centre + h * direction
        fields.split(x, problem.y, problem.u)
        residual = nodal.values(assemble(problem.F)) - (times(form.G, x) - form.rows.lower)
        objective = assemble(problem.J) - form.constant - comm.allreduce(x @ (form.c + times(form.Q, x) / 2))
        return comm.allreduce(abs(residual).sum()), abs(objective - comm.allreduce(adjoint @ residual))

    far, near = np.array([misses(2e-2), misses(1e-2)])
    assert np.log2(far[0] / near[0]) == pytest.approx(2, abs=0.05)
    if kind == "cubic":
        assert np.log2(far[1] / near[1]) == pytest.approx(3, abs=0.05)
    else:
        assert far[1] < 1e-12
    model.destroy()


@pytest.mark.parametrize("seed", range(4))
def test_random_data_and_first_iterates(seed):
    random = np.random.default_rng(seed)
    cubic, target, l2 = 10 ** random.uniform([-1, -1, -4], [2, 1, 0])
    case = pose(cubic, target, l2)
    case.y.dat.data[:], case.u.dat.data[:] = random.normal(size=(2, 9))
    case.solver.solve()
    np.testing.assert_allclose(case.y.dat.data_ro, optimal_state(cubic, target, l2, (0, target)), rtol=1e-6)


def test_an_infeasible_linearisation_is_not_the_end():
    # About zero the equation reads y = u >= 101, though u = 101 gives y = 1.
    case = pose(100, 10, 1e-6, control_bounds=(101, None), state_bounds=(None, 1.01))
    case.solver.solve()
    np.testing.assert_allclose(case.y.dat.data_ro, 1.01, rtol=1e-7)


def on_a_square(cubic):
    """F, y, u and the boundary condition of -div grad y + cubic y^3 = u, with y = 0 on the boundary."""
    V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    return (inner(grad(y), grad(v)) + (cubic * y**3 - u) * v) * dx, y, u, DirichletBC(V, 0, "on_boundary")


def test_a_start_at_which_the_constraint_is_flat():
    """About u = 0 it reads 0 >= 1. Without it the integral is below 0.1, so it is active."""
    F, y, u, bc = on_a_square(0)
    J = ((y - 0.05) ** 2 + 1e-2 * u**2) / 2 * dx
    result = ControlSolver(
        ControlProblem(F, J, y, u, bc, constraints=[Constraint(u**2 * dx, lower=1)])
    ).solve()
    assert result.status == Status.OPTIMAL and result.local
    assert assemble(u**2 * dx) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("cubic", [0, 1])
def test_a_minimax_whose_optimum_is_zero(cubic):
    """Some control meets the target at every node, so the objective has no size of its own."""
    F, y, u, bc = on_a_square(cubic)
    mesh = y.function_space().mesh()
    peak, (a, b) = Function(FunctionSpace(mesh, "R", 0)), SpatialCoordinate(mesh)
    target = Function(y.function_space()).interpolate(16 * a * (1 - a) * b * (1 - b))
    sides = [Constraint(y - target - peak, upper=0), Constraint(y - target + peak, lower=0)]
    result = ControlSolver(ControlProblem(F, peak * dx, y, [u, peak], bc, constraints=sides)).solve()
    assert result.status == Status.OPTIMAL and result.local == bool(cubic)
    assert abs(result.objective) < 1e-5
    np.testing.assert_allclose(y.dat.data_ro, target.dat.data_ro, atol=1e-5)


def test_bounds_that_no_control_meets():
    case = pose(100, 10, 1e-6, control_bounds=(101, None), state_bounds=(None, 0.9))
    assert status_of(case.solver) == Status.INFEASIBLE
    assert np.isfinite(case.y.dat.data_ro).all()


def test_what_the_callback_gets_outlasts_the_solve():
    seen = []
    pose(100, 10, 1e-3).solver.solve(callback=seen.append)
    assert len(seen) > 1
    for result in seen:
        np.testing.assert_array_equal(result.x.array_r[:9], result.iterate.state.dat.data_ro)


@pytest.mark.parallel(3)
def test_an_error_in_the_callback_of_one_rank_ends_sqp_on_all():
    case = pose(100, 10, 1e-3)
    is_writer = case.y.comm.rank == 0

    def log(result):
        if is_writer:
            raise KeyError("cost")

    with pytest.raises(KeyError if is_writer else RuntimeError, match="cost"):
        case.solver.solve(callback=log)
    assert case.solver.solve().status == Status.OPTIMAL


def test_the_multipliers_of_terms_outlast_the_solve_too():
    case, seen = pose(100, 10, 1e-3), []
    problem = ControlProblem(case.F, case.J + abs(case.y - 1) * dx, case.y, case.u)
    ControlSolver(problem).solve(callback=seen.append)
    assert seen and all(result.y_terms[0].getSize() == 9 for result in seen)


def test_limits():
    assert status_of(pose(100, 10, 1e-3, parameters={"pmm_sqp_max_it": 2}).solver) == Status.MAX_ITERATIONS
    with pytest.raises(ControlConvergenceError, match="MAX_ITERATIONS.*after 2 steps, at pmm_sqp_max_it"):
        pose(100, 10, 1e-3, parameters={"pmm_sqp_max_it": 2}).solver.solve()
    assert status_of(pose(100, 10, 1e-3, parameters={"pmm_max_time": 0}).solver) == Status.TIME_LIMIT


def test_objective_that_is_not_convex_is_refused():
    with pytest.raises(ValueError, match="J is not convex"):
        pose(1, 1, -1.0).solver.solve()


def test_output_says_that_the_optimum_is_local(capfd):
    flags = dict.fromkeys(["pmm_monitor", "pmm_converged_reason", "pmm_view"])
    result = pose(1, 1, 1.0, parameters=flags).solver.solve()
    shown = capfd.readouterr().out
    assert shown.count("SQP objective") == len(result.history) and "PMM objective" not in shown
    assert "converged to a local optimum" in shown and "an optimum is local" in shown


def test_coarse_levels_do_the_damped_steps():
    case = pose(100, 10, 1e-3, mesh=MeshHierarchy(UnitIntervalMesh(4), 1)[-1])
    result = case.solver.solve()
    assert len(result.history) <= 2 and result.levels[0].newton > 3
