"""Accelerated proximal gradient steps on the control, which take a distant start to near the active set.

From afar Newton's guesses at that set swing to and fro, and each costs several Krylov iterations. A gradient
step costs about one: a cycle each for the state and the adjoint, which start from those of the step before.
"""

import math

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.backend.reductions import totals
from pmm_petsc.control.scaled import COSTLY, ScaledControl
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.result import Counts

_MOST_STEPS = 20  # k steps do about what PMM does with 1/ρ = 4/k², and from there on Newton is the quicker
_SETTLED = 0.1  # Newton takes over when the control's error is this share of the way that it has come
_QUICK, _CLOSE = 0.8, 1e-3  # but not while each step is this share of the last, down to that of the way
# For a control with at least this curvature: the least dual residual at which the steps beat Newton's.
_AFAR = {COSTLY: 3e-3, 1e-4: 2e-2, -math.inf: 0.5}
_MARGIN = 1.2  # over the curvature of the state's cost, which the power method underestimates


def is_worth_descending(problem: ScaledControl, start: Assessment) -> bool:
    """The steps know of no bounds but the control's, and need a Hessian like a mass, or chains."""
    model = problem.model
    # A few actuators have few modes, so the steps converge as they do for an expensive control.
    curvature = math.inf if model.has_actuators else problem.least_control_curvature
    if start.residuals.dual < next(afar for least, afar in _AFAR.items() if curvature >= least):
        return False
    if problem.further_rows or model.operator.is_shifted or problem.has_contact(start.point):
        return False
    return bool(model.facts.control_is_like_a_mass or problem.chains) and not model.facts.has_cross_terms


@PETSc.Log.EventDecorator("PMMDescent")
def descended(problem: ScaledControl, start: Point, deadline: Deadline, counts: Counts) -> Point:
    """A new point, whose state and adjoint lag a step behind its control."""
    states, controls, adjoints, f = problem.states, problem.controls, problem.adjoints, problem.control_terms
    point = Point(*(part.copy() for part in start))
    x, adjoint = point.value[problem.x], point.multiplier[adjoints]
    # In scaled units the state's share of the reduced Hessian has norm one for each control field.
    steepest = _MARGIN * len(problem.model.structure.control_fields)
    weights = steepest + problem.curvature[controls]
    least_share = problem.least_control_curvature / (steepest + problem.least_control_curvature)
    most_momentum = (1 - math.sqrt(least_share)) / (1 + math.sqrt(least_share))
    last, work, run = x[controls].copy(), np.empty(problem.model.size), 0
    last_length = math.inf
    for number in range(1, _MOST_STEPS + 1):
        counts.gradient += 1
        problem.state_operator(x[states], work)
        work += problem.source(x[controls])
        x[states] -= problem.state_cycle(np.subtract(work, point.value[adjoints], out=work))
        gradient = problem.c + problem.hessian_times(x)
        problem.adjoint_operator(adjoint, work)
        adjoint -= problem.adjoint_cycle(np.add(work, gradient[states], out=work))
        gradient = gradient[controls] + problem.pull(adjoint)

        if problem.chains:
            projected = problem.chains.project(x[controls], -gradient, steepest)
        else:
            projected = f.project(x[controls], -gradient, weights)
        u, point.multiplier[controls], point.active[controls] = projected
        step, move, way = u - x[controls], u - last, u - start.value[controls]
        alignment, length, moved = totals(problem.comm, step @ move, step @ step, way @ way)
        # A step is about the error times the least share of the curvature that it has met.
        is_near = length <= (_SETTLED * max(least_share, 1 / number**2)) ** 2 * moved
        is_quick, last_length = _CLOSE**2 * moved < length <= _QUICK**2 * last_length, length
        if (
            (is_near and not is_quick)
            or number == _MOST_STEPS
            or not math.isfinite(length)
            or deadline.has_passed()
        ):
            break
        run = run + 1 if alignment > 0 else 0  # the momentum starts again where it has overshot
        x[controls], last = u + min(max(run - 1, 0) / (run + 2), most_momentum) * move, u
    x[controls] = u
    return point
