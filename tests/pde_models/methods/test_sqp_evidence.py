"""SQP ends by the rule of the convex solver: by the bound through the equation, or by Newton corrections."""

import firedrake as fd
import numpy as np
import pytest

from pde_models import Constraint, ControlProblem, ControlSolver
from pmm_petsc import Solver, Status


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("offset", "tolerance", "corrects"), [(0.0, 1e-6, False), (1e4, 1e-8, True)])
def test_a_bent_constraint_that_is_a_state_bound(oracle, spy, offset, tolerance, corrects):
    """T + T³ ≤ b + b³ is T ≤ b."""
    V, l2, cap = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1), 1e-5, 0.1
    space, y, u, v = oracle.Space(V), fd.Function(V).assign(offset), fd.Function(V), fd.TestFunction(V)
    target, M = np.sin(3 * space.nodes[0] + 5 * space.nodes[1] ** 2) / 3, space.mass()
    given = dict(l1=5e-5, l2=l2, fixed=space.nodes[0] == 0, state=(-np.inf, cap))
    right = oracle.clarabel(space.stiffness(), M, M, target, M, **given)

    T, wall = y - fd.Constant(offset), fd.DirichletBC(V, offset, 1)
    F = (fd.inner(fd.grad(y), fd.grad(v)) - u * v) * fd.dx
    J = ((T - oracle.fill(fd.Function(V), target)) ** 2 + l2 * u**2) / 2 * fd.dx
    rows = [Constraint(T + T**3, upper=cap + cap**3)]
    problem, judged = ControlProblem(F, J, y, u, wall, l1=5e-5, constraints=rows), spy(Solver, "assess")
    parameters = {"pmm_tol": tolerance, "pmm_sqp_max_it": 20, "pmm_max_it": 100}
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        result = solver.solve()

    miss = oracle.gather(u) - right.u
    error = np.sqrt(miss @ M @ miss / (right.u @ M @ right.u))
    assert result.local and result.objective == pytest.approx(right.objective, rel=10 * tolerance)
    assert error - 1e-7 <= result.error_bound and error <= 100 * tolerance
    assert (oracle.gather(y) - offset).max() == pytest.approx(cap)
    assert judged[-1].status == Status.OPTIMAL and (judged[-1].counts.krylov > 0) == corrects
