"""A start for a control problem from an estimate, such as the solution on a coarser mesh.

Interpolation leaves rough errors in the state and the adjoint, which one cycle removes, and errors at the
control's kinks, which a few proximal gradient steps remove. Both cost far less than a Newton step.
"""

import math

import numpy as np

from pmm_petsc.backend.reductions import norms, total
from pmm_petsc.control.chains import MOMENTUM
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.control.stopping.errors import Corrections
from pmm_petsc.control.stopping.estimate import ReducedTest
from pmm_petsc.nonsmooth.piecewise import Point

_SETTLED, _MOST_STEPS = 0.1, 12  # stop at a change of this share of the adjoint's own error
_LEAST_WEIGHT = 0.04  # of a proximal step, for a control that costs next to nothing


def nearest_point(problem: ScaledControl, x: np.ndarray, multiplier: np.ndarray) -> Point:
    """With the equation's rows at their right-hand side, or its residual would pass into the adjoint."""
    value = np.concatenate(
        [x, problem.terms_of_rows(problem.model.rows).lower, np.zeros(problem.m - problem.model.size)]
    )
    point = Point(value, multiplier, np.ones(value.size, dtype=bool))
    rows, values = problem.further, problem.further_values(x)
    projected = problem.further_terms.project(values, multiplier[rows], np.ones(values.size))
    value[rows], multiplier[rows], point.active[rows] = projected
    # Controls keep their values, and the estimate of their multipliers counts only within their range.
    states, controls = problem.states, problem.controls
    value[states], multiplier[states], point.active[states] = problem.state_terms.project(
        value[states], multiplier[states], np.broadcast_to(1.0, problem.model.size)
    )
    f = problem.control_terms
    value[controls] = np.clip(value[controls], f.lower, f.upper)
    multiplier[controls], point.active[controls] = f.nearest(value[controls], multiplier[controls])
    return point


def refined(test: ReducedTest, point: Point, tolerance: float) -> Point:
    """Overwrites the point."""
    problem, controls = test.problem, test.problem.controls
    if problem.has_many_rows:
        return point  # a step that holds their multipliers would tear the rows off their kinks
    found = test.evaluate(point)
    corrections = found.corrections
    if test.nearly_passes(found, tolerance):
        # A step with the multipliers held would move a solution off its state and its rows.
        wanted = point.multiplier[controls] - corrections.gradient
        point.multiplier[controls] = problem.control_terms.nearest(point.value[controls], wanted)[0]
        return point
    del found
    return relaxed(problem, point, corrections)


def relaxed(problem: ScaledControl, point: Point, corrections: Corrections) -> Point:
    """Correct the state and the adjoint, and settle the controls for those. Overwrites the point."""
    states, controls = problem.states, problem.controls
    is_clear = problem.is_clear_of_state_bounds
    if is_clear(point.value[states]) and is_clear(point.value[states] + corrections.state):
        point.value[states] += corrections.state
    point.multiplier[problem.adjoints] += corrections.adjoint
    descent = point.multiplier[controls] - corrections.gradient
    doubt = norms(problem.comm, corrections.adjoint)[0]
    del corrections
    settled = _settled(problem, point.value[controls], descent, _SETTLED * doubt)
    point.value[controls], point.multiplier[controls], point.active[controls] = settled
    return point


def _settled(problem: ScaledControl, start: np.ndarray, descent: np.ndarray, enough: float) -> Point:
    """The controls after accelerated proximal gradient steps with the adjoint held."""
    if problem.chains:
        return problem.chains.settled(start, descent, _LEAST_WEIGHT)
    model, f = problem.model, problem.control_terms
    scale, curvature = problem.scale[problem.controls], problem.curvature[problem.controls]
    weights = np.maximum(curvature, _LEAST_WEIGHT)
    now = f.project(start, descent, weights)
    moved, pull = (1 + MOMENTUM) * (now.value - start), np.empty(start.size)  # where the next step sets out
    work = np.empty(start.size)
    for _ in range(_MOST_STEPS if model.facts.control_is_like_a_mass else 0):
        model.C.times(np.multiply(scale, moved, out=work), pull)
        change = 0.0
        for part, own in f.parts():
            slope = descent[part] - scale[part] * pull[part] - (weights[part] - curvature[part]) * moved[part]
            ahead = start[part] + moved[part]
            value, now.multiplier[part], now.active[part] = own.project(ahead, slope, weights[part])
            step = weights[part] * (value - ahead)
            change += step @ step
            moved[part] = value + MOMENTUM * (value - now.value[part]) - start[part]
            now.value[part] = value
        if math.sqrt(total(problem.comm, change)) <= enough:
            break
    return now
