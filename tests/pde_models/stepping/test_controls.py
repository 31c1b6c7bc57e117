"""Kinds of control, objective and limit in time, against Clarabel."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, dot, ds, dx, grad

from pde_models import Constraint

ON_BOTH = pytest.mark.parametrize("on", ["plate", pytest.param("refined", marks=pytest.mark.slow)])


@pytest.mark.slow
@pytest.mark.parametrize("on", ["plate", "refined"])
@pytest.mark.parallel([1, 3])
def test_steady_boundary_dirichlet_and_amplitude_controls(request, on):
    p = request.getfixturevalue(on)
    flux, wall, amplitude, level = Function(p.V), Function(p.V), Function(p.R), Function(p.R)
    F = p.F - flux * p.v * ds(2) - amplitude * p.x[1] * p.v * dx
    J = p.J + p.l2 / 2 * (flux**2 * ds(2) + wall**2 * ds(1) + (amplitude**2 + level**2) * dx)
    problem = p.problem(
        F=F,
        J=J,
        u=[p.u, flux, level, wall, amplitude],
        bcs=DirichletBC(p.V, p.t * wall + level, 1),
        steady=[level, p.u],
        control_measure=[dx, ds(2), dx, ds(1), dx],
        l1=[0.01, 0.02, 0, 0, 1e-3],
        control_bounds=[(-3 * p.t, 3 * p.t), (-1, 1), None, (-0.5, 0.5), (-3, None)],
    )
    result = p.solve(problem)

    cp, (right, left) = p.cp, (p.space.side_mass(0, at) for at in (1, 0))
    y, flux, wall, amplitude = [0 * p.mass, *p.unknowns()], p.unknowns(), p.unknowns(), p.unknowns(1)
    u, level = cp.Variable(p.mass.size), cp.Variable()
    cost, rows = 0.01 * p.mass @ cp.abs(u), []
    for k, t, tau in p.steps():
        residual = p.M @ ((y[k + 1] - y[k]) / tau - u - amplitude[k][0] * p.nodes[1]) - right @ flux[k]
        rows += [(residual + 0.2 * p.K @ y[k + 1])[~p.left] == 0, (y[k + 1] - t * wall[k])[p.left] == level]
        rows += [cp.abs(u) <= 3 * t, cp.abs(flux[k]) <= 1, cp.abs(wall[k]) <= 0.5, amplitude[k] >= -3]
        rows += [flux[k][p.nodes[0] < 1] == 0, wall[k][~p.left] == 0]
        squares = p.square(u) + p.square(flux[k], right) + p.square(wall[k], left)
        squares += (amplitude[k][0] ** 2 + level**2) / 2
        sizes = 0.02 * right.sum(axis=1) @ cp.abs(flux[k]) + 1e-3 * cp.abs(amplitude[k][0])
        cost += tau * (p.square(y[k + 1] - p.targets[k]) + 0.01 * squares + sizes)
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
    p.assert_close(result.states, y)
    found = list(zip(*result.controls, strict=True))
    for number, wanted in (0, [u] * 4), (1, flux), (3, wall):
        p.assert_close(found[number], wanted)
    for number, wanted in (2, [level] * 4), (4, amplitude):
        p.assert_close(np.array(list(map(float, found[number]))), wanted)


@ON_BOTH
def test_an_initial_source_in_kelvin_from_the_last_state(request, on):
    """Steel of 1 m², for two hours. The only control is the initial state, and the only cost is terminal."""
    p, capacity, conductivity = request.getfixturevalue(on), Constant(3.6e6), Constant(50.0)
    p.times = 1e4 * p.times
    F = (capacity * (p.y - p.old) / p.tau * p.v + conductivity * dot(grad(p.y), grad(p.v))) * dx
    seen = 10 * np.exp(-8 * ((p.nodes - 0.6) ** 2).sum(axis=0))
    p.target.assign(p.function(293 + seen))
    given = dict(F=F, J=None, terminal=p.J, series=None, bcs=DirichletBC(p.V, 293, 1), steady=[p.u])
    result = p.solve(p.problem(**given, initial=293 + p.u, l1=0.3, control_bounds=(0, 10)))

    g = p.cp.Variable(p.mass.size)
    y, rows = [g, *p.unknowns()], [g >= 0, g <= 10]
    for k, _, tau in p.steps():
        residual = p.M @ (y[k + 1] - y[k]) + tau * 50 / 3.6e6 * p.K @ y[k + 1]
        rows += [residual[~p.left] == 0, y[k + 1][p.left] == 0]
    cost = p.square(y[-1] - seen) + 0.01 * p.square(g) + 0.3 * p.mass @ g
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
    p.assert_close(p.values(result.states) - 293, y)
    p.assert_close(result.controls, [g] * 4)
    assert {0, 10} <= set(p.values(result.controls).flat)


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_point_sensors_that_also_see_the_previous_state(plate):
    p, points = plate, np.array([[0.25, 0.5], [0.75, 0.75], [1.0, 0.25]])
    sensors = fd.VertexOnlyMesh(p.mesh, points)
    P, height = fd.FunctionSpace(sensors, "DG", 0), fd.SpatialCoordinate(sensors)[1]
    data = Function(P)
    misfit = (fd.interpolate(p.y, P) + fd.interpolate(p.old, P)) / 2 - data
    J = misfit**2 / 2 * dx(sensors) + p.l2 / 2 * p.u**2 * dx(p.mesh)
    terminal = fd.interpolate(p.y, P) ** 2 / 2 * dx(sensors)
    result = p.solve(p.problem(J=J, terminal=terminal, series={data: p.t * height}, initial=0.3, l1=0.01))

    y, u, _, rows = p.heat(0.3)
    at = [np.flatnonzero((p.nodes.T == point).all(axis=1))[0] for point in points]
    cost = p.cp.sum_squares(y[-1][at]) / 2
    for k, t, tau in p.steps():
        cost += tau * p.cp.sum_squares((y[k] + y[k + 1])[at] / 2 - t * points[:, 1]) / 2
        cost += tau * 0.01 * (p.square(u[k]) + p.mass @ p.cp.abs(u[k]))
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
    p.assert_close(result.controls, u)


@ON_BOTH
def test_a_state_bound_that_moves(request, on):
    p = request.getfixturevalue(on)
    limit, limits = Function(p.V), [0.2, np.inf, 0.1, 0.05]
    series = {p.target: list(map(p.function, p.targets)), limit: limits}
    result = p.solve(p.problem(series=series, state_bounds=(-0.8, limit)))

    y, u, cost, rows = p.heat()
    lower = [state[~p.left] >= -0.8 for state in y[1:]]
    upper = [state[~p.left] <= min(bound, 99) for state, bound in zip(y[1:], limits, strict=True)]
    assert result.objective == pytest.approx(p.minimum(cost, rows + lower + upper), rel=1e-7)
    p.assert_close(result.controls, u)
    prices = [(upper[k].dual_value - lower[k].dual_value) / tau / p.mass[~p.left] for k, _, tau in p.steps()]
    p.assert_close(p.values(result.iterate.state_multiplier)[:, ~p.left], prices)


@ON_BOTH
@pytest.mark.parallel([1, 3])
def test_budgets_and_a_limit_on_the_rate_of_heating(request, on):
    p, budget, budgets = request.getfixturevalue(on), Constant(0.0), [-1, -2, -1, 0.5]
    series = {p.target: list(map(p.function, p.targets)), budget: budgets}
    constraints = [Constraint(p.u * dx, lower=budget), Constraint((p.y - p.old) / p.tau * dx, upper=1)]
    result = p.solve(p.problem(series=series, constraints=constraints, initial=0.1))

    y, u, cost, rows = p.heat(0.1)
    spent = [tau * p.mass @ u[k] >= tau * budgets[k] for k, _, tau in p.steps()]
    rate = [p.mass @ (y[k + 1] - y[k]) <= tau for k, _, tau in p.steps()]
    assert result.objective == pytest.approx(p.minimum(cost, rows + spent + rate), rel=1e-7)
    p.assert_close(result.controls, u)
    p.assert_close(result.constraint_multipliers[0], [-row.dual_value for row in spent])
    p.assert_close(result.constraint_multipliers[1], [row.dual_value for row in rate])
    assert all(abs(prices).max() > 1e-3 for prices in result.constraint_multipliers)


@pytest.mark.slow
@pytest.mark.parametrize("on", ["plate", "refined"])
@pytest.mark.parallel([1, 3])
def test_pointwise_limits_and_kinks_with_a_controlled_initial_state(request, on):
    p = request.getfixturevalue(on)
    g, cp = Function(p.V), p.cp
    J = p.J + (0.02 * abs(p.y - p.old) + 0.3 * fd.max_value(p.y - p.t / 4, 0) + p.t / 100 * abs(p.u)) * dx
    J += (p.old**2 + 0.01 * abs(g)) * dx
    terminal = (0.05 * abs(p.y + 0.5) + 0.002 * abs(p.u) + g**2 / 20) * dx
    constraints = [Constraint(p.y - p.old, lower=-p.tau / 4), Constraint(g * dx, upper=-0.6)]
    given = dict(J=J, terminal=terminal, u=[p.u, g], steady=g, initial=g, constraints=constraints)
    result = p.solve(p.problem(**given))

    g = cp.Variable(p.mass.size)
    y, u, cost, rows = p.heat(g)
    cost += p.mass @ (0.05 * cp.abs(y[-1] + 0.5) + 0.002 * cp.abs(u[-1])) + p.square(g) / 10
    falls, total = [y[k + 1] - y[k] >= -tau / 4 for k, _, tau in p.steps()], p.mass @ g <= -0.6
    for k, t, tau in p.steps():
        kinks = 0.02 * cp.abs(y[k + 1] - y[k]) + 0.3 * cp.pos(y[k + 1] - t / 4)
        cost += tau * (p.mass @ (kinks + 0.01 * (t * cp.abs(u[k]) + cp.abs(g))) + 2 * p.square(y[k]))
    assert result.objective == pytest.approx(p.minimum(cost, [*rows, *falls, total]), rel=1e-7)
    p.assert_close(result.states, y)
    p.assert_close([controls[0] for controls in result.controls], u)
    densities = [-falls[k].dual_value / tau / p.mass for k, _, tau in p.steps()]
    p.assert_close(result.constraint_multipliers[0], densities, 1e-3)
    p.assert_close(result.constraint_multipliers[1], [total.dual_value / np.ptp(p.times)] * 4, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("on", ["plate", "refined"])
def test_a_limit_on_the_power_at_each_step(request, on):
    p = request.getfixturevalue(on)
    result = p.solve(p.problem(constraints=Constraint(p.u**2 / 2 * dx, upper=6 * p.t)))

    _, u, cost, rows = p.heat()
    prices = result.constraint_multipliers[0]
    for k, t, tau in p.steps():  # with the right multipliers, the Lagrangian has the same minimum
        cost += tau * max(prices[k], 0) * (p.square(u[k]) - 6 * t)
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
    p.assert_close(result.controls, u)
    assert prices.max() > 1e-3
    assert all(p.square(u[k]).value <= 6 * t * (1 + 1e-5) for k, t, _ in p.steps())


@pytest.mark.parallel([1, 3])
def test_a_budget_at_each_of_many_steps_joins_the_block_of_the_controls(plate):
    p = plate
    p.times, p.targets = np.linspace(0, 1, 29), [p.targets[k % 4] for k in range(28)]
    result = p.solve(p.problem(constraints=Constraint(p.u * dx, lower=-1)))

    _, u, cost, rows = p.heat()
    spent = [tau * p.mass @ u[k] >= -tau for k, _, tau in p.steps()]
    assert result.objective == pytest.approx(p.minimum(cost, rows + spent), rel=1e-7)
    p.assert_close(result.controls, u)
    assert (
        abs(result.constraint_multipliers[0]).max() > 1e-3
        and result.counts.krylov <= 6 * result.counts.newton
    )


def test_one_step(plate):
    p = plate
    p.times, p.targets = p.times[:2], p.targets[:1]
    result = p.solve(p.problem(initial=0.2, control_bounds=(None, 2)))
    _, u, cost, rows = p.heat(0.2)
    assert result.objective == pytest.approx(p.minimum(cost, [*rows, u[0] <= 2]), rel=1e-7)
    p.assert_close(result.controls, u)


def test_a_misfit_that_has_no_weight_at_some_steps(plate):
    p, weight = plate, fd.Constant(0.0)
    weights = np.arange(len(p.times) - 1) % 2 / 10
    series = {p.target: list(map(p.function, p.targets)), weight: weights}
    result = p.solve(p.problem(J=p.J + weight * abs(p.y - 0.1) * dx, series=series))
    assert result.preconditioner == "stepwise"

    y, _, cost, rows = p.heat(p.oracle.gather(p.old))
    cost += sum(tau * weights[k] * p.mass @ p.cp.abs(y[k + 1] - 0.1) for k, _, tau in p.steps())
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-6)
