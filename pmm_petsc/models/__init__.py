"""Problems from data: portfolios, quantile regression and the linear support vector machine."""

from pmm_petsc.models.learning import linear_svm, quantile_regression
from pmm_petsc.models.portfolio import cvar_portfolio, masd_portfolio

__all__ = ["cvar_portfolio", "linear_svm", "masd_portfolio", "quantile_regression"]
