"""Data in time mean what the user wrote, and a complaint about them says when and where."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, as_vector, conditional, dot, dx, grad

from pde_models import Constraint, ControlConvergenceError, ControlSolver
from pde_models.assembly.rows import StageRows
from pde_models.stages import schedule


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("as_constraint", [False, True])
def test_bounds_and_weights_that_jump_and_move(refined, as_constraint):
    p, D = refined, fd.FunctionSpace(refined.mesh, "DG", 0)
    cap, weight = Function(D), conditional(p.x[1] < 0.5, 0.02, 0.0)
    series = {p.target: list(map(p.function, p.targets)), cap: conditional(p.x[0] < 0.5, 0.3, 0.1) * p.t}
    floor = conditional(p.x[1] > 0.5, -0.3, -1) * p.t
    if as_constraint:
        given = {
            "J": p.J + weight * abs(p.u) * dx,
            "constraints": [Constraint(p.y, None, cap), Constraint(p.u, floor)],
        }
    else:
        given = {"l1": weight, "state_bounds": (None, cap), "control_bounds": (floor, None)}
    result = p.solve(p.problem(series=series, **given))

    y, u, cost, rows = p.heat()
    weights = p.space.mass(0.02 * (p.space.x[1] < 0.5)).sum(axis=1)
    for k, t, tau in p.steps():
        cost += tau * weights @ p.cp.abs(u[k])
        rows += [y[k + 1] <= np.where(p.nodes[0] < 0.5, 0.3, 0.1) * t]
        rows += [u[k] >= np.where(p.nodes[1] >= 0.5, -0.3, -1) * t]
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-6)
    p.assert_close(result.states, y)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("family", "as_list"), [("RT", False), ("RT", True), ("N1curl", False)])
def test_a_series_from_another_mesh_sets_its_key(plate, family, as_list):
    p, wind = plate, Function(fd.FunctionSpace(plate.mesh, family, 1))
    flow = Function(fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)).assign(Constant((2.0, 0.0)))
    winds = [Constant(t) * flow for t in p.times[1:]] if as_list else p.t * flow
    series = {p.target: list(map(p.function, p.targets)), wind: winds}
    result = p.solve(p.problem(F=p.F + dot(wind, grad(p.y)) * p.v * dx, series=series))

    (y, u, cost, _), rows, drift = p.heat(), [], p.space.form(p.space.value, p.space.gradient[0])
    for k, t, tau in p.steps():
        residual = p.M @ ((y[k + 1] - y[k]) / tau - u[k]) + (0.2 * p.K + 2 * t * drift) @ y[k + 1]
        rows += [residual[~p.left] == 0, y[k + 1][p.left] == 0]
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-6)


@pytest.mark.parallel([1, 3])
def test_a_mixed_initial_state_may_be_a_multiple_of_a_vector(refined):
    p, W = refined, refined.V * refined.V
    y, old, first, v = Function(W), Function(W), Function(W).assign(293.0), fd.TestFunction(W)
    F = (dot(y - old, v) / p.tau + fd.inner(grad(y), grad(v)) + (y[0] - 293) * v[1]) * dx
    J = ((y[0] - 294) ** 2 + (y[1] - 293) ** 2 + p.u**2) / 2 * dx
    initial = first + Constant(2) * as_vector([p.u, 0])
    given = {"y": y, "previous": old, "bcs": None, "series": None, "steady": p.u, "initial": initial}
    result = p.solve(p.problem(F=F, J=J, **given))

    # All is constant in space: the first part stays at 293 + 2u, and the second falls at the rate 2u.
    lengths = np.diff(p.times)
    best = 2 * lengths.sum() / (lengths @ (5 + 4 * np.cumsum(lengths) ** 2))
    assert p.values(result.controls[:1]) == pytest.approx(best, rel=1e-5)


@pytest.mark.parallel([1, 3])
def test_a_nan_names_its_step_and_its_term(plate):
    p, level = plate, Constant(1.0, name="level")
    late, series = fd.sqrt(1 - p.t), {level: [1, np.nan, 1, 1]}
    for cause, changes in [
        (r"step 3 of 4 \(time 1.1\): F has NaN", {"F": p.F + late * p.v * dx}),
        (r"step 3 .*: J has NaN", {"J": p.J + late * p.y * dx}),
        (r"step 3 .*: l1 has NaN", {"l1": late}),
        (r"step 3 .*: bcs has NaN", {"bcs": fd.DirichletBC(p.V, late, 1)}),
        (r"step 3 .*: state_bounds contain NaN", {"state_bounds": (None, late * p.x[0])}),
        (r"step 3 .*: constraints\[0\] has NaN", {"constraints": Constraint((p.u + late) * dx, 0)}),
        (r"step 3 .*: the bounds of constraints\[0\] contain", {"constraints": Constraint(p.u * dx, late)}),
        (
            "step 2 .*: F has NaN.*series of the Constant 'level'",
            {"F": p.F + level * p.v * dx, "series": series},
        ),
        (r"step 2 .*: the weight of .*\|u\|.* has NaN", {"J": p.J + level * abs(p.u) * dx, "series": series}),
        (r"step 1 .*: the weight of .* has NaN", {"J": p.J + fd.sqrt(-p.t) * abs(p.y) * dx}),
    ]:
        with pytest.raises(ValueError, match=cause):
            ControlSolver(p.problem(**changes)).solve()


@pytest.mark.parallel([1, 3])
def test_the_last_check_finds_a_series_that_was_not_set(plate, monkeypatch):
    monkeypatch.setattr(schedule, "_interpolation", lambda *_: lambda: None)
    with pytest.raises(ControlConvergenceError, match=r"NUMERICAL_ERROR.*series of 'target'"):
        ControlSolver(plate.problem(series={plate.target: plate.t * plate.x[0]})).solve()


@pytest.mark.parallel([1, 3])
def test_the_last_check_covers_a_term_that_only_adds_to_l1(plate, monkeypatch):
    update = StageRows.update

    def too_heavy(self, context):
        l1, norms = update(self, context)
        return [1.01 * l1, norms]

    monkeypatch.setattr(StageRows, "update", too_heavy)
    with pytest.raises(ControlConvergenceError, match=r"NUMERICAL_ERROR.*\|u\|"):
        ControlSolver(plate.problem(J=plate.J + 0.01 * plate.t * abs(plate.u) * dx)).solve()
