"""Which preconditioners a control problem gets. The first rule that holds gives a ladder, on which each takes
over when the one before it stalls. A factor of the whole Newton matrix is the last on every ladder.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.bordered import FEW_ROWS
from pmm_petsc.backend.gram import is_gram
from pmm_petsc.backend.reductions import NEGLIGIBLE, maxima
from pmm_petsc.backend.tiles import tiles_in
from pmm_petsc.control.condensation import Pulses
from pmm_petsc.control.preconditioners.block_diagonal import CHEAP_FOR_MINRES, BlockDiagonal, applies_to
from pmm_petsc.control.preconditioners.condensed import Condensed, FewControls
from pmm_petsc.control.preconditioners.coupled import Coupled
from pmm_petsc.control.preconditioners.coupled_rows import CoupledWithPatch, CoupledWithRows
from pmm_petsc.control.preconditioners.matching import MatchingSchur
from pmm_petsc.control.preconditioners.patched import Patched
from pmm_petsc.control.preconditioners.stepwise import Stabilising, Stepwise, WidelyStabilising
from pmm_petsc.control.preconditioners.touching import Touching
from pmm_petsc.control.preconditioners.triangular import Triangular, TriangularWithRows
from pmm_petsc.control.scaled import COSTLY, ScaledControl
from pmm_petsc.linear.diagonal import CholeskySchur
from pmm_petsc.linear.direct import PivotedDirect, normal_equations
from pmm_petsc.linear.solver import PreconditionerKind
from pmm_petsc.settings import Settings


class Rule(NamedTuple):
    case: str
    holds: Callable[[ScaledControl], object]
    ladder: tuple[PreconditionerKind, ...]


class ControlCholeskySchur(CholeskySchur):
    problem: ScaledControl

    def _kept_columns(self) -> np.ndarray:
        return super()._kept_columns() | self.problem.model.is_state  # K's are far too large to drop


def _needs_the_root(problem: ScaledControl) -> bool:
    """Whether round-off in the entries of H outweighs the control's cost. All but `condensed` read them."""
    if not any(is_gram(tile.mat) for tile in tiles_in(problem.model.H.mat)) or problem.has_many_rows:
        return False
    return bool(
        NEGLIGIBLE * maxima(problem.comm, problem.curvature[problem.states])[0]
        > problem.least_control_curvature
    )


def _curvature(problem: ScaledControl) -> float:
    """On a contact set the state's share has no limit."""
    return 0.0 if problem.has_state_bounds else problem.least_control_curvature


def _has_few_controls(problem: ScaledControl) -> bool:
    """Under a singular K not every control has a state."""
    operator = problem.model.operator
    if problem.has_state_bounds or operator.is_shifted or operator.is_singular:
        return False
    return problem.further_rows <= FEW_ROWS and Pulses.find(problem.model) is not None


def _rows_join_controls(problem: ScaledControl) -> bool:
    return problem.model.has_rows_on_controls and not problem.has_state_bounds


def _can_couple(problem: ScaledControl) -> bool:
    model = problem.model
    cycles = model.elliptic is not None and not model.solver.is_factor
    return cycles and model.facts.control_is_like_a_mass and not model.has_actuators


def _has_local_rows(problem: ScaledControl) -> bool:
    """A patch has no place for the rank ones of groups. A slack with no curvature needs a factor's digits."""
    return problem.has_many_rows and not (problem.groups or problem.model.gains.slacks)


RULES = (
    Rule(
        "a state that grows without control",
        lambda p: p.model.operator.is_discounted,
        (Stabilising, WidelyStabilising),
    ),
    Rule(
        "a few actuators or coefficients, at a small cost",
        lambda p: p.least_control_curvature < COSTLY and _has_few_controls(p),
        (FewControls,),
    ),
    Rule("a cost on the curl, and a small cost on the control", _needs_the_root, (Condensed,)),
    Rule(
        "constraints or terms on the controls alone, in time",
        lambda p: p.model.structure.steps and _rows_join_controls(p),
        (TriangularWithRows, Stepwise),
    ),
    Rule("many constraints or terms, all on the controls", _rows_join_controls, (TriangularWithRows,)),
    Rule(
        "many other constraints or terms, in time",
        lambda p: p.model.structure.steps and p.has_many_rows,
        (Stepwise,),
    ),
    Rule("scenarios", lambda p: p.model.operator.scenarios > 1, (Touching,)),
    Rule(
        "state bounds, in time",
        lambda p: p.model.structure.steps and p.has_state_bounds,
        (Triangular, Patched, Stepwise),
    ),
    Rule("time steps", lambda p: p.model.structure.steps, (Triangular, Stepwise)),
    Rule(
        "many constraints or terms, each on one value of the state",
        lambda p: p.model.has_nodal_rows and _can_couple(p),
        (CoupledWithRows,),
    ),
    Rule(
        "many other constraints or terms, with a state of one part",
        lambda p: _has_local_rows(p) and _can_couple(p),
        (CoupledWithPatch,),
    ),
    Rule("many other constraints or terms", lambda p: p.has_many_rows, ()),
    Rule("a state operator that needs a factor", lambda p: p.model.solver.is_factor, (Triangular,)),
    Rule(
        "a definite state operator, and a control whose cost is not very small",
        lambda p: _curvature(p) >= CHEAP_FOR_MINRES and applies_to(p),
        (BlockDiagonal, Coupled, Triangular),
    ),
    Rule(
        "a state of one part, and state bounds or a small cost on the control",
        lambda p: _curvature(p) < COSTLY and _can_couple(p),
        (Coupled, Triangular),
    ),
    Rule("any other", lambda _: True, (Triangular,)),
)


def chosen_rule(problem: ScaledControl, settings: Settings) -> Rule:
    """With the ladder as it is used."""
    name = settings.preconditioner
    if name == "auto" or (name == "stepwise" and problem.model.operator.is_discounted):
        rule = next(rule for rule in RULES if rule.holds(problem))
    else:
        rule = Rule(f"pmm_preconditioner {name}", lambda _: True, _named(problem, settings))
    ladder = list(rule.ladder)
    if Triangular in ladder[1:] and problem.factor_is_cheap():
        ladder.remove(Triangular)
    return rule._replace(ladder=(*ladder, PivotedDirect))


def view(chosen: Rule) -> list[str]:
    """The table, with an arrow at the rule in use."""

    def line(rule: Rule) -> str:
        labels = [kind.label() for kind in rule.ladder if kind is not PivotedDirect]
        skipped = [kind.label() for kind in rule.ladder if kind not in chosen.ladder]
        mark, text = ("->", f" ({skipped[0]} is skipped, as a factor is cheap)" if skipped else "")
        if rule.case != chosen.case:
            mark, text = "  ", ""
        return f"{mark} {rule.case}: {', then '.join([*labels, PivotedDirect.label()])}{text}"

    return list(map(line, RULES if chosen.case in (rule.case for rule in RULES) else [chosen]))


def _named(problem: ScaledControl, settings: Settings) -> tuple[PreconditionerKind, ...]:
    name, schur, steps = settings.preconditioner, settings.schur_type, problem.model.structure.steps
    takes_rows = name in ("normal", "direct", "stepwise") or schur == "cholesky"
    with_rows = CoupledWithRows if problem.model.has_nodal_rows else CoupledWithPatch
    couples_rows = name == "coupled" and (problem.model.has_nodal_rows or _has_local_rows(problem))
    takes_rows |= couples_rows
    refusals = {
        "does not apply to time steps": steps and name in ("diagonal", "coupled"),
        "needs time steps": name == "stepwise" and not steps,
        "takes only a few rows beside the state equation": problem.has_many_rows and not takes_rows,
        "does not apply to a mixed state": name == "coupled" and len(problem.model.structure.parts) > 1,
    }
    for refusal in filter(refusals.get, refusals):
        raise ValueError(f"pmm_preconditioner {name} {refusal}")
    if schur == "cholesky":
        return (ControlCholeskySchur,)
    if name == "diagonal":
        return (
            (BlockDiagonal, Triangular) if schur != "matching" and applies_to(problem) else (MatchingSchur,)
        )
    in_time = (Stepwise,) if steps else ()
    ladders: dict[str, tuple[PreconditionerKind, ...]]
    condensed = FewControls if name == "condensed" and _has_few_controls(problem) else Condensed
    ladders = {"triangular": (Triangular, *in_time), "condensed": (condensed, *in_time), "stepwise": in_time}
    ladders |= {"coupled": (with_rows,) if couples_rows else (Coupled, Triangular), "direct": ()}
    return (normal_equations(problem),) if name == "normal" else ladders[name]
