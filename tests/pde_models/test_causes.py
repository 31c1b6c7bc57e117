"""A solve that fails says why, in the terms in which the problem was stated."""

import firedrake as fd
import numpy as np
import pytest

from pde_models import (
    Constraint,
    ControlConvergenceError,
    ControlProblem,
    ControlSolver,
    TransientControlProblem,
)
from pmm_petsc import Status


class Square:
    """y = 0 on the left. A source of at most one keeps the state at or below about a half."""

    def __init__(self):
        self.V = V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
        self.y, self.old, self.u, self.v = *(fd.Function(V) for _ in range(3)), fd.TestFunction(V)
        self.F = (fd.inner(fd.grad(self.y), fd.grad(self.v)) - self.u * self.v) * fd.dx
        self.J = ((self.y - 1) ** 2 + 1e-2 * self.u**2) / 2 * fd.dx
        self.wall, self.x = fd.DirichletBC(V, 0, 1), fd.SpatialCoordinate(V.mesh())

    def steady(self, **changes):
        return ControlProblem(**dict(F=self.F, J=self.J, y=self.y, u=self.u, bcs=self.wall) | changes)

    def cubic(self, **changes):
        return self.steady(F=self.F + self.y**3 * self.v * fd.dx, **changes)

    def in_time(self, **changes):
        F = self.F + (self.y - self.old) * self.v * fd.dx
        given = dict(F=F, J=self.J, y=self.y, u=self.u, bcs=self.wall, previous=self.old, times=np.arange(4))
        return TransientControlProblem(**given | changes)


@pytest.fixture
def square():
    return Square()


def message(problem, status, **parameters):
    with ControlSolver(problem, solver_parameters={"pmm_max_it": 100, **parameters}) as solver:
        with pytest.raises(ControlConvergenceError) as caught:
            solver.solve()
    result = caught.value.result
    assert result.status == status and str(caught.value).endswith(f": {result.message}")
    assert problem.comm.allgather(result.message) == [result.message] * problem.comm.size
    return result.message


def conflict(*names):
    return f"no control meets {', '.join(names[:-1])} and {names[-1]}: relax one of them"


@pytest.mark.parallel([1, 3])
def test_only_the_bounds_in_conflict_are_named(square):
    problem = square.steady(state_bounds=(square.x[0], 9), control_bounds=(-1, 1))
    wanted = conflict("the lower state_bounds", "the upper control_bounds", "F with its bcs")
    assert message(problem, Status.INFEASIBLE) == wanted


@pytest.mark.parallel([1, 3])
def test_dirichlet_data_beyond_a_state_bound(square):
    wanted = conflict("the upper state_bounds", "F with its bcs")
    assert message(square.steady(state_bounds=(-9, -1)), Status.INFEASIBLE) == wanted


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["steady", "in_time"])
def test_only_the_constraints_in_conflict_are_named(square, kind):
    rows = [Constraint(square.y * fd.dx, upper=9), Constraint(square.u * fd.dx, upper=-2)]
    problem = getattr(square, kind)(constraints=rows, control_bounds=(-1, 1))
    assert message(problem, Status.INFEASIBLE) == conflict("the lower control_bounds", "constraints[1]")


@pytest.mark.parallel([1, 3])
def test_the_step_of_a_conflict_is_named(square):
    least = fd.Constant(0)
    bounds = dict(state_bounds=(least * square.x[0], None), control_bounds=(-1, 1))
    problem = square.in_time(series={least: [-9, 1, -9]}, **bounds)
    wanted = conflict("the lower state_bounds at step 2", "the upper control_bounds", "F with its bcs")
    assert message(problem, Status.INFEASIBLE) == wanted


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("number", [0, 1])
def test_the_control_of_a_conflict_is_named(square, number):
    """The solver puts a steady control last."""
    controls = [fd.Function(square.V), square.u]
    F = square.F + (square.y - square.old - controls[0]) * square.v * fd.dx
    given = dict(F=F, J=square.J + controls[0] ** 2 * fd.dx, u=controls, steady=controls[:1])
    rows = [Constraint(controls[number] * fd.dx, lower=2)]
    problem = square.in_time(control_bounds=[(-1, 1), (-1, 1)], constraints=rows, **given)
    wanted = conflict(f"the upper control_bounds of the control u[{number}]", "constraints[0]")
    assert message(problem, Status.INFEASIBLE) == wanted


@pytest.mark.parallel([1, 3])
def test_a_conflict_under_sqp_is_said_to_be_local(square):
    found = message(square.cubic(state_bounds=(square.x[0], None), control_bounds=(-1, 1)), Status.INFEASIBLE)
    wanted = conflict("the lower state_bounds", "the upper control_bounds", "F with its bcs")
    assert "SQP steps" in found and found.endswith(f"near the last iterate, {wanted}")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("kind", "option", "value", "status"),
    [
        ("steady", "pmm_max_it", 1, Status.MAX_ITERATIONS),
        ("in_time", "pmm_max_time", 1e-9, Status.TIME_LIMIT),
        ("cubic", "pmm_sqp_max_it", 1, Status.MAX_ITERATIONS),
        ("cubic", "pmm_max_time", 1e-9, Status.TIME_LIMIT),
    ],
)
def test_a_limit_names_its_option_and_the_error(square, kind, option, value, status):
    found = message(getattr(square, kind)(), status, **{option: value, "pmm_tol": 1e-10})
    assert option in found and "the error is" in found and "raise" in found


@pytest.mark.parallel([1, 3])
def test_an_objective_without_a_lower_limit(square):
    assert message(square.steady(J=square.y * fd.dx), Status.UNBOUNDED).startswith("J falls without limit")
