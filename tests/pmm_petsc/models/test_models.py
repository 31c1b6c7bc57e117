"""The four models against Clarabel, stated independently in CVXPY, and against published optima."""

import csv

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc import Status, solve, to_numpy
from pmm_petsc.backend.parallel import mat_from_csr, vec_from
from pmm_petsc.models import cvar_portfolio, linear_svm, masd_portfolio, quantile_regression
from pmm_petsc.readers import read_dataset

cp = pytest.importorskip("cvxpy")
COMM = MPI.COMM_WORLD


def optimum(problem):
    result = solve(problem, solver_parameters={"pmm_tol": 1e-8})
    x = to_numpy(result.x)
    result.destroy()
    problem.destroy()
    assert result.status == Status.OPTIMAL
    return result.objective, x


def clarabel(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), constraints).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
    )


def samples(seed, rows=40, columns=6):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.7)
    return X, 1 + X[:, 0] - 2 * X[:, 1] + 0.5 * rng.normal(size=rows)


def own_rows(count):
    """An uneven split, in which the first of three ranks has no rows."""
    ends = {1: [0, count], 2: [0, 3, count], 3: [0, 0, 7, count]}[COMM.size]
    return slice(*ends[COMM.rank : COMM.rank + 2])


def as_mat(X):
    columns = X.shape[1] if COMM.rank == 0 else 0
    return mat_from_csr(sparse.csr_array(X[own_rows(len(X))]), columns, COMM)


FORMS = {
    "dense": (np.asfortranarray, list),
    "sparse": (sparse.coo_matrix, lambda y: y[:, None]),
    "petsc": (as_mat, lambda y: vec_from(y[own_rows(len(y))], COMM)),
}


def elastic_net(beta, l1, l2):
    return l1 * cp.norm1(beta) + l2 / 2 * cp.sum_squares(beta)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "form, quantile, l1, l2", [("dense", 0.9, 0.05, 0.02), ("sparse", 0.2, 0, 0.1), ("petsc", 0.5, 0.1, 0)]
)
def test_quantile_regression(form, quantile, l1, l2):
    X, y = samples(1, rows=41)
    matrix, vector = FORMS[form]
    objective, x = optimum(quantile_regression(matrix(X), vector(y), quantile, l1, l2))

    beta, intercept = cp.Variable(6), cp.Variable()
    residual = y - X @ beta - intercept
    loss = cp.mean(cp.maximum(quantile * residual, (quantile - 1) * residual))
    assert objective == pytest.approx(clarabel(loss + elastic_net(beta, l1, l2)), rel=1e-6)
    np.testing.assert_allclose(x, [*beta.value, intercept.value], atol=1e-4)
    np.testing.assert_array_equal(x[:-1] == 0, abs(beta.value) < 1e-7)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("form, labels", [("dense", (-1, 1)), ("sparse", (1, 2)), ("petsc", (-5, 0))])
def test_linear_svm(form, labels):
    X, score = samples(2)
    X, score = X[np.argsort(score)], np.sort(score)  # so that a rank may hold only one class
    matrix, vector = FORMS[form]
    y = np.where(score > 0.5, labels[1], labels[0])
    objective, x = optimum(linear_svm(matrix(X), vector(y), l1=0.05, l2=0.02))

    beta, intercept = cp.Variable(6), cp.Variable()
    loss = cp.mean(cp.pos(1 - cp.multiply(np.sign(score - 0.5), X @ beta + intercept)))
    assert objective == pytest.approx(clarabel(loss + elastic_net(beta, 0.05, 0.02)), rel=1e-6)
    np.testing.assert_allclose(x, [*beta.value, intercept.value], atol=1e-4)
    np.testing.assert_array_equal(x[:-1] == 0, abs(beta.value) < 1e-7)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("risk", ["cvar", "masd"])
@pytest.mark.parametrize(
    "form, min_return, max_weight",
    [("dense", 0.012, 1), ("sparse", None, 0.2), ("petsc", 0.008, [0, 0.1, 1, 1, 1, 0.3])],
)
def test_portfolios(risk, form, min_return, max_weight):
    returns = samples(3)[0] * np.linspace(0.01, 0.06, 6) + np.linspace(0, 0.02, 6)
    limits = {"min_return": min_return, "max_weight": max_weight}
    weights = cp.Variable(6, nonneg=True)
    gains = returns @ weights
    if risk == "cvar":
        objective, x = optimum(cvar_portfolio(FORMS[form][0](returns), alpha=0.1, **limits))
        expected = cp.sum_largest(-gains, 4) / 4
        losses = np.sort(-returns @ x[:6])
        assert losses[-5] - 1e-7 <= x[6] <= losses[-4] + 1e-7
    else:
        objective, x = optimum(masd_portfolio(FORMS[form][0](returns), **limits))
        expected = cp.mean(cp.abs(gains - cp.mean(gains))) / 2
    constraints = [cp.sum(weights) == 1, weights <= np.array(max_weight)]
    constraints += [] if min_return is None else [cp.mean(gains) >= min_return]
    assert objective == pytest.approx(clarabel(expected, constraints), rel=1e-6)
    assert len(x) == (7 if risk == "cvar" else 6)
    np.testing.assert_allclose(x[:6], weights.value, atol=1e-5)


@pytest.mark.parametrize("limits", [{"min_return": 10.0}, {"max_weight": 0.1}])
def test_a_portfolio_out_of_reach_is_infeasible(limits):
    assert solve(cvar_portfolio(samples(4)[0], **limits)).status == Status.INFEASIBLE


@pytest.mark.parallel(3)
def test_more_ranks_than_rows_or_unknowns():
    objective, x = optimum(linear_svm([[0], [2]], [False, True], l2=0.01))
    assert [objective, *x] == pytest.approx([0.005, 1, -1], abs=1e-6)


@pytest.mark.parallel(2)
def test_each_rank_may_have_its_own_model():
    y = np.array([1, 2, 7]) + COMM.rank
    _, x = optimum(quantile_regression(np.zeros((3, 1)), y, l1=1, comm=MPI.COMM_SELF))
    assert x == pytest.approx([0, 2 + COMM.rank], abs=1e-6)


def test_the_data_stay_whole():
    """Unsorted, duplicate and zero entries, of a type in which their sum would overflow."""
    arrays = np.uint8([200, 0, 100, 3, 1]), np.array([1, 0, 1, 1, 0]), np.array([0, 3, 4, 5])
    X = sparse.csr_array(tuple(array.copy() for array in arrays), shape=(3, 2))
    y = np.array([1.0, 2.0, 4.0])
    expected = optimum(quantile_regression([[0, 300], [0, 3], [1, 0]], y, l2=1))[0]
    for matrix in X, sparse.csr_array((arrays[0].astype(float), X.indices, X.indptr)):
        assert optimum(quantile_regression(matrix, y, l2=1))[0] == pytest.approx(expected)
        masd_portfolio(matrix, min_return=0).destroy()
        for kept, original in zip((matrix.data, matrix.indices, matrix.indptr), arrays, strict=True):
            np.testing.assert_array_equal(kept, original)
    assert y.tolist() == [1, 2, 4]


X, Y = samples(5, rows=12, columns=3)
HOLED = np.where(np.arange(36).reshape(12, 3) == 34, np.nan, X)
BAD_INPUT = {
    "X must be finite, but row 11, column 1 is nan": lambda: linear_svm(HOLED, Y > 0),
    "returns must be finite, but row 11, column 1": lambda: masd_portfolio(as_mat(HOLED)),
    "y must be finite, but entry 11": lambda: quantile_regression(X, HOLED[:, 1]),
    "each of the 12 rows of X, but has 11": lambda: quantile_regression(X, Y[1:]),
    "each of the 12 rows of X, but has 0": lambda: quantile_regression(X, None),
    "X must be a matrix": lambda: quantile_regression(Y, Y),
    "X must have at least one row": lambda: quantile_regression(X[:0], Y[:0]),
    "returns must have at least one row": lambda: cvar_portfolio(None),
    "two classes, but every label is 1": lambda: linear_svm(X, np.ones(12)),
    "two classes, but has 0, 1 and 2": lambda: linear_svm(X, [0, 2] * 5 + [0, 1]),
    "y must hold real numbers, not text": lambda: linear_svm(X, ["a", "b"] * 6),
    r"quantile must be a number in \(0, 1\), not 1": lambda: quantile_regression(X, Y, 1),
    "l1 must be a number": lambda: quantile_regression(X, Y, l1=-1),
    "l2 must be a number": lambda: linear_svm(X, Y > 0, l2=np.nan),
    "alpha must be a number": lambda: cvar_portfolio(X, alpha=95),
    "min_return must be a number": lambda: masd_portfolio(X, min_return="0.1"),
    "max_weight must be non-negative": lambda: cvar_portfolio(X, max_weight=-1),
    "one for each of the 3 assets": lambda: masd_portfolio(X, max_weight=[1, 1]),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cause", BAD_INPUT)
def test_bad_input_names_its_cause_on_every_rank(cause):
    with pytest.raises(ValueError, match=cause):
        BAD_INPUT[cause]()


@pytest.mark.parallel(2)
def test_a_dense_mat_with_labels_in_an_array():
    mat = as_mat(X).convert(PETSc.Mat.Type.DENSE)
    expected = optimum(quantile_regression(X, Y, l2=0.1))[0]
    assert optimum(quantile_regression(mat, Y, l2=0.1))[0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "model, file, parameters",
    [
        ("cvar", "portfolio/DowJones.mat", "alpha=0.05"),
        ("masd", "portfolio/DowJones.mat", ""),
        ("quantile", "libsvm/regression/space_ga_scale", "alpha=0.9 lambda=0.01 tau=0.5"),
        ("svm", "libsvm/binary/heart_scale", "lambda=0.01 tau1=0.8 tau2=0.2"),
    ],
)
def test_published_optima(data_dir, model, file, parameters):
    pytest.importorskip("sklearn")
    with open(data_dir / "applications.csv") as table:
        optima = {tuple(row[:3]): row[3] for row in csv.reader(table)}
    data = read_dataset(data_dir / file)
    problem = {
        "cvar": lambda: cvar_portfolio(data.X, alpha=0.05, min_return=data.y.mean()),
        "masd": lambda: masd_portfolio(data.X, min_return=data.y.mean()),
        "quantile": lambda: quantile_regression(data.X, data.y, quantile=0.9, l1=5e-3, l2=5e-3),
        "svm": lambda: linear_svm(data.X, data.y, l1=8e-3, l2=2e-3),
    }[model]()
    expected = float(optima[model, (data_dir / file).stem, parameters])
    assert optimum(problem)[0] == pytest.approx(expected, rel=1e-6)
