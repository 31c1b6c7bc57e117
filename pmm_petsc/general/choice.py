"""Which preconditioners to try on a general problem, from the shape and the density of its data."""

import numpy as np

from pmm_petsc.backend.bordered import column_counts, dense_count, row_counts
from pmm_petsc.backend.reductions import totals
from pmm_petsc.linear.diagonal import CholeskySchur
from pmm_petsc.linear.direct import DENSE_UNKNOWNS, Direct, is_small_and_full, normal_equations
from pmm_petsc.linear.solver import PreconditionerKind
from pmm_petsc.linear.wide import IterativeSchur
from pmm_petsc.problem.scaled import ScaledProblem

_WIDE, _FEWEST_ROWS = 20, 300  # with 20 unknowns a row, CG beats a factor from about this many rows
# Entries a row of G'G, and of GG', from which a factor is nearly full.
_FULL_BY_ROWS, _FULL_BY_COLUMNS = 200, 1000


def preconditioners(problem: ScaledProblem, name: str) -> list[PreconditionerKind]:
    """The one that `pmm_preconditioner` names, and then the direct one."""
    first: PreconditionerKind
    if name == "auto":
        first = _by_shape(problem) if problem.groups is None else Direct  # the others lack their rank ones
    elif name == "normal":
        first = normal_equations(problem)
    else:
        first = CholeskySchur if name == "diagonal" else Direct
    return list(dict.fromkeys([first, Direct]))


def _by_shape(problem: ScaledProblem) -> PreconditionerKind:
    unknowns, rows = problem.sizes
    if rows > unknowns and is_small_and_full(problem):
        return normal_equations(problem)
    large = min(rows, unknowns) > DENSE_UNKNOWNS or (unknowns > _WIDE * rows and rows > _FEWEST_ROWS)
    return IterativeSchur if large and _fills_either_way(problem) else Direct


def _fills_either_way(problem: ScaledProblem) -> bool:
    """Whether eliminating the rows and eliminating the unknowns both leave a nearly full matrix."""
    unknowns, rows = problem.sizes
    # A few dense rows or columns do no harm, since the ordering puts them last.
    by_rows, by_columns = totals(
        problem.comm,
        (np.minimum(row_counts(problem.G), dense_count(unknowns)) ** 2).sum(),
        (np.minimum(column_counts(problem.G), dense_count(rows)) ** 2).sum(),
    )
    return bool(by_rows > _FULL_BY_ROWS * unknowns and by_columns > _FULL_BY_COLUMNS * rows)
