"""scikit-learn estimators for elastic-net quantile regression and the elastic-net linear SVM."""

import copy
import warnings
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from pmm_petsc.backend.parallel import to_numpy
from pmm_petsc.models import linear_svm, quantile_regression
from pmm_petsc.problem.problem import Problem
from pmm_petsc.result import Status
from pmm_petsc.solver import solve

__all__ = ["LinearSVC", "QuantileRegressor"]


class _LinearModel(BaseEstimator):
    tol: float
    max_iter: int
    solver_parameters: dict[str, Any] | None
    comm: MPI.Intracomm | None
    coef_: np.ndarray
    intercept_: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """Copy the parameters, but share the communicator, which cannot be copied."""
        without = copy.copy(self).set_params(comm=None)
        return BaseEstimator.__sklearn_clone__(without).set_params(comm=self.comm)

    def _communicator(self) -> MPI.Intracomm:
        return MPI.COMM_SELF if self.comm is None else self.comm

    def _solve(self, problem: Problem) -> tuple[np.ndarray, int]:
        """Return the unknowns and the number of PMM iterations, and free the problem."""
        parameters = {"pmm_tol": self.tol, "pmm_max_it": self.max_iter} | (self.solver_parameters or {})
        try:
            result = solve(problem, solver_parameters=parameters)
            x = to_numpy(result.x)
            result.destroy()
        finally:
            problem.destroy()
        if result.status != Status.OPTIMAL:
            message = f"the solve ended with {result.status.name} and residual {max(result.residuals):.1e}"
            warnings.warn(
                message + (result.message and f": {result.message}"), ConvergenceWarning, stacklevel=3
            )
        return x, result.counts.pmm

    def _linear_function(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T + self.intercept_


class QuantileRegressor(RegressorMixin, _LinearModel):
    """Minimise the mean quantile loss + l1 |coef|_1 + l2/2 |coef|^2, with a free intercept.

    Parameters
    ----------
    quantile
        The quantile to predict, between 0 and 1.
    l1, l2
        The weights of the penalties.
    tol, max_iter
        The options `pmm_tol` and `pmm_max_it`.
    solver_parameters
        Further options, which have priority.
    comm
        Ranks that fit together, each given the same data. By default a process fits on its own.

    Attributes
    ----------
    coef_ : array of shape (n_features,)
    intercept_ : float
    n_iter_ : int
        The number of PMM iterations.
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        l1: float = 5e-3,
        l2: float = 5e-3,
        tol: float = 1e-6,
        max_iter: int = 500,
        solver_parameters: dict[str, Any] | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self.quantile = quantile
        self.l1 = l1
        self.l2 = l2
        self.tol = tol
        self.max_iter = max_iter
        self.solver_parameters = solver_parameters
        self.comm = comm

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", y_numeric=True)
        problem = quantile_regression(X, y, self.quantile, self.l1, self.l2, comm=self._communicator())
        x, self.n_iter_ = self._solve(problem)
        self.coef_, self.intercept_ = x[:-1], float(x[-1])
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        return self._linear_function(X)


class LinearSVC(ClassifierMixin, _LinearModel):
    """Minimise the mean hinge loss + l1 |coef|_1 + l2/2 |coef|^2, with a free intercept.

    More than two classes are fitted each against the rest. The parameters are those of `QuantileRegressor`.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
    coef_ : array of shape (1, n_features) for two classes, else (n_classes, n_features)
    intercept_ : array with an entry for each row of `coef_`
    n_iter_ : int
        The most PMM iterations that a class took.
    """

    def __init__(
        self,
        *,
        l1: float = 2e-3,
        l2: float = 2e-3,
        tol: float = 1e-6,
        max_iter: int = 500,
        solver_parameters: dict[str, Any] | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self.l1 = l1
        self.l2 = l2
        self.tol = tol
        self.max_iter = max_iter
        self.solver_parameters = solver_parameters
        self.comm = comm

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr")
        check_classification_targets(y)
        classes = np.unique(y)
        if len(classes) < 2:
            raise ValueError(f"y must hold at least two classes, but has one class: {classes[0]}")
        fits = [
            self._solve(linear_svm(X, y == positive, self.l1, self.l2, comm=self._communicator()))
            for positive in (classes[1:] if len(classes) == 2 else classes)
        ]
        x = np.array([x for x, _ in fits])
        self.classes_, self.coef_, self.intercept_ = classes, x[:, :-1], x[:, -1]
        self.n_iter_ = max(iterations for _, iterations in fits)
        return self

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """A score for each class; for two classes, one score, which is positive for `classes_[1]`."""
        scores = self._linear_function(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: ArrayLike) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]
