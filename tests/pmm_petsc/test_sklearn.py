"""The estimators against scikit-learn's checks and its own solvers."""

import numpy as np
import pytest
from mpi4py import MPI

pytest.importorskip("sklearn")

from sklearn import datasets, linear_model, svm  # noqa: E402
from sklearn.base import clone  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.estimator_checks import check_estimator  # noqa: E402

from pmm_petsc.sklearn import LinearSVC, QuantileRegressor  # noqa: E402


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", [QuantileRegressor, LinearSVC])
def test_check_estimator(estimator):
    check_estimator(estimator(), on_skip=None)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("together", [False, True])
def test_the_lasso_agrees_with_scikit_learn(together):
    comm = MPI.COMM_WORLD.Dup() if together else None
    seed = 0 if together else MPI.COMM_WORLD.rank
    X, y = datasets.make_regression(51, 6, n_informative=2, noise=5, random_state=seed)
    ours = clone(QuantileRegressor(quantile=0.8, l1=0.1, l2=0, tol=1e-9, comm=comm)).fit(X, y)
    theirs = linear_model.QuantileRegressor(quantile=0.8, alpha=0.1).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-4)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)


def test_the_svm_agrees_with_libsvm():
    X, y = datasets.make_classification(60, 5, random_state=0)
    y = np.array(["no", "yes"])[y]
    ours = LinearSVC(l1=0, l2=0.1, tol=1e-9).fit(X, y)
    theirs = svm.SVC(kernel="linear", C=1 / (0.1 * len(y)), tol=1e-9).fit(X, y)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-4)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


def test_a_limit_warns():
    X, y = datasets.make_regression(30, 3, noise=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="MAX_ITERATIONS"):
        fitted = QuantileRegressor(tol=1e-12, solver_parameters={"pmm_max_it": 1}).fit(X, y)
    assert fitted.n_iter_ == 1
