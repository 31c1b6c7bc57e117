"""Which preconditioners to try on a control problem, in order."""

import numpy as np

from pmm_petsc.backend.reductions import NEGLIGIBLE, maxima
from pmm_petsc.control.preconditioners.block_diagonal import CHEAP_FOR_MINRES, BlockDiagonal, applies_to
from pmm_petsc.control.preconditioners.condensed import Condensed
from pmm_petsc.control.preconditioners.coupled import Coupled
from pmm_petsc.control.preconditioners.matching import MatchingSchur
from pmm_petsc.control.preconditioners.stepwise import Stabilising, Stepwise, WidelyStabilising
from pmm_petsc.control.preconditioners.triangular import Triangular
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.diagonal import CholeskySchur
from pmm_petsc.linear.direct import PivotedDirect, normal_equations
from pmm_petsc.linear.solver import PreconditionerKind
from pmm_petsc.settings import Settings

_CHEAP = 1.0  # the curvature below which the state's share of the reduced Hessian is the larger
_FEW_ROWS_ONLY = "pmm_preconditioner {} takes only a few rows beside the state equation"


class ControlCholeskySchur(CholeskySchur):
    problem: ScaledControl

    def _kept_columns(self) -> np.ndarray:
        return super()._kept_columns() | self.problem.model.is_state  # K's are far too large to drop


def preconditioners(problem: ScaledControl, settings: Settings) -> list[PreconditionerKind]:
    name = settings.preconditioner
    if problem.model.structure.steps and name not in ("normal", "direct"):
        return _in_time(problem, name)
    if name == "stepwise":
        raise ValueError("pmm_preconditioner stepwise needs time steps")
    if problem.has_many_rows and name not in ("normal", "direct") and settings.schur_type != "cholesky":
        if name != "auto":
            raise ValueError(_FEW_ROWS_ONLY.format(name))
        return [PivotedDirect]
    if name == "coupled" and len(problem.model.structure.parts) > 1:
        raise ValueError("pmm_preconditioner coupled does not apply to a mixed state")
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
        first = {"triangular": Triangular, "coupled": Coupled, "condensed": Condensed}.get(
            name, PivotedDirect
        )
    sturdier: list[PreconditionerKind] = []
    if name == "auto" and first is BlockDiagonal and _can_couple(problem):
        sturdier.append(Coupled)
    if first in (BlockDiagonal, Coupled) and not problem.factor_is_cheap():
        sturdier.append(Triangular)
    return list(dict.fromkeys([first, *sturdier, PivotedDirect]))


def _in_time(problem: ScaledControl, name: str) -> list[PreconditionerKind]:
    """Only the last joins all steps in one matrix."""
    if name == "condensed" and not problem.has_many_rows:
        return [Condensed, Stepwise, PivotedDirect]
    if name in ("diagonal", "coupled"):
        raise ValueError(f"pmm_preconditioner {name} does not apply to time steps")
    if name in ("triangular", "condensed") and problem.has_many_rows:
        raise ValueError(_FEW_ROWS_ONLY.format(name))
    if problem.model.operator.is_discounted and name != "triangular":
        return [Stabilising, WidelyStabilising, PivotedDirect]
    sweeps: list[PreconditionerKind] = [] if name == "stepwise" or problem.has_many_rows else [Triangular]
    return [*sweeps, Stepwise, PivotedDirect]


def _by_coupling(problem: ScaledControl) -> PreconditionerKind:
    """MINRES, except where it does not apply or docs/performance.md shows another to be quicker."""
    H, stiffest = problem.model.H, maxima(problem.comm, problem.curvature[problem.states])[0]
    if H.product != H.mat and NEGLIGIBLE * stiffest > problem.least_control_curvature:
        return Condensed  # the others use the entries of H, whose round-off outweighs the control's cost
    if problem.model.solver.is_factor:
        return Triangular  # its one factor serves all steps, and solves an expensive control at once
    curvature = 0.0 if problem.has_state_bounds else problem.least_control_curvature
    if curvature >= CHEAP_FOR_MINRES and applies_to(problem):
        return BlockDiagonal
    return Coupled if curvature < _CHEAP and _can_couple(problem) else Triangular


def _can_couple(problem: ScaledControl) -> bool:
    model = problem.model
    cycles = model.elliptic is not None and not model.solver.is_factor
    return cycles and model.facts.control_is_like_a_mass and not model.has_actuators
