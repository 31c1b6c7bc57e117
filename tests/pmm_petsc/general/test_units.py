"""Units, inactive bounds, shifts and levels change neither the status, nor the answer, nor the work."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from pmm_petsc import Absolute, Problem, Status, solve, to_numpy
from pmm_petsc.models import linear_svm, quantile_regression

SEEDS = range(6 if MPI.COMM_WORLD.size == 1 else 1)
TIMESTAMP = 1.7e9


def answer(problem):
    result = solve(problem)
    problem.destroy()
    assert result.status == Status.OPTIMAL
    return to_numpy(result.x), result.counts.newton


def same_work(steps, plain):
    return abs(steps - plain) <= max(2, plain / 5)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("hessian", ["absent", "deficient", "full"])
def test_units_of_objective_rows_and_unknowns(random_case, hessian):
    for seed in SEEDS:
        case, random = random_case(seed, hessian=hessian), np.random.default_rng(seed)
        columns, rows = 10 ** random.uniform(-8, 8, case.c.size), 10 ** random.uniform(-12, 12, len(case.A))
        x, plain = answer(case.problem())
        scaled, steps = answer(case.rescaled(1e12 if seed % 2 else 1e-12, rows, columns).problem())
        assert case.objective(columns * scaled) == pytest.approx(case.objective(x), rel=1e-5, abs=1e-5)
        assert hessian != "full" or columns * scaled == pytest.approx(x, abs=1e-5)
        assert same_work(steps, plain)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("b", "huge"), [(2.0, 1e13), (2e-3, 1e10), (2e-9, 1e18)])
def test_a_large_number_for_no_limit(b, huge):
    x, _ = answer(Problem([0.0, 0.0], Q=np.eye(2), A=[[1.0, 1.0]], b=b, lower=-huge, upper=huge))
    assert x == pytest.approx([b / 2, b / 2], rel=1e-6, abs=0)
    x, _ = answer(Problem([-1.0, -2.0], A=[[1.0, 1.0]], b_upper=b, lower=0, upper=huge))
    assert x / b == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("huge", [1e7, 1e18])
def test_inactive_bounds(random_case, huge):
    for seed in SEEDS:
        case = random_case(seed, hessian="full")
        bounds = {
            name: getattr(case, name).clip(-huge, huge) for name in ("lower", "upper", "b_lower", "b_upper")
        }
        (x, plain), (bounded, steps) = answer(case.problem()), answer(replace(case, **bounds).problem())
        assert bounded == pytest.approx(x, abs=1e-6)
        assert same_work(steps, plain)


@pytest.mark.parallel([1, 3])
def test_round_off_in_b_does_not_set_the_size():
    x, _ = answer(Problem([-1.0, -1.0], A=[[1.0, -2.0]], b=1e-17, lower=0, upper=1e4))
    assert x == pytest.approx([1e4, 5e3])


def samples(seed, features=3):
    random = np.random.default_rng(seed)
    X = np.round(random.normal(size=(120, features)) * 2**16) / 2**16  # so that a shift is exact
    return X, np.round((X.sum(axis=1) + random.normal(size=len(X))) * 2**16) / 2**16


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("features", [1, 3])
@pytest.mark.parametrize("penalty", [0.0, 0.01])
def test_shifted_features_and_targets(features, penalty):
    X, y = samples(features, features)
    shift = TIMESTAMP * np.eye(features)[0]
    for model, labels, level in (quantile_regression, y, 1e9), (linear_svm, y > 0, 0):
        x, plain = answer(model(X, labels, l1=penalty, l2=penalty))
        shifted, steps = answer(model(X + shift, labels + level, l1=penalty, l2=penalty))
        assert shifted[:-1] == pytest.approx(x[:-1], abs=1e-5)
        assert shifted[-1] + shift @ shifted[:-1] - level == pytest.approx(x[-1], abs=1e-4)
        assert same_work(steps, plain)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("huge", [np.inf, 1e15])
def test_a_weighted_fit_with_the_intercept_first(huge):
    X, y = samples(0)
    weights = 2.0 ** np.random.default_rng(0).integers(-3, 3, len(y))

    def fit(shift, level, huge):
        C = weights[:, None] * np.column_stack([np.ones(len(y)), X + shift])
        return answer(
            Problem(np.zeros(4), terms=[Absolute(C, -weights * (y + level))], lower=-huge, upper=huge)
        )

    (x, plain), (shifted, steps) = fit(0, 0, np.inf), fit(TIMESTAMP, 1e9, huge)
    assert shifted[1:] == pytest.approx(x[1:], abs=1e-5)
    assert same_work(steps, plain)


def signal():
    random = np.random.default_rng(0)
    return np.round((np.repeat(random.normal(size=5), 12) + 0.2 * random.normal(size=60)) * 2**16) / 2**16


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("fit", ["quadratic", "absolute", "smooth"])
def test_level_of_a_filter(fit, order):
    identity = np.eye(signal().size)
    D = np.diff(identity, order, axis=0)

    def filtered(y):
        if fit == "absolute":
            return answer(Problem(0 * y, terms=[Absolute(identity, -y), Absolute(1.375 * D)]))
        return answer(
            Problem(-y, Q=identity + (fit == "smooth") * D.T @ D, terms=[Absolute(0.5 * D)], lower=-10)
        )

    (x, plain), (raised, steps) = filtered(signal()), filtered(signal() + 1e8)
    assert raised - 1e8 == pytest.approx(x, abs=1e-5)
    assert same_work(steps, plain)


@pytest.mark.parametrize("model", ["quadratic filter", "absolute filter", "least squares", "median"])
def test_levels_in_cvxpy(model):
    cp = pytest.importorskip("cvxpy")
    from pmm_petsc.cvxpy import PMM

    def fitted(level):
        loss = cp.sum_squares if model in ("quadratic filter", "least squares") else cp.norm1
        if "filter" in model:
            x = fit = cp.Variable(signal().size)
            objective = loss(x - (signal() + level)) + 1.375 * cp.norm1(cp.diff(x))
        else:
            (X, y), x = samples(0), cp.Variable(3)
            fit = (X + level * np.eye(3)[0]) @ x + cp.Variable()
            objective = loss(fit - (y + level)) + cp.norm1(x)
        problem = cp.Problem(cp.Minimize(objective))
        problem.solve(solver=PMM())
        assert problem.status == cp.OPTIMAL
        return fit.value - level, problem.solver_stats.extra_stats.counts.newton

    (x, plain), (raised, steps) = fitted(0), fitted(1e8)
    assert raised == pytest.approx(x, abs=1e-5)
    assert same_work(steps, plain)


def test_unix_times_in_scikit_learn():
    estimators = pytest.importorskip("pmm_petsc.sklearn")
    random = np.random.default_rng(1)
    seconds = random.uniform(0, 3e7, (400, 1))
    y = seconds[:, 0] / 6e6 + random.normal(size=400)
    fits = [
        estimators.QuantileRegressor(quantile=0.8).fit(X, y).predict(X)
        for X in (seconds, seconds + TIMESTAMP)
    ]
    assert fits[1] == pytest.approx(fits[0], abs=1e-6)
    assert abs(np.sum(y > fits[1] + 1e-4) - 80) <= 2


@pytest.mark.parallel([1, 3])
def test_tails_of_a_kernel_do_not_set_units():
    t = np.arange(40.0)
    blur = np.exp(-((t[:, None] - t) ** 2) / 4)
    spikes = np.eye(40)[[8, 25]].sum(axis=0)
    x, _ = answer(Problem(np.full(40, 0.01), terms=[Absolute(blur, -blur @ spikes)], lower=0))
    assert x == pytest.approx(spikes, abs=1e-5)
