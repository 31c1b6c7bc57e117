"""Groups, earlier steps, totals, cycles and regions in time, against Clarabel."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner

from benchmarks import actuator_cases
from pde_models import Constraint, ControlConvergenceError, ControlSolver, TransientControlProblem, checkpoint
from pde_models.cases import heat_control
from pmm_petsc.control.strategy import ControlStrategy
from pmm_petsc.pmm import strategy

ON_ONE_RANK = pytest.mark.slow(from_ranks=3)


def assert_agrees(plate, result, u, cost, rows, tolerance=1e-4):
    assert result.objective == pytest.approx(plate.minimum(cost, rows), rel=1e-7)
    plate.assert_close(result.controls, u, tolerance)
    assert result.error_bound <= 1e-5


def over_time(plate, u):
    """The norm in time at each node."""
    return plate.cp.norm(plate.cp.vstack([np.sqrt(tau) * u[k] for k, _, tau in plate.steps()]), axis=0)


@pytest.mark.parallel([1, 3])
def test_groups_switch_nodes_off_for_the_whole_time(refined):
    plate, (_, u, cost, rows) = refined, refined.heat()
    cost += 0.1 * plate.mass @ over_time(plate, u) + sum(
        tau * 0.01 * plate.mass @ plate.cp.abs(u[k]) for k, _, tau in plate.steps()
    )
    result = plate.solve(plate.problem(group_l1=0.1, l1=0.01, control_bounds=(-2, 3)))
    assert_agrees(plate, result, u, cost, rows + [side for own in u for side in (own >= -2, own <= 3)])
    is_off = ~plate.values(result.controls).any(axis=0)
    assert (
        np.array_equal(is_off, over_time(plate, u).value < 1e-5) and 3 < is_off.sum() < 20 and result.levels
    )


@pytest.mark.parametrize(
    "kind", ["square", "ramp", pytest.param("switches", marks=ON_ONE_RANK), "ramp and groups"]
)
@pytest.mark.parallel([1, 3])
def test_the_control_of_the_step_before(plate, kind):
    (_, u, cost, rows), before, cp = plate.heat(), plate.nodes[0], plate.cp
    old = plate.function(before)
    rate, given = (plate.u - old) / plate.tau, {"previous_control": old}
    rates = [(u[k] - (u[k - 1] if k else before)) / tau for k, _, tau in plate.steps()]
    if kind == "square":
        given["J"] = plate.J + 1e-3 / 2 * rate**2 * dx
        cost += sum(tau * 1e-3 * plate.square(rates[k]) for k, _, tau in plate.steps())
    elif kind == "switches":
        given["J"] = plate.J + 5e-3 * abs(rate) * dx
        cost += sum(tau * 5e-3 * plate.mass @ cp.abs(rates[k]) for k, _, tau in plate.steps())
    else:
        given["constraints"] = [Constraint(rate, -6, 8)]
        rows += [side for own in rates for side in (own >= -6, own <= 8)]
    if "groups" in kind:
        given["group_l1"], cost = 0.1, cost + 0.1 * plate.mass @ over_time(plate, u)
    assert_agrees(plate, plate.solve(plate.problem(**given)), u, cost, rows, 5e-4)


@pytest.mark.parallel([1, 3])
def test_bdf2_with_a_delayed_control(refined):
    plate, cp = refined, refined.cp
    plate.times, tau, first = np.linspace(0, 0.8, 5), 0.2, [plate.nodes[0], plate.nodes[0] * plate.nodes[1]]
    old, older, u_old = map(plate.function, (*first, 2.0))
    y, v = plate.y, plate.v
    F = (((3 * y - 4 * old + older) / (2 * tau) - u_old) * v + plate.nu * inner(grad(y), grad(v))) * dx
    states, u, cost, rows = first[::-1] + plate.unknowns(), plate.unknowns(), 0, []
    for k in range(4):
        change = (3 * states[k + 2] - 4 * states[k + 1] + states[k]) / (2 * tau)
        residual = plate.M @ (change - (u[k - 1] if k else 2.0)) + 0.2 * plate.K @ states[k + 2]
        rows += [residual[~plate.left] == 0, states[k + 2][plate.left] == 0]
        cost += tau * (plate.square(states[k + 2] - plate.targets[k]) + 1e-2 * plate.square(u[k]))
        cost += tau * 1e-2 * plate.mass @ cp.abs(u[k])
    result = plate.solve(plate.problem(F=F, previous=[old, older], previous_control=u_old, l1=1e-2))
    assert_agrees(plate, result, u, cost, rows)
    plate.assert_close(result.states, states[1:])


@pytest.mark.parallel([1, 3])
def test_initial_stands_for_all_earlier_states(refined):
    plate, cp = refined, refined.cp
    plate.times, tau, y, v = np.linspace(0, 0.8, 5), 0.2, plate.y, plate.v
    old, older, g = map(plate.function, (50.0, -70.0, 0.0))
    F = ((3 * y - 4 * old + older) / (2 * tau) * v + plate.nu * inner(grad(y), grad(v))) * dx
    J = ((y - plate.target) ** 2 + 1e-2 * g**2) / 2 * dx
    first = cp.Variable(plate.mass.size)
    states, cost, rows = [1 + first] * 2 + plate.unknowns(), 0.8e-2 * plate.square(first), []
    for k in range(4):
        change = (3 * states[k + 2] - 4 * states[k + 1] + states[k]) / (2 * tau)
        residual = plate.M @ change + 0.2 * plate.K @ states[k + 2]
        rows += [residual[~plate.left] == 0, states[k + 2][plate.left] == 0]
        cost += tau * plate.square(states[k + 2] - plate.targets[k])
    result = plate.solve(plate.problem(F=F, J=J, u=g, steady=g, previous=[old, older], initial=1 + g))
    assert result.objective == pytest.approx(plate.minimum(cost, rows), rel=1e-7)


@pytest.mark.slow(from_ranks=3)
@pytest.mark.parallel([1, 3])
def test_bdf2_converges_at_order_two():
    """y' = u − y from rest, tracking g: for y = t⁴ and u = (1 − t)⁴/l2 the source and g follow."""
    V, errors = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1), []
    y, old, older, u = (fd.Function(V) for _ in range(4))
    v, t, tau = fd.TestFunction(V), fd.Constant(0), fd.Constant(1)
    p = (1 - t) ** 4
    F = (((3 * y - 4 * old + older) / (2 * tau) + y - u - (4 * t**3 + t**4 - p)) * v + y.dx(0) * v.dx(0)) * dx
    J = ((y - (t**4 + 4 * (1 - t) ** 3 + p)) ** 2 + u**2) * dx
    for steps in 32, 64:
        times = np.linspace(0, 1, steps + 1)
        problem = TransientControlProblem(
            F, J, y, u, previous=[old, older], times=times, time=t, time_step=tau
        )
        controls = ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8}).solve().controls.arrays[0]
        errors.append(V.comm.allreduce(abs(controls - (1 - times[1:, None]) ** 4).max(initial=0), max))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    "nu", [0.2, pytest.param(5.0, marks=ON_ONE_RANK), pytest.param(2e-3, marks=ON_ONE_RANK)]
)
@pytest.mark.parallel([1, 3])
def test_a_periodic_cycle(refined, nu):
    plate, first = refined, refined.cp.Variable(refined.mass.size)
    plate.nu.assign(nu)
    y, u, cost, rows = plate.heat(first)
    old = fd.Function(plate.V)
    cost += sum(tau * 1e-2 * plate.square(u[k] - u[k - 1]) for k, _, tau in plate.steps())
    J = plate.J + 1e-2 / 2 * (plate.u - old) ** 2 * dx
    result = plate.solve(plate.problem(J=J, initial="periodic", previous_control=old))
    assert_agrees(plate, result, u, cost, [*rows, first == y[-1]])
    plate.assert_close(result.states, y)


@pytest.mark.slow(from_ranks=3)
@pytest.mark.parallel([1, 3])
def test_an_insulated_cycle_leaves_the_level_to_the_objective(plate):
    y, u, cost, rows = plate.unknowns(), plate.unknowns(), 0, []
    for k, _, tau in plate.steps():
        rows.append(plate.M @ ((y[k] - y[k - 1]) / tau - u[k]) + 0.2 * plate.K @ y[k] == 0)
        cost += tau * (plate.square(y[k] - plate.targets[k]) + 1e-2 * plate.square(u[k]))
    result = plate.solve(plate.problem(bcs=None, initial="periodic"), may_fall_back=True)
    assert_agrees(plate, result, u, cost, rows)


@pytest.mark.parallel([1, 3])
def test_totals_last_steps_and_regions(refined):
    plate, (y, u, cost, rows), cp = refined, refined.heat(), refined.cp
    right, top = plate.nodes[0] == 1, plate.nodes[1] == 1
    limits = [
        Constraint(plate.u * dx, upper=-1.5, when="total"),
        Constraint(plate.y, lower=0.5, when="last", measure=ds(2)),
        Constraint(plate.u, lower=-4, measure=ds(4)),
        Constraint(plate.y * dx, upper=-0.6, when="last"),
        Constraint(plate.y + plate.u / 10, upper=1.0, measure=ds(2)),
    ]
    given = [
        sum(tau * plate.mass @ u[k] for k, _, tau in plate.steps()) <= -1.5,
        y[-1][right] >= 0.5,
        cp.vstack(u)[:, top] >= -4,
        plate.mass @ y[-1] <= -0.6,
        (cp.vstack(y[1:]) + cp.vstack(u) / 10)[:, right] <= 1.0,
    ]
    result = plate.solve(plate.problem(constraints=limits), may_fall_back=True)
    assert_agrees(plate, result, u, cost, rows + given)
    total, hot, floor, mean, _ = result.constraint_multipliers
    assert [total, mean] == pytest.approx([given[0].dual_value, given[3].dual_value], abs=1e-5) and total > 0
    assert -fd.assemble(hot * ds(2)) == pytest.approx(given[1].dual_value.sum(), rel=1e-3)
    summed = sum(tau * fd.assemble(floor[k] * ds(4)) for k, _, tau in plate.steps())
    assert -summed == pytest.approx(given[2].dual_value.sum(), rel=1e-3) and summed < 0
    assert result.x.comm.tompi4py().allreduce(result.row_multipliers.size) == 2 + 4 * right.sum()


@pytest.mark.slow(from_ranks=3)
@pytest.mark.parallel([1, 3])
def test_a_total_of_squares_and_a_peak(refined):
    """By SQP, with a steady unknown that F does not hold."""
    plate, (_, u, cost, rows), cp = refined, refined.heat(), refined.cp
    peak, top = fd.Function(plate.R), cp.Variable()
    limits = [Constraint(plate.u**2 * dx, upper=2.0, when="total"), Constraint(plate.u - peak, upper=0)]
    given = dict(
        J=plate.J + 0.01 * peak * dx, u=[plate.u, peak], steady=peak, constraints=limits, group_l1=[0.02, 0]
    )
    result = ControlSolver(plate.problem(**given), solver_parameters={"pmm_tol": 1e-8}).solve()
    rows += [sum(2 * tau * plate.square(u[k]) for k, _, tau in plate.steps()) <= 2, cp.vstack(u) <= top]
    problem = cp.Problem(cp.Minimize(cost + 0.007 * top + 0.02 * plate.mass @ over_time(plate, u)), rows)
    assert result.objective == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)
    assert float(peak) == pytest.approx(top.value, rel=1e-3) and result.constraint_multipliers[0] > 0


@pytest.mark.parallel([1, 3])
def test_wells_are_chosen_and_saved(plate, tmp_path):
    places = np.array([[0.25, 0.25], [0.75, 0.5], [0.5, 0.75], [1.0, 1.0]])
    wells = fd.VertexOnlyMesh(plate.mesh, places)
    P, cp = fd.FunctionSpace(wells, "DG", 0), plate.cp
    rate = fd.Function(P)
    F = fd.replace(plate.F, {plate.u: fd.Constant(0)}) - rate * fd.interpolate(plate.v, P) * dx(wells)
    J = (plate.y - plate.target) ** 2 / 2 * dx + 1e-2 / 2 * rate**2 * dx(wells)
    result = plate.solve(plate.problem(F=F, J=J, u=rate, group_l1=0.15))

    B = np.all(plate.nodes.T[:, None] == places, axis=2).astype(float)
    y, u, cost, rows = [np.zeros(len(B))] + plate.unknowns(), plate.unknowns(4), 0, []
    for k, _, tau in plate.steps():
        residual = plate.M @ (y[k + 1] - y[k]) / tau - B @ u[k] + 0.2 * plate.K @ y[k + 1]
        rows += [residual[~plate.left] == 0, y[k + 1][plate.left] == 0]
        cost += tau * (plate.square(y[k + 1] - plate.targets[k]) + 1e-2 / 2 * cp.sum_squares(u[k]))
    assert result.objective == pytest.approx(
        plate.minimum(cost + 0.15 * cp.sum(over_time(plate, u)), rows), rel=1e-7
    )
    assert 0 < (~plate.values(result.controls).any(axis=0)).sum() < 4

    checkpoint.save(path := plate.mesh.comm.bcast(tmp_path) / "wells.h5", result.iterate)
    loaded = checkpoint.load(path).iterate.control
    at = plate.oracle.gather(loaded[0].function_space().mesh().coordinates)
    order = np.all(at[:, None] == places, axis=2).argmax(axis=1)
    plate.assert_close(loaded, [own.value[order] for own in u])


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda p: dict(previous=[p.old, p.old]), r"previous\[1\] and the previous\[0\] must be different"),
        (lambda p: dict(previous=[]), "previous must be a Function"),
        (lambda p: dict(previous_control=fd.Function(p.R)), "in the space of its control"),
        (lambda p: dict(previous_control=p.u), "must be different"),
        (
            lambda p: dict(previous_control=fd.Function(p.V), steady=p.u),
            "a steady control has no previous_control",
        ),
        (lambda p: dict(initial="cyclic"), 'or "periodic"'),
        (lambda p: dict(constraints=Constraint(p.y, 0, when="first")), "when must be"),
        (lambda p: dict(constraints=Constraint(p.y * dx, 0, measure=dx)), "takes no measure"),
        (
            lambda p: dict(constraints=Constraint(p.u, 2, when="last"), control_bounds=(0, 1)),
            "cross the other bounds",
        ),
        (lambda p: dict(group_l1=-1), "group_l1 must not be negative"),
        (lambda p: dict(u=[p.u, fd.Function(p.R)]), r"does not depend on the control u\[1\], nor does J"),
    ],
)
@pytest.mark.parallel([1, 3])
def test_bad_input(plate, change, complaint):
    with pytest.raises(ValueError, match=complaint):
        ControlSolver(plate.problem(**change(plate))).solve()


@pytest.mark.parallel([1, 3])
def test_a_limit_that_cannot_be_met_is_named(plate):
    limit = Constraint(plate.y, lower=50, when="last", measure=ds(2))
    with pytest.raises(
        ControlConvergenceError, match=r"no control meets constraints\[0\], the upper control_b"
    ):
        ControlSolver(plate.problem(constraints=[limit], control_bounds=(0, 1))).solve()


def test_a_cycle_with_groups_switches_a_ramp_and_a_cap_takes_few_steps():
    """Loose solves leave the barrier level here."""
    mesh = fd.RectangleMesh(6, 4, 0.2, 0.12)
    V, x, t = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.Constant(0)
    (y, old, u, u_old, target), v = (fd.Function(V) for _ in range(5)), fd.TestFunction(V)
    F = ((3.6e4 * (y - old) - u) * v + 40 * inner(grad(y), grad(v))) * dx + 500 * (y - 293) * v * fd.ds(2)
    problem = TransientControlProblem(
        F,
        ((y - target) ** 2 + 2.7e-12 * u**2) / 2 * dx + 1.8e-3 * abs(u - u_old) * dx,
        y,
        u,
        fd.DirichletBC(V, 300, 1),
        previous=old,
        previous_control=u_old,
        initial="periodic",
        times=np.linspace(0, 600, 7),
        time=t,
        series={target: 300 + x[0] / 0.2 * (60 + 40 * fd.sin(2 * np.pi * t / 600 + 10 * x[1]))},
        group_l1=1.4e-3,
        constraints=[Constraint((u - u_old) / 100, -3200, 3200), Constraint(y, upper=330, measure=fd.ds(4))],
    )
    assert ControlSolver(problem).solve().counts.newton <= 35


@pytest.mark.parametrize("l2, weight", [(1e-4, 1e-4), (0.0, 1e-6)])
def test_a_stiff_cost_on_moves_takes_few_steps(l2, weight):
    """Guesses at the active set move each switch by one time step."""
    plain = heat_control("orbit", 8, 48, l2=l2)
    old = fd.Function(plain.u.function_space())
    moves = fd.Constant(weight) / 2 * ((plain.u - old) / plain.time_step) ** 2 * dx
    assert ControlSolver(replace(plain, J=plain.J + moves, previous_control=old)).solve().counts.newton <= 25


@pytest.mark.parametrize(
    ("name", "newton", "krylov"), [("moves", 4, 16), pytest.param("ramp", 13, 125, marks=ON_ONE_RANK)]
)
@pytest.mark.parallel([1, 3])
def test_the_counts_of_a_cost_or_a_limit_on_the_rate(name, newton, krylov):
    result = ControlSolver(getattr(actuator_cases, name)(heat_control("orbit", 8, 32), None)).solve()
    assert result.preconditioner.startswith("triangular (time steps")
    assert result.counts.newton <= newton and result.counts.krylov <= krylov


def test_a_loose_tolerance_keeps_the_end_of_the_smoothed_path():
    problem = actuator_cases.ramp(heat_control("orbit", 16, 32), None)
    assert ControlSolver(problem, solver_parameters={"pmm_tol": 0.1}).solve().counts.newton <= 5


@pytest.mark.parametrize("control", ["everywhere", "on the boundary"])
@pytest.mark.parallel([1, 3])
def test_a_cap_in_time_needs_no_factor_of_a_step_if_controls_lie_under_it(refined, control, monkeypatch):
    monkeypatch.setattr(strategy, "_LABOURED", 0)  # as on a fine mesh, where the plain sweeps labour
    plate, (y, u, cost, rows), given = refined, refined.heat(), {}
    if control == "on the boundary":
        given["F"], rows = plate.F + plate.u * plate.v * dx - plate.u * plate.v * ds(2), []
        for k, _, tau in plate.steps():
            change = plate.M @ (y[k + 1] - y[k]) / tau + 0.2 * plate.K @ y[k + 1]
            residual = change - plate.space.side_mass(0, 1) @ u[k]
            rows += [residual[~plate.left] == 0, y[k + 1][plate.left] == 0]
    with ControlSolver(
        plate.problem(state_bounds=(-0.1, 0.1), **given), solver_parameters={"pmm_tol": 1e-8}
    ) as solver:
        result, last = solver.solve(), solver._model.solver._method.linear.preconditioner
    assert_agrees(plate, result, u, cost, rows + [plate.cp.abs(own) <= 0.1 for own in y[1:]])
    assert last.label() == ("triangular with a patch" if control == "everywhere" else "stepwise")


@pytest.mark.parallel([1, 3])
def test_the_smoothed_path_goes_on_if_its_end_just_fails_the_last_check(monkeypatch):
    check, steps = ControlStrategy.check, []

    def stricter(self, candidate, newton, **keywords):
        steps.append(newton().counts.newton)
        found = check(self, candidate, newton, **keywords)
        return found._replace(measured=1.01e-6) if len(steps) == 1 else found

    monkeypatch.setattr(ControlStrategy, "check", stricter)
    monkeypatch.setattr(ControlStrategy, "solve_subproblem", lambda *_: pytest.fail("it left the path"))
    ControlSolver(actuator_cases.switches(heat_control("orbit", 8, 8), None)).solve()
    assert steps == [steps[0], steps[0] + 1]
