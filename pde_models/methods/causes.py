"""Why a problem has no solution, in the terms in which the user has stated it."""

import numpy as np

from pde_models.forms.spaces import each
from pde_models.methods.model import Model
from pde_models.transient import TransientControlProblem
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
        return "; ".join(filter(None, (result.message, model.discretisation.rows.remark)))
    return _UNBOUNDED if result.status == Status.UNBOUNDED else result.message


def _in_conflict(model: Model, conflict: Conflict) -> str:
    problem, fields, comm = model.problem, model.discretisation.fields, model.comm
    names, states = [], fields.states.stop
    controls = list(problem.unknowns)[1:]
    steady = problem.is_steady if isinstance(problem, TransientControlProblem) else lambda _: False
    order = np.argsort(np.array([steady(u) for u in each(problem.u)]), kind="stable")
    for side, mask in ("lower", conflict.lower), ("upper", conflict.upper):
        if anywhere(comm, mask[fields.states].any()):
            names.append(f"the {side} state_bounds{_when(model, mask[fields.states])}")
        for number, part in zip(order, fields.components[1].parts, strict=True):
            if anywhere(comm, mask[fields.controls][part].any()):
                names.append(
                    f"the {side} control_bounds" + f" of the {controls[number]}" * (len(controls) > 1)
                )
    rows = model.discretisation.rows
    ends = states + np.cumsum([0, *(constraint.size for constraint in rows.constraints)])
    for constraint, first, stop in zip(rows.constraints, ends, ends[1:], strict=False):
        if anywhere(comm, conflict.rows[first:stop].any()):
            names.append(constraint.name)
    if anywhere(comm, conflict.rows[:states].any()):
        names.append("F with its bcs" if problem.bcs else "F")
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def _when(model: Model, on_states: np.ndarray) -> str:
    if not isinstance(problem := model.problem, TransientControlProblem):
        return ""
    by_step = on_states.reshape(problem.steps, on_states.size // problem.steps)
    steps = np.flatnonzero(maxima(model.comm, *by_step)) + 1
    return f" at step {steps[0]}" if steps.size == 1 else f" in steps {steps[0]} to {steps[-1]}"
