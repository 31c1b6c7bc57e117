"""Group norms in general and in control problems, against Clarabel's second-order cones."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from pmm_petsc import Problem, Solver, Status, models, solve, to_numpy
from pmm_petsc.backend.membership import Membership
from pmm_petsc.backend.parallel import Layout
from pmm_petsc.nonsmooth.groups import Groups, with_groups
from pmm_petsc.nonsmooth.piecewise import Piecewise

cp = pytest.importorskip("cvxpy")
COMM = MPI.COMM_WORLD


def minimum(cost, rows=()):
    problem = cp.Problem(cp.Minimize(cost), list(rows))
    problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status == "optimal"
    return problem.value


def norms(x, labels, weights):
    return sum(cp.norm(cp.multiply(weights[labels == g], x[labels == g])) for g in set(labels) - {-1})


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_projection_is_on_the_graph_and_keeps_its_sum(seed):
    random, n = np.random.default_rng(seed), 60
    labels, own = random.integers(0, 15, n), slice(*Layout.even(n, COMM)[1:])
    lower, upper = (
        random.choice([-np.inf, -0.3, 0, 0.1], n, p=[0.5, 0.25, 0.2, 0.05]),
        random.choice([np.inf, 0.4], n),
    )
    l1, d = random.choice([0, 0.3], n), 10 ** random.uniform(-1, 1, n)
    weight, (value, multiplier) = 10 ** random.uniform(-2, 2 + seed, n), 0.2 * random.normal(size=(2, n))
    size = own.stop - own.start
    groups = Groups(Membership(labels[own], size, COMM), np.arange(size), d[own])
    f = with_groups(Piecewise(lower, upper, np.zeros(n), -l1, l1)[own], groups)
    point = f.project(value[own], multiplier[own], weight[own])
    np.testing.assert_allclose(
        weight[own] * (point.value - value[own]), multiplier[own] - point.multiplier, atol=1e-8
    )

    s, m = (np.concatenate(COMM.allgather(part)) for part in point[:2])
    x = cp.Variable(n)  # m is a subgradient at s if s minimises f − m'x
    cost = l1 @ cp.abs(x) + norms(x, labels, d) - m @ x + cp.sum_squares(x - s)
    least = minimum(cost, [x >= np.maximum(lower, -99), x <= np.minimum(upper, 99)])
    x.value = s
    assert cost.value == pytest.approx(least, abs=1e-6)
    groups.membership.destroy()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("samples", "unit", "l1"), [(50, 1.0, 0.0), (50, 1e5, 0.05), (15, 1e-3, 0.0)])
def test_the_group_lasso(samples, unit, l1):
    random, labels = np.random.default_rng(samples), np.arange(24) % 6
    X = random.normal(size=(samples, 24)) + 3
    y = X @ (random.normal(size=24) * (labels < 2)) + 0.1 * random.normal(size=samples) + 293
    beta, b = cp.Variable(24), cp.Variable()
    cost = cp.sum_squares(y - X @ beta - b) / (2 * samples) + norms(beta, labels, np.full(24, 0.4))
    least = minimum(cost + l1 * cp.norm1(beta))

    names = np.array(list("abcdef"))[labels]
    result = solve(models.group_lasso(X, unit * y, names, 0.2 * unit, l1 * unit))
    found = to_numpy(result.x)[:24] / unit
    assert result.status == Status.OPTIMAL and result.objective == pytest.approx(least * unit**2, rel=1e-6)
    np.testing.assert_allclose(found, beta.value, atol=1e-4)
    assert np.array_equal(found == 0, abs(beta.value) < 1e-6) and (found == 0).sum() >= 4


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("seed", range(6))
def test_groups_beside_rows_and_bounds(seed):
    """Odd seeds have no curvature but the groups'."""
    random, n = np.random.default_rng(seed), 30
    labels, weights = random.integers(-1, 8, n), random.uniform(0.5, 2, n)
    root, A, c = random.normal(size=(40, n)) / 6, random.normal(size=(5, n)), random.normal(size=n)
    root *= 1 - seed % 2
    x, b = cp.Variable(n), random.normal(size=5)
    least = minimum(
        c @ x + cp.sum_squares(root @ x) / 2 + norms(x, labels, weights), [A @ x == b, x >= -1, x <= 2]
    )
    result = solve(Problem(c, Q=root.T @ root, A=A, b=b, lower=-1, upper=2, groups=labels, group_l1=weights))
    assert result.status == Status.OPTIMAL and result.objective == pytest.approx(least, rel=2e-6, abs=1e-6)
    if seed % 2 == 0:
        assert np.linalg.norm(to_numpy(result.x) - x.value) <= 1e-4 and result.error_bound < 1e-4


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cap", [np.inf, 0.3])
@pytest.mark.parametrize("l2", [1e-3, 1e-6])
def test_groups_of_controls_on_a_rod(cap, l2):
    n, h = 48, 1 / 49
    K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / h
    target, labels = np.sin(2 * np.pi * h * np.arange(1, n + 1)), np.arange(n) // 4
    y, u = cp.Variable(n), cp.Variable(n)
    cost = h * (cp.sum_squares(y - target) + l2 * cp.sum_squares(u)) / 2 + norms(
        u, labels, np.full(n, 0.012 * h)
    )
    least = minimum(cost / h, [K @ y == h * u, y <= min(cap, 9), cp.abs(u) <= 40]) * h

    def both(state, control):
        return np.concatenate([np.broadcast_to(state, n), np.broadcast_to(control, n)])

    given = dict(lower=both(-np.inf, -40), upper=both(cap, 40), groups=both(-1, labels), weights=h, b=0)
    given |= dict(Q=sparse.diags_array(both(h, l2 * h)), A=sparse.hstack([K, -h * sparse.eye_array(n)]))
    problem = Problem(
        both(-h * target, 0), constant=h * target @ target / 2, states=both(True, False), group_l1=1, **given
    )
    with Solver(problem) as solver:
        assert not to_numpy(solver.solve().x)[n:].any()
        problem.update(group_l1=0.012 * h)
        result = solver.solve()
    found = to_numpy(result.x)[n:]
    assert result.status == Status.OPTIMAL and result.objective == pytest.approx(least, rel=1e-6)
    assert np.linalg.norm(found - u.value) <= 2e-3 * np.linalg.norm(found) and result.error_bound <= 1e-4
    assert np.array_equal(found == 0, abs(u.value) < 1e-3) and not found.all()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (dict(groups=[0, 0, 1]), "must be given together"),
        (dict(groups=[0, 0.5, 1], group_l1=1), "groups must be whole numbers from -1 to 2, but entry 1"),
        (dict(groups=[0, 0, 3], group_l1=1), "whole numbers"),
        (dict(groups=0, group_l1=[1, -1, 1]), "group_l1 must be non-negative"),
    ],
)
def test_bad_groups(given, complaint):
    with pytest.raises(ValueError, match=complaint):
        Problem(np.ones(3), **given)
