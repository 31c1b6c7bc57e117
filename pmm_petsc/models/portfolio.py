"""Portfolios of least risk, without short positions."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.parallel import Layout
from pmm_petsc.models.samples import Samples, check_number
from pmm_petsc.problem import checks, inputs
from pmm_petsc.problem.inputs import Argument
from pmm_petsc.problem.problem import Problem
from pmm_petsc.problem.terms import Matrix


def cvar_portfolio(
    returns: Matrix,
    alpha: float = 0.05,
    min_return: float | None = None,
    max_weight: ArrayLike = 1.0,
    *,
    comm: MPI.Intracomm | PETSc.Comm | None = None,
) -> Problem:
    """Minimise the conditional value at risk: the mean loss in the worst share `alpha` of the periods.

        minimise    t + mean of max(-returns w - t, 0) / alpha
        subject to  sum w = 1,  mean of (returns w) >= min_return,  0 <= w <= max_weight

    The unknowns are the weights w, then the value at risk t. `returns` has one period a row and one asset
    a column: an array or SciPy matrix, the same on every rank, or a distributed Mat. `max_weight` is a
    number, or one for each asset.
    """
    samples = Samples.distribute("returns", returns, comm)
    check_number("alpha", alpha, "(0, 1]", samples.comm)
    constraints = _constraints(samples, min_return, max_weight, free_unknowns=1)
    C = samples.hinge_matrix(-1 / (alpha * samples.count), intercept=True)
    return _problem(np.append(np.zeros(samples.width), 1.0), C, constraints)


def masd_portfolio(
    returns: Matrix,
    min_return: float | None = None,
    max_weight: ArrayLike = 1.0,
    *,
    comm: MPI.Intracomm | PETSc.Comm | None = None,
) -> Problem:
    """Minimise the mean absolute semideviation: the mean shortfall of the return below its own mean.

        minimise  mean of max(mean of (returns w) - returns w, 0)

    The unknowns are the weights w. The arguments and constraints are those of `cvar_portfolio`.
    """
    samples = Samples.distribute("returns", returns, comm)
    constraints = _constraints(samples, min_return, max_weight, free_unknowns=0)
    values = samples.values.toarray() if isinstance(samples.values, sparse.csr_array) else samples.values
    deviations = replace(samples, values=values - samples.column_means())
    C = deviations.hinge_matrix(-1 / samples.count, intercept=False)
    return _problem(np.zeros(samples.width), C, constraints)


def _constraints(
    samples: Samples, min_return: float | None, max_weight: ArrayLike, free_unknowns: int
) -> dict[str, Any]:
    """The arguments of `Problem` that constrain the weights, which `free_unknowns` others follow."""
    rows, b_lower, b_upper = [np.ones(samples.width)], [1.0], [1.0]
    if min_return is not None:
        check_number("min_return", min_return, "(-inf, inf)", samples.comm)
        rows.append(samples.column_means())
        b_lower.append(min_return)
        b_upper.append(np.inf)
    after = (0, free_unknowns)
    return {
        "A": np.pad(rows, ((0, 0), after)),
        "b_lower": b_lower,
        "b_upper": b_upper,
        "lower": np.pad(np.zeros(samples.width), after, constant_values=-np.inf),
        "upper": np.pad(_weight_limits(samples, max_weight), after, constant_values=np.inf),
        "comm": samples.comm,
    }


def _weight_limits(samples: Samples, max_weight: ArrayLike) -> np.ndarray:
    assets = samples.width
    limits = inputs.convert([Argument("max_weight", max_weight, ("assets",))], samples.comm)[0].value
    if not isinstance(limits, np.ndarray) or limits.shape not in ((), (assets,)):
        raise ValueError(f"max_weight must be a number, or one for each of the {assets} assets")
    checks.check_entries("max_weight", limits, limits >= 0, "non-negative", Layout(assets, 0, assets))
    return np.full(assets, limits, dtype=float)


def _problem(c: np.ndarray, C: PETSc.Mat, constraints: dict[str, Any]) -> Problem:
    try:
        return Problem(c, C=C, d=0.0, **constraints)
    finally:
        C.destroy()
