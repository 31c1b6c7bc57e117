"""Narrow and dependent rows on a few Real controls, and condensation onto such controls, against Clarabel."""

import firedrake as fd
import numpy as np
import pytest

from pde_models import Constraint, ControlSolver, TransientControlProblem


def heated(plate, l2, *, steady=False, distributed=True, **more):
    """A problem with the source u + r·x, its unknowns r and u in CVXPY, and its objective and equations."""
    cp, steps, y, u, v = plate.cp, 3, plate.y, plate.u, plate.v
    r, target = fd.Function(fd.VectorFunctionSpace(plate.mesh, "R", 0, dim=2)), np.sin(np.pi * plate.nodes[0])
    plate.l2.assign(l2), plate.oracle.fill(plate.target, target)
    F = (((y - plate.old) * steps - u - fd.dot(r, plate.x)) * v + fd.inner(fd.grad(y), fd.grad(v))) * fd.dx
    J = ((y - plate.target) ** 2 + plate.l2 * (u**2 + r**2)) / 2 * fd.dx
    given = dict(previous=plate.old, times=np.linspace(0, 1, steps + 1), steady=[r] * steady, **more)
    given["constraints"] = [Constraint(r[0] + 2 * r[1], *sides) for sides in given.get("constraints", ())]
    problem = TransientControlProblem(F, J, y, [u, r] if distributed else [r], plate.wall, **given)

    states, controls = (cp.Variable((steps, target.size)) for _ in range(2))
    reals = np.ones((steps, 1)) @ cp.Variable((1, 2)) if steady else cp.Variable((steps, 2))
    change = steps * (np.eye(steps) - np.eye(steps, k=-1)) @ states
    residual = (change - controls - reals @ plate.nodes) @ plate.M + states @ plate.K
    rows = [residual[:, ~plate.left] == 0, states[:, plate.left] == 0] + [controls == 0] * (not distributed)
    cost = sum(plate.square(states[k] - target) + l2 * plate.square(controls[k]) for k in range(steps))
    return problem, reals, controls, (cost + l2 * cp.sum_squares(reals) / 2) / steps, rows


def assert_solves_to(plate, problem, least, reals, controls, **parameters):
    with ControlSolver(problem, solver_parameters={"pmm_max_it": 100, **parameters}) as solver:
        result = solver.solve()
    found = np.array([step[-1].dat.data_ro.ravel() for step in result.controls])
    sources = plate.values(step[0] for step in result.controls) if len(problem.u) > 1 else 0.0
    miss, size = (
        np.vdot(u @ plate.M, u) + np.vdot(r, r)
        for u, r in [(sources - controls.value, found - reals.value), (controls.value, reals.value)]
    )
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert np.sqrt(miss / size) - 1e-7 <= result.error_bound <= 1e-4
    return result, found


@pytest.mark.parallel([1, 3])
def test_a_series_as_the_bound_on_a_steady_control_makes_equal_rows(plate):
    least = fd.Constant(0)
    given = dict(steady=True, series={least: [0.17] * 3}, constraints=[(least, 0.18)])
    problem, r, u, cost, rows = heated(plate, 1e-6, **given)
    objective = plate.minimum(1e3 * cost, [*rows, r[0] @ [1, 2] >= 0.17, r[0] @ [1, 2] <= 0.18]) / 1e3
    _, found = assert_solves_to(plate, problem, objective, r, u)
    assert found @ [1, 2] == pytest.approx(r.value @ [1, 2], rel=1e-5)


@pytest.mark.parallel([1, 3])
def test_a_narrow_band_within_narrow_bounds(plate):
    given = dict(control_bounds=[None, (-0.07, 0.07)], constraints=[(-0.01, 0.01)])
    problem, r, u, cost, rows = heated(plate, 1e-3, **given)
    objective = plate.minimum(cost, [*rows, plate.cp.abs(r) <= 0.07, plate.cp.abs(r @ [1, 2]) <= 0.01])
    _, found = assert_solves_to(plate, problem, objective, r, u)
    plate.assert_close(found, r.value)
    assert abs(found).max() == 0.07 and abs(found @ [1, 2]).max() == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("budget", [None, 2.0])
def test_condensation_in_time(plate, budget):
    given = dict(distributed=False, control_bounds=[(-1, 3)], constraints=[(None, budget)] * bool(budget))
    problem, r, u, cost, rows = heated(plate, 1e-6, **given)
    objective = plate.minimum(cost, [*rows, r >= -1, r <= 3, r @ [1, 2] <= (budget or 9)])
    result, found = assert_solves_to(plate, problem, objective, r, u, pmm_preconditioner="condensed")
    assert result.preconditioner.startswith("condensed") and result.counts.krylov <= 3 * result.counts.newton
    assert (found @ [1, 2]).max() == pytest.approx(budget) if budget else found.max() == 3
