"""Problems from data: portfolios, quantile regression, the group lasso and the linear SVM."""

from pmm_petsc.models.learning import group_lasso, linear_svm, quantile_regression
from pmm_petsc.models.portfolio import cvar_portfolio, masd_portfolio

__all__ = ["cvar_portfolio", "group_lasso", "linear_svm", "masd_portfolio", "quantile_regression"]
