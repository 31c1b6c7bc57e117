"""Equations and schemes, against published optima, an exact solution and Clarabel."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, as_vector, div, dot, dx, grad, inner

from pde_models import ControlSolver, TransientControlProblem, cases

OPTIMA = {
    ("orbit", 8): 0.00782598,
    ("slow", 8): 0.00411902,
    ("orbit", 16): 0.00890301,
    ("slow", 16): 0.00491382,
}


@pytest.mark.parametrize(
    ("case", "size"),
    [
        ("orbit", 8),
        pytest.param("slow", 8, marks=pytest.mark.slow(from_ranks=3)),
        *(pytest.param(case, 16, marks=pytest.mark.slow) for case in ("orbit", "slow")),
    ],
)
@pytest.mark.parallel([1, 2, 3])
def test_the_heat_optima(case, size):
    with ControlSolver(cases.heat_control(case, size, size, hierarchy=size > 8)) as solver:
        result = solver.solve()
    assert result.objective == pytest.approx(OPTIMA[case, size], rel=1e-6, abs=5e-9)
    assert result.preconditioner.startswith("triangular") and "LU" not in result.preconditioner
    assert [len(result.states), len(result.controls), len(result.adjoints)] == [size + 1, size, size]


@pytest.mark.slow
@pytest.mark.parametrize(("theta", "order"), [(1.0, 1), (0.5, 2)])
def test_the_order_in_time(theta, order):
    """The solution of Güttel and Pearson. Crank-Nicolson has J, and the control, at the middle of a step."""
    mesh = fd.RectangleMesh(4, 4, 1.0, 1.0, originX=-1.0, originY=-1.0, quadrilateral=True)
    V, x = fd.FunctionSpace(mesh, "CG", 5), fd.SpatialCoordinate(mesh)
    y, old, u, target, v = *(Function(V) for _ in range(4)), fd.TestFunction(V)
    t, tau, theta, l2, rate = Constant(0.0), Constant(1.0), Constant(theta), 0.05, np.pi**2 / 2
    c, mean = fd.cos(np.pi * x[0] / 2) * fd.cos(np.pi * x[1] / 2), theta * y + (1 - theta) * old

    def state(t):
        return (np.e / rate - fd.exp(t) / (1 + rate)) * c / l2

    s, errors = t - (1 - theta) * tau, []
    for steps in 8, 16, 32:
        problem = TransientControlProblem(
            (((y - old) / tau - u) * v + dot(grad(mean), grad(v))) * dx,
            ((mean - target) ** 2 + l2 * u**2) / 2 * dx,
            y,
            u,
            DirichletBC(V, 0, "on_boundary"),
            previous=old,
            times=np.linspace(0, 1, steps + 1),
            time=t,
            time_step=tau,
            initial=state(t),
            series={target: state(s) + (rate * np.e + (1 - rate) * fd.exp(s)) * c},
        )
        with ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8}) as solver:
            result = solver.solve()
        squares = []
        for end, found, control in zip(problem.times[1:], result.states[1:], result.controls, strict=True):
            t.assign(end), tau.assign(1 / steps)
            pairs = (state(t), found), ((np.e - fd.exp(s)) * c / l2, control)
            squares.append([fd.assemble((a - b) ** 2 * dx(degree=12)) for a, b in pairs])
        errors.append(np.sqrt(np.mean(squares, axis=0)))
    assert np.log2(errors[1] / errors[2]) == pytest.approx([order, order], abs=0.15), errors


@pytest.mark.parametrize(("theta", "is_multiplied"), [(1.0, False), (0.5, True)])
def test_a_changing_wind_with_unequal_steps(plate, theta, is_multiplied):
    p, wind, source = plate, Constant((0, 0)), Constant(0)
    winds, sources = np.array([[1, 0], [0, 2], [0, 2], [-1, 1.0]]), [0, 1, -2, 0.5]
    mean, power = Constant(theta) * p.y + Constant(1 - theta) * p.old, Constant(is_multiplied)
    change = (p.y - p.old) / p.tau + dot(wind, grad(mean)) - p.u - source
    F = p.tau**power * (change * p.v + p.nu * dot(grad(mean), grad(p.v))) * dx(degree=2)
    series = {p.target: list(map(p.function, p.targets)), wind: winds, source: sources}
    p.old.assign(p.function(p.nodes[0]))
    wall = DirichletBC(p.V, p.t, 1)
    result = p.solve(p.problem(F=F, bcs=wall, series=series, l1=0.01, control_bounds=(-4, 3)))

    y, u, cost, rows, equations = [p.nodes[0], *p.unknowns()], p.unknowns(), 0, [], []
    along, across = p.space.gradient
    for k, t, tau in p.steps():
        L = 0.2 * p.K + p.space.form(p.space.value, winds[k, 0] * along + winds[k, 1] * across)
        residual = p.M @ ((y[k + 1] - y[k]) / tau - u[k] - sources[k])
        residual += L @ (theta * y[k + 1] + (1 - theta) * y[k])
        equations.append(tau ** (1 + is_multiplied) * residual[~p.left] == 0)
        rows += [y[k + 1][p.left] == t, u[k] >= -4, u[k] <= 3]
        cost += tau * (p.square(y[k + 1] - p.targets[k]) + 0.01 * (p.square(u[k]) + p.mass @ p.cp.abs(u[k])))
    assert result.objective == pytest.approx(p.minimum(cost, rows + equations), rel=1e-7)
    p.assert_close(result.states, y)
    p.assert_close(result.controls, u)
    p.assert_close(p.values(result.adjoints)[:, ~p.left], [-row.dual_value for row in equations])
    assert {-4, 0, 3} <= set(p.values(result.controls).flat)
    p.assert_close([p.y, p.u], [y[-1], u[-1]])


MATRIX_FREE = {"mat_type": "matfree", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}


@pytest.mark.parametrize(
    ("on", "is_implicit", "state_solver"),
    [
        ("plate", True, None),
        pytest.param("refined", False, None, marks=pytest.mark.slow),
        pytest.param("refined", True, MATRIX_FREE, marks=pytest.mark.slow),
    ],
)
def test_reaction_and_diffusion(request, on, is_implicit, state_solver):
    """The answer solves the problem with the equation linearised about it."""
    p = request.getfixturevalue(on)
    F = p.F + 2 * (p.y if is_implicit else p.old) ** 3 * p.v * dx
    problem = p.problem(F=F, initial=0.5, l1=0.01, control_bounds=(-6, 5))
    result = p.solve(problem, state_solver and {"pmm_state": state_solver})
    assert result.local and ("user's" in result.preconditioner) == bool(state_solver)

    y, u, cost, _ = p.heat(0.5)
    found, rows, value = p.values(result.states), [], p.space.value
    for k, _, tau in p.steps():
        about, j = value @ found[k + is_implicit], k + is_implicit
        reaction = value.T @ (p.space.dx * 2 * about**3) + p.space.mass(6 * about**2) @ (y[j] - found[j])
        residual = p.M @ ((y[k + 1] - y[k]) / tau - u[k]) + 0.2 * p.K @ y[k + 1] + reaction
        rows += [residual[~p.left] == 0, y[k + 1][p.left] == 0, u[k] >= -6, u[k] <= 5]
        cost += tau * 0.01 * p.mass @ p.cp.abs(u[k])
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
    p.assert_close(result.states, y)
    p.assert_close(result.controls, u)


FIELDS = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "jacobi"},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("on", "state_solver", "is_even"),
    [("plate", None, False), ("refined", None, True), ("refined", FIELDS, True), ("plate", FIELDS, False)],
)
@pytest.mark.parallel([1, 3])
def test_stokes_flow_under_a_lid_that_speeds_up(request, on, state_solver, is_even):
    p = request.getfixturevalue(on)
    p.times = np.linspace(0, 1, 4) if is_even else p.times[:4]
    W = fd.VectorFunctionSpace(p.mesh, "CG", 2) * p.V
    y, old, u = Function(W), Function(W), Function(fd.VectorFunctionSpace(p.mesh, "CG", 1))
    (w, pressure), (v, q) = fd.split(y), fd.TestFunctions(W)
    F = inner((w - fd.split(old)[0]) / p.tau - u, v) + p.nu * inner(grad(w), grad(v))
    F = (F - pressure * div(v) - q * div(w)) * dx
    lid = DirichletBC(W.sub(0), as_vector([4 * p.t * p.x[0] * (1 - p.x[0]) * p.x[1], 0]), "on_boundary")
    given = dict(F=F, J=(w**2 + p.l2 * u**2) / 2 * dx, y=y, u=u, bcs=lid, previous=old, series=None)
    problem = p.problem(**given, l1=1e-3, control_bounds=(-0.3, 0.3))
    result = p.solve(problem, state_solver and {"pmm_state": state_solver})
    assert ("user's" in result.preconditioner) == bool(state_solver)
    limit = Constant(0.0)  # it sees the free pressure at one step alone
    early = dict(series={limit: [1, np.inf, np.inf]}, state_bounds=(None, limit))
    with pytest.raises(ValueError, match="free, but state_bounds depends on it"):
        p.solve(p.problem(**given | early))

    S = p.oracle.Space(fd.FunctionSpace(p.mesh, "CG", 2))
    M, edge, (x0, x1) = S.mass(), S.box_boundary(), S.nodes
    B, D = S.form(S.value, p.space.value), [S.form(p.space.value, slope) for slope in S.gradient]
    w, u = [np.zeros((x0.size, 2)), *p.unknowns((x0.size, 2))], p.unknowns((p.mass.size, 2))
    pressures, cost, rows = p.unknowns(), 0, []
    for k, t, tau in p.steps():
        new = w[k + 1]
        rows += [(D[0] @ new[:, 0] + D[1] @ new[:, 1])[1:] == 0, p.mass @ pressures[k] == 0]
        for i, speed in enumerate((4 * t * x0 * (1 - x0) * x1, 0 * x0)):
            residual = M @ (new - w[k])[:, i] / tau + 0.2 * S.stiffness() @ new[:, i] - B @ u[k][:, i]
            rows += [(residual - D[i].T @ pressures[k])[~edge] == 0, new[edge, i] == speed[edge]]
            cost += tau * (p.square(new[:, i], M) + 0.01 * p.square(u[k][:, i]))
            cost += tau * 1e-3 * p.mass @ p.cp.abs(u[k][:, i])
        rows.append(p.cp.abs(u[k]) <= 0.3)
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
    p.assert_close([state.subfunctions[0] for state in result.states], w)
    p.assert_close([state.subfunctions[1] for state in result.states[1:]], pressures)
    p.assert_close(result.controls, u)
    assert {0, 0.3} <= set(abs(p.values(result.controls)).flat)


@pytest.mark.parametrize("on", ["plate", pytest.param("refined", marks=pytest.mark.slow)])
@pytest.mark.parallel([1, 3])
def test_a_wave_from_an_unknown_displacement(request, on):
    p = request.getfixturevalue(on)
    W, g = p.V * p.V, Function(p.V)
    y, old = Function(W), Function(W)
    (d, s), (d0, s0), (a, b) = fd.split(y), old.subfunctions, fd.TestFunctions(W)
    F = (d - d0 - p.tau * (s + s0) / 2) * a + (s - s0 - p.tau * p.u) * b
    F = (F + p.tau * dot(grad(d + d0), grad(b)) / 2) * dx
    J = ((d - p.target) ** 2 + p.l2 * (p.u**2 + g**2)) / 2 * dx
    bcs = [DirichletBC(W.sub(i), 0, 1) for i in (0, 1)]
    given = dict(F=F, J=J, y=y, u=[g, p.u], bcs=bcs, previous=old, initial=as_vector([g, 0]), steady=g)
    result = p.solve(p.problem(**given, l1=[0.02, 1e-3], control_bounds=[None, (-2, 2)]))

    g, u = p.cp.Variable(p.mass.size), p.unknowns()
    d, s, rows = [g, *p.unknowns()], [0 * p.mass, *p.unknowns()], []
    cost = 0.02 * p.mass @ p.cp.abs(g)
    for k, _, tau in p.steps():
        first = p.M @ (d[k + 1] - d[k] - tau * (s[k + 1] + s[k]) / 2)
        second = p.M @ (s[k + 1] - s[k] - tau * u[k]) + tau * p.K @ (d[k + 1] + d[k]) / 2
        rows += [first[~p.left] == 0, second[~p.left] == 0, d[k + 1][p.left] == 0, s[k + 1][p.left] == 0]
        rows.append(p.cp.abs(u[k]) <= 2)
        cost += tau * (p.square(d[k + 1] - p.targets[k]) + 0.01 * (p.square(u[k]) + p.square(g)))
        cost += tau * 1e-3 * p.mass @ p.cp.abs(u[k])
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
    p.assert_close([state.subfunctions[0] for state in result.states], d)
    p.assert_close([controls[0] for controls in result.controls], [g] * 4)
    p.assert_close([controls[1] for controls in result.controls], u)


@pytest.mark.slow
def test_a_state_with_a_real_part(plate):
    """A thermostat that integrates the mean temperature."""
    p, W = plate, plate.V * plate.R
    y, old = Function(W), Function(W)
    (heat, power), (heat0, power0), (v, q) = fd.split(y), fd.split(old), fd.TestFunctions(W)
    F = ((heat - heat0) / p.tau - p.u - power) * v + p.nu * dot(grad(heat), grad(v))
    F = (F + ((power - power0) / p.tau + heat) * q) * dx
    J = ((heat - p.target) ** 2 + p.l2 * p.u**2) / 2 * dx
    given = dict(F=F, J=J, y=y, previous=old, bcs=DirichletBC(W.sub(0), 0, 1), initial=as_vector([0, 2]))
    result = p.solve(p.problem(**given))

    (y, u, _, rows), power, cost = p.heat(), 2, 0  # this control includes the power
    for k, _, tau in p.steps():
        power = power - tau * p.mass @ y[k + 1]
        cost += tau * (p.square(y[k + 1] - p.targets[k]) + 0.01 * p.square(u[k] - power))
    assert result.objective == pytest.approx(p.minimum(cost, rows), rel=1e-7)
    assert float(result.states[-1].subfunctions[1]) == pytest.approx(power.value, rel=1e-5)
