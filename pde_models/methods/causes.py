"""Why a problem has no solution, in the terms in which the user has stated it."""

import numpy as np

from pde_models.methods.model import Model
from pmm_petsc import Result, Status
from pmm_petsc.backend.reductions import anywhere, maxima
from pmm_petsc.result import Conflict

_UNBOUNDED = "J falls without limit: give the controls bounds, or a cost that grows faster than J falls"


def cause(model: Model, result: Result) -> str:
    """The message of an algebraic result, for the user of the forms."""
    if result.conflict is not None:
        relax = f"no control meets {_in_conflict(model, result.conflict)}: relax one of them"
        return relax if model.is_linear_quadratic else f"{result.message}; near the last iterate, {relax}"
    if result.status in (Status.NUMERICAL_ERROR, Status.MAX_ITERATIONS):
        return "; ".join(filter(None, (result.message, model.stage.rows.remark)))
    return _UNBOUNDED if result.status == Status.UNBOUNDED else result.message


def _in_conflict(model: Model, conflict: Conflict) -> str:
    fields, comm, names, states = model.fields, model.world, [], model.fields.states.stop
    controls = list(model.stage.problem.unknowns)[1 : 1 + len(model.stages.order)]
    marks, system = (conflict.lower.copy(), conflict.upper.copy()), model.system
    for repeated in model.rows.limits:
        own = [
            repeated.claim(*pair, side)
            for side, pair in enumerate(zip(marks, (system.lower, system.upper), strict=True))
        ]
        names += [repeated.limit.name] * anywhere(comm, np.any(own))
    for side, mask in zip(("lower", "upper"), marks, strict=True):
        if anywhere(comm, mask[fields.states].any()):
            names.append(f"the {side} state_bounds{_when(model, mask[fields.states])}")
        for name, part in zip(controls, fields.components[1].parts, strict=True):
            if anywhere(comm, mask[fields.controls][part].any()):
                names.append(f"the {side} control_bounds" + f" of the {name}" * (len(controls) > 1))
    for constraint, rows in zip(
        model.rows.constraints, model.rows.split(conflict.rows[states:]), strict=False
    ):
        if anywhere(comm, rows.any()):
            names.append(constraint.group.name)
    if anywhere(comm, conflict.rows[:states].any()):
        names.append("F with its bcs" if model.problem.bcs else "F")
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def _when(model: Model, on_states: np.ndarray) -> str:
    if model.stages.is_single:
        return ""
    stages, place = model.stages, ""
    marks = maxima(model.comm, *model.fields.by_stage(on_states)).reshape(-1, stages.steps)
    if model.problem.in_time:
        steps = np.flatnonzero(stages.members.total(marks.max(axis=0))) + 1
        place = f" at step {steps[0]}" if steps.size == 1 else f" in steps {steps[0]} to {steps[-1]}"
    if model.problem.scenarios is not None:
        first, *others = np.flatnonzero(
            stages.members.total(np.bincount(stages.numbers, marks.max(axis=1), stages.count))
        )
        place += f" in scenario {first}" + f" and {len(others)} more" * bool(others)
    return place
