"""What scenarios share, what they go with, and what is refused."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, assemble, div, dx, grad, inner
from scipy.optimize import minimize, minimize_scalar

from benchmarks.risk_cases import uncertain
from pde_models import (
    Constraint,
    ControlConvergenceError,
    ControlProblem,
    ControlSolver,
    Scenarios,
    TransientControlProblem,
    checkpoint,
)
from pde_models.report import Summary
from pmm_petsc import Status

LOADS, RATES = np.array([0.0, 1.0, -1.5, 0.4, 0.7]), np.array([1.0, 2.0, 0.5, 1.5, 0.8])


@cache
def members():
    """Of one rank each."""
    return fd.Ensemble(fd.COMM_WORLD, 1)


def level(power=1, mesh=None):
    """−Δy + k·y^power = u + f with natural conditions, whose answers are constant."""
    mesh = mesh or fd.MeshHierarchy(fd.UnitSquareMesh(2, 2, comm=members().comm), 1)[-1]
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v, k, f = Function(V).assign(1), Function(V), fd.TestFunction(V), Constant(1, name="k"), Constant(0)
    F = (inner(grad(y), grad(v)) + (k * y**power - u - f) * v) * dx
    return SimpleNamespace(V=V, y=y, u=u, v=v, k=k, f=f, F=F, J=((y - 2) ** 2 + u**2 / 10) / 2 * dx)


def posed(p, alpha=0.3, **options):
    scenarios = Scenarios({p.k: RATES, p.f: LOADS}, alpha=alpha, ensemble=members())
    return ControlProblem(p.F, p.J, p.y, p.u, **({"l1": 0.05, "scenarios": scenarios} | options))


def level_costs(u, power=1):
    states = (u + LOADS) / RATES
    return ((np.sign(states) * abs(states) ** (1 / power) - 2) ** 2 + u**2 / 10) / 2


def worst_share(costs):
    """CVaR at 0.3 of five: the worst, and half of the next."""
    return np.sort(costs)[-2:] @ [1 / 3, 2 / 3]


def least(objective):
    return minimize_scalar(objective, bounds=(1.6, 9), method="bounded", options={"xatol": 1e-11})


def solved(problem, start=None):
    with ControlSolver(problem) as solver:
        return solver.solve(start)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("power", [1, 3])
def test_the_result_has_each_scenario_and_y_has_the_first(power):
    p = level(power)
    result, right = solved(posed(p)), least(lambda u: worst_share(level_costs(u, power)) + 0.05 * u)
    assert p.u.dat.data_ro == pytest.approx(right.x, rel=1e-4)
    assert result.objective == pytest.approx(right.fun, rel=1e-6)
    assert result.scenario_costs == pytest.approx(level_costs(right.x, power), rel=1e-3)
    assert result.scenario_weights @ result.scenario_costs == pytest.approx(
        worst_share(result.scenario_costs)
    )
    states = ((right.x + LOADS) / RATES) ** (1 / power)
    assert [assemble(y * dx) for y in result.scenario_states] == pytest.approx(states, rel=1e-4)
    assert p.y.dat.data_ro == pytest.approx(states[0], rel=1e-4)
    assert (float(p.k), float(p.f), result.local) == (1, 0, power == 3)


@pytest.mark.parallel([1, 2])
def test_the_mean_takes_a_kink_and_a_multiplier_is_the_slope_of_the_objective():
    p, cap = level(), Constant(1.0)
    p.J += abs(p.y - 0.83) / 5 * dx

    def costs(u):
        return level_costs(u) + abs((u + LOADS) / RATES - 0.83) / 5

    for limited, u in (p.u * dx, 1.0), (p.u, 1.0), (p.y * dx, 0.1):  # the last holds in scenario 4
        result = solved(posed(p, 1, constraints=Constraint(limited, upper=cap)))
        assert result.scenario_costs == pytest.approx(costs(u), rel=1e-4)
        slope = (costs(u - 1e-6) - costs(u)).mean() / 1e-6 - 0.05
        (multiplier,) = result.constraint_multipliers
        found = assemble(multiplier * dx) if limited is p.u else multiplier
        assert found == pytest.approx(slope * (1 if u == 1 else RATES[4]), rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_the_first_scenario_has_all_of_its_multiplier_and_the_summary_counts_controls():
    p, loads = level(), np.array([1.0, 0.0, -1.0])
    scenarios = Scenarios({p.f: loads}, ensemble=members())
    problem = posed(p, scenarios=scenarios, l1=0, state_bounds=(None, 1.5))
    result = solved(problem)  # u = 0.5, where the mean cost has the slope −1.45
    assert assemble(result.iterate.state_multiplier * dx) == pytest.approx(1.45, rel=1e-3)
    assert Summary.of(problem, result).zero_share == 0


@pytest.mark.parallel(2)
@pytest.mark.parametrize("differs", ["count", "values", "alpha", "draws"])
def test_ranks_that_disagree_on_the_scenarios_are_refused(differs):
    rank = fd.COMM_WORLD.rank
    p = level(mesh=fd.UnitSquareMesh(2, 2) if differs == "draws" else None)
    scenarios = {
        "count": lambda: Scenarios({p.f: LOADS[rank:]}, ensemble=members()),
        "values": lambda: Scenarios({p.f: LOADS + rank}, ensemble=members()),
        "alpha": lambda: Scenarios({p.f: LOADS}, alpha=0.5 + rank / 4, ensemble=members()),
        "draws": lambda: Scenarios({p.f: lambda number: number + rank}, count=3),
    }[differs]()
    with pytest.raises(ValueError, match="all ranks must give the same scenarios"):
        solved(posed(p, scenarios=scenarios))


@pytest.mark.parametrize("seed", [132, 239])
def test_whole_scenarios_may_fill_the_tail(seed):
    """The threshold is then free between two costs."""
    mesh, rng = fd.UnitSquareMesh(10, 10, diagonal="right"), np.random.default_rng(seed)
    p, (a, b) = level(mesh=mesh), fd.SpatialCoordinate(mesh)
    rates = np.exp(rng.uniform(-1.7, 0.2, rng.integers(3, 7)))
    target = Function(p.V).interpolate(293 + fd.sin(np.pi * a) * fd.sin(np.pi * b) * (1 + a))
    F, J = (
        (p.k * inner(grad(p.y), grad(p.v)) - p.u * p.v) * dx,
        ((p.y - target) ** 2 + 1e-4 * p.u**2) / 2 * dx,
    )
    given = {"l1": 1e-3, "control_bounds": (-5, 30), "scenarios": Scenarios({p.k: rates}, alpha=0.5)}
    result = ControlSolver(
        ControlProblem(F, J, p.y, p.u, fd.DirichletBC(p.V, 293, "on_boundary"), **given)
    ).solve()
    assert result.scenario_weights @ result.scenario_costs == pytest.approx(
        np.sort(result.scenario_costs)[3:].mean()
    )
    assert len(result.history) <= 8


def test_scenarios_that_differ_in_their_data_share_one_operator():
    p, calls = level(), []
    scenarios = Scenarios({p.f: lambda number: calls.append(number) or number / 20}, count=20)
    with ControlSolver(posed(p, scenarios=scenarios)) as solver:
        solver.solve()
        assert len(solver._model.solver._model.operator._operators) == 1
    assert calls == [0, *range(20)]


@pytest.mark.parallel([1, 2])
def test_a_second_solve_sees_new_values_and_a_checkpoint_restarts(tmp_path):
    p, loads = level(), list(LOADS + 1)
    problem = posed(p, scenarios=Scenarios({p.k: RATES, p.f: loads}, alpha=0.3, ensemble=members()))
    with ControlSolver(problem) as solver:
        solver.solve()
        loads[:] = LOADS
        result = solver.solve()
    assert result.objective == pytest.approx(least(lambda u: worst_share(level_costs(u)) + 0.05 * u).fun)
    checkpoint.save(tmp_path / "risk.h5", result.iterate)
    mesh, iterate, _ = checkpoint.load(tmp_path / "risk.h5", comm=members().comm)
    again = solved(posed(level(mesh=mesh)), iterate)
    assert again.scenario_weights == pytest.approx(result.scenario_weights, abs=1e-4)
    assert again.counts.newton <= 2


@pytest.mark.parallel([1, 2])
def test_a_mixed_state_with_a_free_pressure():
    """The worst of two opposite lids is their mean, by symmetry, and the mean of a load is its mean load."""
    mesh = fd.UnitSquareMesh(3, 3, comm=members().comm)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    y, u, lid = Function(W), Function(fd.VectorFunctionSpace(mesh, "CG", 1)), Constant((1.0, 0.0))
    (w, p), (v, q) = fd.split(y), fd.TestFunctions(W)
    F = (inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
    bcs = [fd.DirichletBC(W.sub(0), lid, 4), fd.DirichletBC(W.sub(0), 0, (1, 2, 3))]
    plain = ControlProblem(F, (w**2 + 1e-4 * u**2) / 2 * dx, y, u, bcs, group_l1=1e-4)
    wanted = solved(plain).iterate.control
    for speeds, alpha in ([0.5, 1.5], 1), ([0.9, 1.0, 0.8], 0):
        scenarios = Scenarios({lid: [(a, 0) for a in speeds]}, alpha=alpha, ensemble=members())
        solved(replace(plain, scenarios=scenarios))
        assert fd.errornorm(wanted, u) <= 2e-4 * fd.norm(wanted)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("growth", [1.0, -12.0])
def test_uncertain_initial_states_with_a_total(growth):
    """With the second rate the plant is unstable, and no scenario can be simulated."""
    p, steps, firsts = level(), 6, np.array([1.0, 1.001, 0.998])
    before, tau = Function(p.V), 0.05
    p.k.assign(growth)
    problem = TransientControlProblem(
        p.F + (p.y - before) / tau * p.v * dx,
        p.J,
        p.y,
        p.u,
        previous=before,
        times=tau * np.arange(steps + 1),
        constraints=Constraint(p.y * dx, upper=0.33, when="total"),
        scenarios=Scenarios({before: firsts}, alpha=0, ensemble=members()),
    )
    result, decay = solved(problem), (1 + growth * tau) ** -np.arange(1.0, steps + 1)
    response = tau * np.tril(decay[abs(np.subtract.outer(*[np.arange(steps)] * 2))])

    def states(u):
        return firsts[:, None] * decay + response @ u

    def room(x):
        costs = tau * ((states(x[1:]) - 2) ** 2 + x[1:] ** 2 / 10).sum(axis=1) / 2
        return np.append(x[0] - costs, 0.33 - tau * states(x[1:]).sum(axis=1))

    limits, options = {"type": "ineq", "fun": room}, {"ftol": 1e-13, "maxiter": 500}
    right = minimize(lambda x: x[0], np.zeros(steps + 1), jac="3-point", constraints=limits, options=options)
    assert result.objective == pytest.approx(right.fun, rel=1e-6)
    found = [assemble(y * dx) for y in result.scenario_states[2]]
    assert found == pytest.approx([firsts[2], *states(right.x[1:])[2]], abs=1e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("alpha", [1, 0.3])
def test_a_conflict_names_its_scenario(alpha):
    problem = posed(level(), alpha, control_bounds=(0, 1), state_bounds=(0, None))
    with pytest.raises(ControlConvergenceError, match="state_bounds in scenario 2") as caught:
        solved(problem)
    assert caught.value.result.status == Status.INFEASIBLE


def test_bad_scenarios_are_refused():
    k = Constant(1, name="k")
    for message, arguments in {
        "needs a dict": ({},),
        "key of scenarios must be": ({"k": [1, 2]},),
        "'k' .key 1 of 2. in scenarios has 2 values, but .*key 2 of 2.* has 3": (
            {k: [1, 2], Constant(0): [1, 2, 3]},
        ),
        "a value for each scenario": ({k: 2.0},),
        "give the count": ({k: float},),
        "there must be a scenario": ({k: []},),
        "has 2 values, but there are 1 probabilities": ({k: [1, 2]}, [1]),
        r"probabilities\[1\] is -0.5": ({k: [1, 2]}, [1.5, -0.5]),
        "sum to one, not to 0.9": ({k: [1, 2]}, [0.5, 0.4]),
        "finite numbers": ({k: [1, 2]}, [np.nan, 1]),
        "alpha must be": ({k: [1, 2]}, None, 95),
        "aversion must be": ({k: [1, 2]}, None, 0.5, -1),
        "count is 3, but": ({k: [1, 2]}, None, 1, 1, 3),
        "ensemble must be": ({k: [1, 2]}, None, 1, 1, None, fd.COMM_WORLD),
    }.items():
        with pytest.raises(ValueError, match=message):
            Scenarios(*arguments)


@pytest.mark.parallel([1, 2])
def test_a_fault_in_one_scenario_is_raised_on_all_members():
    p, bound = level(), Constant(0)
    for message, values, options in [
        ("its key does not stand in the problem", {Constant(0): [1, 2]}, {}),
        ("key 2 of 2. in scenarios changes nothing", {p.k: [1, 2], Constant(0): [1, 2]}, {}),
        ("cannot set the state", {p.y: [1, 2]}, {}),
        ("1,000,000,000,000 scenarios, with .* needs about", {p.k: float}, {"count": 10**12}),
        ("in scenario 1: .*finite.*'k' in scenarios", {p.k: [1, np.nan]}, {}),
        ("in scenario 1: .*must hold", {p.k: [1, "two"]}, {}),
    ]:
        with pytest.raises(ValueError, match=message):
            solved(posed(p, scenarios=Scenarios(values, ensemble=members(), **options)))
    with pytest.raises(ValueError, match="hold in every scenario"):
        scenarios = Scenarios({bound: [0, 2]}, ensemble=members())
        solved(posed(p, scenarios=scenarios, control_bounds=(bound, bound + 1)))
    p.J += abs(p.y - 1) / 5 * dx
    with pytest.raises(ValueError, match="only the mean can weigh"):
        solved(posed(p))


@pytest.mark.parallel(2)
def test_the_mesh_must_be_the_members_own():
    with pytest.raises(ValueError, match="comm=ensemble.comm"):
        posed(level(mesh=fd.UnitSquareMesh(2, 2)))
    with pytest.raises(ValueError, match="the same mesh"):
        solved(posed(level(mesh=fd.UnitSquareMesh(2, 2 + members().ensemble_rank, comm=members().comm))))


@pytest.mark.parallel(2)
def test_members_take_the_steps_that_one_takes():
    """Their coarse controls are the same functions, though the first member alone holds them."""
    alone, shared = (
        solved(uncertain(32, 4, 1, ensemble)) for ensemble in (fd.Ensemble(fd.COMM_SELF, 1), members())
    )
    assert alone.levels and [level.newton for level in shared.levels] == [
        level.newton for level in alone.levels
    ]
    assert shared.history[0].objective == pytest.approx(alone.history[0].objective, rel=1e-6)
