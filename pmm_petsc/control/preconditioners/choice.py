"""Which preconditioners to try on a control problem, in order."""

import numpy as np

from pmm_petsc.control.preconditioners.block_diagonal import BlockDiagonal, applies_to
from pmm_petsc.control.preconditioners.coupled import Coupled
from pmm_petsc.control.preconditioners.matching import MatchingSchur
from pmm_petsc.control.preconditioners.triangular import Triangular
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.diagonal import CholeskySchur
from pmm_petsc.linear.direct import PivotedDirect, normal_equations
from pmm_petsc.linear.solver import PreconditionerKind
from pmm_petsc.settings import Settings

_CHEAP_CONTROL = 1.0  # the curvature below which the state's share of the reduced Hessian is the larger


class ControlCholeskySchur(CholeskySchur):
    problem: ScaledControl

    def _kept_columns(self) -> np.ndarray:
        return super()._kept_columns() | self.problem.equation.is_state  # K's are far too large to drop


def preconditioners(problem: ScaledControl, settings: Settings) -> list[PreconditionerKind]:
    name = settings.preconditioner
    first: PreconditionerKind
    if name == "auto":
        first = _by_coupling(problem)
    elif name == "diagonal":
        first = BlockDiagonal if applies_to(problem) else MatchingSchur
        if settings.schur_type in ("cholesky", "matching"):
            first = ControlCholeskySchur if settings.schur_type == "cholesky" else MatchingSchur
    elif name == "normal":
        first = normal_equations(problem)
    else:
        first = {"triangular": Triangular, "coupled": Coupled}.get(name, PivotedDirect)
    if first is Coupled and not problem.factor_is_cheap():
        return [first, Triangular, PivotedDirect]
    return list(dict.fromkeys([first, PivotedDirect]))


def _by_coupling(problem: ScaledControl) -> PreconditionerKind:
    equation = problem.equation
    is_strong = problem.has_state_bounds or problem.least_control_curvature < _CHEAP_CONTROL
    can_couple = is_strong and not equation.solver.is_factor and equation.control_is_like_a_mass
    return Coupled if can_couple else Triangular
