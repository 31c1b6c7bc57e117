"""Which preconditioners to try on a problem, in order: each takes over when the one before it fails."""

from __future__ import annotations

import numpy as np

from pmm_petsc.linear.control import factor_is_cheap
from pmm_petsc.linear.coupled import Coupled
from pmm_petsc.linear.diagonal import CholeskySchur
from pmm_petsc.linear.direct import DenseNormal, Direct, Normal, PivotedDirect
from pmm_petsc.linear.gram import column_counts, row_counts
from pmm_petsc.linear.matching import MatchingSchur
from pmm_petsc.linear.system import Preconditioner
from pmm_petsc.linear.triangular import Triangular
from pmm_petsc.linear.wide import IterativeSchur
from pmm_petsc.reductions import totals
from pmm_petsc.scaled import ScaledProblem
from pmm_petsc.settings import Settings
from pmm_petsc.standard_form import StandardForm

_DENSE_UNKNOWNS = 1500  # up to here a dense n × n matrix is small beside the problem
_CHEAP_CONTROL = 1.0  # the curvature below which the state's share of the reduced Hessian is the larger


def check_applicable(form: StandardForm, settings: Settings) -> None:
    name = settings.preconditioner
    if form.states is None and (name in ("triangular", "coupled") or settings.schur_type == "matching"):
        option = "pmm_schur_type matching" if settings.schur_type else f"pmm_preconditioner {name}"
        raise ValueError(f"{option} needs a state equation: give the Problem its `states` and `weights`")


def preconditioners(problem: ScaledProblem, settings: Settings) -> list[type[Preconditioner]]:
    has_states = problem.equation is not None
    name = settings.preconditioner
    direct = PivotedDirect if has_states else Direct
    first: type[Preconditioner]
    if name == "auto":
        first = _by_coupling(problem) if has_states else _by_shape(problem)
    elif name == "diagonal":
        first = MatchingSchur if has_states and settings.schur_type != "cholesky" else CholeskySchur
    elif name == "normal":
        first = DenseNormal if _is_small_and_full(problem) else Normal
    else:
        first = {"triangular": Triangular, "coupled": Coupled}.get(name, direct)
    if first is Coupled and not factor_is_cheap(problem):
        return [first, Triangular, direct]
    return list(dict.fromkeys([first, direct]))


def _by_coupling(problem: ScaledProblem) -> type[Preconditioner]:
    equation = problem.equation
    assert equation is not None
    is_strong = problem.has_state_bounds or problem.least_control_curvature < _CHEAP_CONTROL
    can_couple = is_strong and not equation.inverse.exact and equation.control_is_like_a_mass
    return Coupled if can_couple else Triangular


def _is_small_and_full(problem: ScaledProblem) -> bool:
    unknowns = problem.sizes[0]
    entries = sum(block.mat.getInfo()["nz_used"] for block in (problem.Q, problem.G) if block is not None)
    return unknowns <= _DENSE_UNKNOWNS and entries >= unknowns**2 / 5


def _by_shape(problem: ScaledProblem) -> type[Preconditioner]:
    unknowns, rows = problem.sizes
    if rows > unknowns and _is_small_and_full(problem):
        return DenseNormal
    large = min(rows, unknowns) > _DENSE_UNKNOWNS or unknowns > 20 * rows > 6000
    if large and _fills_either_way(problem):
        return IterativeSchur
    return Direct


def _fills_either_way(problem: ScaledProblem) -> bool:
    """Whether eliminating the rows and eliminating the unknowns both leave a nearly full matrix."""
    unknowns, rows = problem.sizes
    # A few dense rows or columns do no harm, since the ordering puts them last.
    by_rows, by_columns = totals(
        problem.comm,
        (np.minimum(row_counts(problem.G), 5 * np.sqrt(unknowns)) ** 2).sum(),
        (np.minimum(column_counts(problem.G), 5 * np.sqrt(rows)) ** 2).sum(),
    )
    return bool(by_rows > 200 * unknowns and by_columns > 1000 * rows)
