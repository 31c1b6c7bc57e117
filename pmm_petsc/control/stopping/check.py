"""The last check before OPTIMAL: the stopping test, with solves whose true residuals are seen to converge.

In scaled units K⁻¹ has norm one, so what a solve leaves of its residual bounds its error, whatever the cycle
that preconditions it may miss. That doubt goes into the error bound, as does the round-off in the data.
"""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import EPSILON, anywhere, norms, total
from pmm_petsc.control.stopping.errors import (
    BOUND_PER_TOLERANCE,
    Corrections,
    control_errors,
    point_sizes,
)
from pmm_petsc.control.stopping.estimate import Evaluation, ReducedTest
from pmm_petsc.control.stopping.round_off import is_round_off, rough_round_off, round_off
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.result import ROUND_OFF, Residuals

_TIGHTEST = 1e-10  # round-off lets a residual fall no further
_DOUBT_PER_ERROR = 5  # a solve may leave this much doubt beside the estimated error,
_DOUBT_PER_ROOM = 0.4  # and this share of the room between that and the tolerance,
_LEAST_ROOM = 0.1  # of which there is always a little to try for
_DOUBT_PER_EFFECT, _LEAST_EFFECT = 10, 1e-4  # times the tolerance; and the share of the misfit that counts
_POOR_CYCLE = 2  # solves that find an error this many times the estimate show that the cycle misses a mode
_FAINT = 1e-2  # round-off below this share of an error is not worth two cycles


class Checked(NamedTuple):
    assessment: Assessment
    cycle_is_poor: bool
    at_round_off: bool  # whether no iteration could bring the bound within the tolerance
    state_size: float = 0.0


@PETSc.Log.EventDecorator("PMMCheck")
def last_check(test: ReducedTest, candidate: Assessment, tolerance: float) -> Checked:
    problem, point = test.problem, candidate.point
    found = test.take(point) or test.evaluate(point)
    corrections, is_sharp = _converged_corrections(test, candidate, found, tolerance)
    Qx, on_rows = found.Qx, point.value[problem.further] + found.primal[problem.model.size :]
    del found
    if corrections is None:
        unknown = Residuals(math.inf, math.inf, math.inf)
        return Checked(candidate._replace(residuals=unknown), cycle_is_poor=True, at_round_off=False)

    errors = control_errors(problem, point, corrections, test.repair)
    sizes = point_sizes(problem, point, Qx, corrections)
    checked = test.assessment(point, candidate.objective, errors, sizes)
    at_round_off = checked.error > tolerance and (not is_sharp or is_round_off(test, checked, tolerance))
    poor = checked.size > _POOR_CYCLE * candidate.size and not at_round_off
    if not problem.model.operator.is_shifted:
        checked = with_bound(test, checked, errors.bound, sizes.state, tolerance)
    if checked.error <= tolerance:
        f, error = problem.further_terms, corrections.state
        slopes = problem.c[problem.states], Qx[problem.states], corrections.hessian_state / 2
        change = sum(slope @ error for slope in slopes) + f.total(
            point.value[problem.further] + corrections.rows
        )
        objective = checked.objective + total(problem.comm, change - f.total(on_rows))
        checked = checked._replace(point=_corrected(test, point, corrections), objective=objective)
    return Checked(checked, poor, at_round_off, sizes.state)


def _converged_corrections(
    test: ReducedTest, estimate: Assessment, found: Evaluation, tolerance: float
) -> tuple[Corrections | None, bool]:
    """None if a solve does not converge; and whether the solves left no more doubt than was asked."""
    problem, converged, sharp = test.problem, [], []
    # Doubt counts in the gap and in the error bound. The estimated errors use so much of those:
    used = max(estimate.residuals.gap, estimate.control_error, EPSILON) / tolerance
    used = used if estimate.error <= tolerance else 1.0
    share = min(_DOUBT_PER_ERROR, _DOUBT_PER_ROOM * max(1 / used - 1, _LEAST_ROOM))
    # An error of the adjoint counts 1/√L, and one of the state 1 − θ + θ/√L.
    root = math.sqrt(problem.weakest_curvature or 1.0)
    energy = estimate.dual_norm / root + (1 - problem.feedback) * estimate.primal_norm
    state_doubt = share * energy / (1 - problem.feedback + problem.feedback / root)
    size = estimate.primal_norm / max(estimate.residuals.primal, EPSILON)
    # That size may be the misfit's. The state that is returned must also show the control's effect.
    effect = norms(problem.comm, estimate.point.value[problem.states] - problem.idle[0][problem.states])[0]
    state_doubt = min(
        state_doubt, tolerance * np.clip(_DOUBT_PER_EFFECT * effect, _LEAST_EFFECT * size, size)
    )

    def improve(rhs: np.ndarray, solution: np.ndarray, adjoint: bool) -> float:
        doubt = share * energy * root if adjoint else state_doubt
        outcome = problem.improve(rhs, solution, _TIGHTEST, doubt, adjoint=adjoint)
        converged.append(outcome.converged)
        sharp.append(outcome.residual <= doubt)
        return outcome.residual

    corrections = test.corrections(found.primal, found.dual, (found.corrections, improve))
    return corrections if all(converged) else None, all(sharp)


def with_bound(
    test: ReducedTest, checked: Assessment, bound: float, state_size: float, tolerance: float
) -> Assessment:
    """Add the round-off in the data to a bound for the data as they are, and remark on it where it counts."""
    problem, allowed, remark = test.problem, BOUND_PER_TOLERANCE * tolerance, ""
    if anywhere(problem.comm, not checked.point.active[problem.controls].all()):
        bound = max(bound, EPSILON)  # only a control that is on its break points can be exact
    state, energy = rough_round_off(test, checked.point)
    u = checked.point.value[problem.controls]
    size = math.sqrt(total(problem.comm, u @ (problem.least_curvature * u)))
    if state > allowed * state_size or (bound < math.inf and energy > _FAINT * bound * size > 0):
        noise = round_off(test, checked.point, in_data=True)
        if 0 < bound < math.inf:
            bound += noise.bound
        if (state := noise.state / (state_size or math.inf)) > allowed:
            remark = f"{ROUND_OFF} in the equation may change the state by {state:.0e} of its variation"
    if not remark and allowed < bound and problem.is_strongly_convex and checked.error <= tolerance:
        remark = f"{ROUND_OFF} in the data may change the control by {bound:.0e} of its size"
    # ‖u*‖ ≥ ‖u‖ − ‖e‖
    return checked._replace(error_bound=bound / (1 - bound) if bound < 1 else math.inf, remark=remark)


def _corrected(test: ReducedTest, point: Point, corrections: Corrections) -> Point:
    """The same control with the state and the multipliers that the check has found for it."""
    problem, states, controls = test.problem, test.problem.states, test.problem.controls
    value, multiplier, box = point.value.copy(), point.multiplier.copy(), problem.state_terms
    value[states] = np.clip(value[states] + corrections.state * ~point.active[states], box.lower, box.upper)
    multiplier[problem.adjoints] += corrections.adjoint
    wanted = multiplier[controls] - corrections.gradient
    multiplier[controls] = problem.control_terms.nearest(value[controls], wanted)[0]
    return Point(value, multiplier, point.active)
