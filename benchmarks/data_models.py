"""The four data applications, stated without `pmm_petsc.models`, for the peers and for checking x.

Each function takes the arguments of its namesake there, and orders the unknowns in the same way.
"""

import numpy as np
import scipy.sparse as sp

from benchmarks.programs import HingeProgram, QuadraticProgram


def cvar_portfolio(returns: np.ndarray, alpha: float, min_return: float) -> HingeProgram:
    weeks, assets = returns.shape
    smooth = portfolio_constraints(returns, min_return, extra=1)
    smooth.c[-1] = 1
    excess_loss = -with_ones(returns)
    return HingeProgram(smooth, excess_loss, np.zeros(weeks), 1 / (alpha * weeks), np.zeros(assets + 1))


def masd_portfolio(returns: np.ndarray, min_return: float) -> HingeProgram:
    weeks, assets = returns.shape
    smooth = portfolio_constraints(returns, min_return, extra=0)
    shortfall = sp.csr_array(returns.mean(axis=0) - returns)
    return HingeProgram(smooth, shortfall, np.zeros(weeks), 1 / weeks, np.zeros(assets))


def quantile_regression(
    X: sp.csr_array, y: np.ndarray, quantile: float, l1: float, l2: float
) -> HingeProgram:
    # The loss of a residual r is (r)₊ − (1 − quantile) r.
    program = elastic_net(-with_ones(X), y, l1, l2)
    program.smooth.c = (quantile - 1) * program.C.mean(axis=0)
    program.smooth.constant = (quantile - 1) * y.mean()
    return program


def linear_svm(X: sp.csr_array, y: np.ndarray, l1: float, l2: float) -> HingeProgram:
    signs = np.where(y == y.max(), 1.0, -1.0)
    return elastic_net(sp.diags_array(-signs) @ with_ones(X), np.ones(y.size), l1, l2)


def portfolio_constraints(returns: np.ndarray, min_return: float, extra: int) -> QuadraticProgram:
    """Weights in [0, 1] that sum to one and earn the return, followed by `extra` free unknowns."""
    assets = returns.shape[1]
    return QuadraticProgram(
        c=np.zeros(assets + extra),
        Q=sp.csr_array((assets + extra, assets + extra)),
        A=sp.csr_array(np.pad([np.ones(assets), returns.mean(axis=0)], ((0, 0), (0, extra)))),
        b_lower=np.array([1, min_return]),
        b_upper=np.array([1, np.inf]),
        lower=np.append(np.zeros(assets), np.full(extra, -np.inf)),
        upper=np.append(np.ones(assets), np.full(extra, np.inf)),
    )


def elastic_net(C: sp.csr_array, d: np.ndarray, l1: float, l2: float) -> HingeProgram:
    """The mean of (Cx + d)₊, with penalties on every unknown but the last."""
    size = C.shape[1]
    penalised, free, no_rows = np.append(np.ones(size - 1), 0), np.full(size, np.inf), np.empty(0)
    Q = sp.diags_array(l2 * penalised, format="csr")
    smooth = QuadraticProgram(np.zeros(size), Q, sp.csr_array((0, size)), no_rows, no_rows, -free, free)
    return HingeProgram(smooth, C, d, 1 / d.size, l1 * penalised)


def with_ones(X: np.ndarray | sp.csr_array) -> sp.csr_array:
    return sp.hstack([sp.csr_array(X), np.ones((X.shape[0], 1))], format="csr")
