"""The last check, the ways to recover from it, and the bound on the error."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from pmm_petsc import Absolute, Problem, Solver, Start, Status, solve, to_numpy
from pmm_petsc.general import strategy
from pmm_petsc.general.origin import Origin
from pmm_petsc.models import linear_svm


def known_solution(seed, size=12):
    """The data are whole numbers, so x is exact."""
    random = np.random.default_rng(seed)
    root, A = random.integers(-3, 4, (size, size)), random.integers(-3, 4, (size // 2, size))
    x, y = random.integers(0, 4, size), random.integers(-2, 3, len(A))
    Q, z = root.T @ root + np.eye(size), -random.integers(0, 3, size) * (x == 0)
    return dict(c=A.T @ y - Q @ x - z, Q=Q, A=A, b=A @ x, lower=0), x


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("parameters", [{"pmm_tol": 1e-2}, {}, {"pmm_max_it": 1}])
def test_the_bound_holds_and_is_tight(parameters, weighted):
    for seed in range(4 if MPI.COMM_WORLD.size == 1 else 1):
        data, x = known_solution(seed)
        weights = np.geomspace(1e-2, 1e2, x.size) if weighted else np.ones(x.size)
        result = solve(Problem(**data, weights=weights if weighted else None), solver_parameters=parameters)
        error = math.sqrt(weights @ (to_numpy(result.x) - x) ** 2 / (weights @ x**2))
        assert error <= result.error_bound <= 100 * error + 1e-11


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("Q", [None, np.diag([1.0, 1.0, 0.0]), np.ones((3, 3)), 3 * np.eye(3) - 1])
def test_no_bound_without_strong_convexity(Q):
    result = solve(Problem([1.0, 2.0, 3.0], Q=Q, lower=-1, upper=1))
    assert (result.status, result.error_bound) == (Status.OPTIMAL, math.inf)


@pytest.fixture
def misjudged(monkeypatch):
    """Makes the first units too large by a factor."""
    right = strategy.equilibrated_units

    def misjudge(factor):
        def wrong(*arguments):
            units = right(*arguments)
            return units._replace(
                x=factor * units.x, rows=factor * units.rows, objective=factor**2 * units.objective
            )

        monkeypatch.setattr(strategy, "equilibrated_units", wrong)

    return misjudge


@pytest.mark.parallel([1, 3])
def test_the_check_does_not_trust_the_units(misjudged):
    misjudged(1e14)
    data, x = known_solution(0)
    with Solver(Problem(**data)) as solver:
        assert solver.assess(Start(0 * x)).status == Status.ITERATING
        result = solver.solve()
    assert result.status == Status.OPTIMAL
    assert to_numpy(result.x) == pytest.approx(x, abs=1e-5)


@pytest.mark.parallel([1, 3])
def test_a_level_that_the_origin_misses(monkeypatch):
    y = np.repeat([0.0, 2.0, -1.0], 8) + np.random.default_rng(0).normal(size=24) / 4
    terms = [Absolute(np.diff(np.eye(y.size), axis=0))]
    x = to_numpy(solve(Problem(-y, Q=np.eye(y.size), terms=terms)).x)
    monkeypatch.setattr(strategy, "find_origin", lambda form, costs, _: Origin(0 * costs, costs))
    result = solve(Problem(-y - 1e7, Q=np.eye(y.size), terms=terms))
    assert result.status == Status.OPTIMAL
    assert to_numpy(result.x) - 1e7 == pytest.approx(x, abs=1e-2)


@pytest.mark.parallel([1, 3])
def test_a_check_that_never_passes_is_named(monkeypatch):
    monkeypatch.setattr(strategy, "user_residuals", lambda *_: (0.0, 1e-3, 0.0))
    result = solve(Problem(**known_solution(0)[0]))
    assert result.status == Status.NUMERICAL_ERROR
    assert "dual residual at 1.0e-03" in result.message


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("cost", "intercept"), [(0.0, 2.0), (100.0, -2.0)])
def test_bounds_on_an_intercept_hold(cost, intercept):
    """Without them the intercept would be 5, or with the cost, fall for ever."""
    t = np.arange(10.0)
    terms = [Absolute(np.column_stack([t, np.ones(10)]), -5 - t)]
    result = solve(Problem([0.0, cost], terms=terms, lower=[-np.inf, -2], upper=[np.inf, 2]))
    assert result.status == Status.OPTIMAL
    assert to_numpy(result.x)[1] == intercept


@pytest.mark.parallel([1, 3])
def test_a_ray_is_in_the_users_unknowns():
    t = 100 + np.arange(10.0)
    A = np.column_stack([t, np.ones(10)])
    result = solve(Problem([100.0, 1.0], A=A, b_upper=1.0))
    assert result.status == Status.UNBOUNDED
    assert np.all(A @ to_numpy(result.certificate) <= 1e-9)


@pytest.mark.parallel([1, 3])
def test_rare_features_are_left_out_of_the_solve(monkeypatch):
    random = np.random.default_rng(0)
    X = sparse.csr_array(random.random((60, 300)) < 1 / np.arange(1, 301), dtype=float)
    problem = linear_svm(X, X @ random.normal(size=300) > 0, l1=0.03, l2=0.01)
    sizes, solver = [], Solver(problem, solver_parameters={"pmm_tol": 1e-8})
    screened = solver.solve()
    sizes.append(solver._method.strategy.problem.sizes[0])
    monkeypatch.setattr("pmm_petsc.general.presolve._WORTH_A_COPY", 1.0)
    whole = solver.solve(screened)
    sizes.append(solver._method.strategy.problem.sizes[0])
    assert sizes[0] < sizes[1] / 2
    assert (whole.status, whole.counts.newton) == (Status.OPTIMAL, 0)
    solver.destroy()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("l1", [0.0, 5.0])
def test_a_bound_where_the_start_is_the_answer(l1):
    result = solve(Problem([1.0, -2.0], Q=np.diag([1.0, 3.0]), l1=l1))
    assert result.status == Status.OPTIMAL
    assert result.error_bound < 1e-12
