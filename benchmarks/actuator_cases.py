"""The problems of the `actuators` suite: `orbit`, with one thing added or exchanged."""

from dataclasses import replace
from typing import Any

import firedrake as fd
from firedrake import dx

from pde_models import Constraint, TransientControlProblem

GROUP_L1, RATE_COST, RAMP, SWITCH_COST = 1e-3, 1e-6, 60.0, 5e-5


def groups(twin: TransientControlProblem, result: Any = None) -> TransientControlProblem:
    return replace(twin, l1=0.0, group_l1=GROUP_L1)


def total(twin: TransientControlProblem, result: Any) -> TransientControlProblem:
    spent = twin.lengths @ [fd.assemble(u * dx) for u in result.controls]
    return replace(twin, constraints=[Constraint(twin.u * dx, upper=spent / 2, when="total")])


def periodic(twin: TransientControlProblem, result: Any) -> TransientControlProblem:
    return replace(twin, initial="periodic")


def bdf2(twin: TransientControlProblem, result: Any) -> TransientControlProblem:
    older, (v,) = fd.Function(twin.y.function_space()), twin.F.arguments()
    beyond_euler = (twin.y - 2 * twin.previous + older) / (2 * twin.time_step) * v * dx
    return replace(twin, F=twin.F + beyond_euler, previous=[twin.previous, older])


def moves(twin: TransientControlProblem, result: Any) -> TransientControlProblem:
    old, rate = _rate(twin)
    return replace(twin, J=twin.J + RATE_COST / 2 * rate**2 * dx, previous_control=old)


def ramp(twin: TransientControlProblem, result: Any) -> TransientControlProblem:
    old, rate = _rate(twin)
    return replace(twin, constraints=[Constraint(rate, -RAMP, RAMP)], previous_control=old)


def switches(twin: TransientControlProblem, result: Any) -> TransientControlProblem:
    old, rate = _rate(twin)
    return replace(twin, J=twin.J + SWITCH_COST * abs(rate) * dx, previous_control=old)


def _rate(twin: TransientControlProblem) -> tuple[fd.Function, Any]:
    old = fd.Function(twin.u.function_space())
    return old, (twin.u - old) / twin.time_step
