"""Evidence from the optimality system itself, for where no bound can be had through the state equation.

That is so if K is singular or unstable, or if the bound's worst case magnifies round-off beyond the
tolerance. The optimality system may still be well conditioned. With the active set held it is linear, so a
Newton correction that leaves that set as it is, and whose true residual is small, is the point's error.
"""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.reductions import EPSILON, anywhere, norms, totals
from pmm_petsc.control.active_set import ControlSubproblem, is_tied
from pmm_petsc.control.penalties import exact_penalties
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.control.stopping.estimate import ReducedTest
from pmm_petsc.linear.solver import Accuracy
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.newton import Newton

SAFETY = 2  # a correction is right to a part of its own size, which the proximal terms and its solve leave
_MOST_CORRECTIONS = 8  # beyond that the active set is still on the move, which is PMM's work
_ACCURACY = Accuracy(1e-6, size=None, verified=True)
_UNREGULARISED = 1e-3  # of the residual, which is all that the proximal terms may leave
# β of the contact set. Where its multipliers are not unique, as in a nearly incompressible solid, the first
# magnifies round-off until they change sign.
_STATE_BETAS = 1e13, 1e9
_DEGENERATE = 1e-2  # of the allowed error: entries that change sides by less sit on the edge of their piece


class Distance(NamedTuple):
    """Relative, in L². The control's is zero if the objective does not determine the control."""

    control: float
    state: float


class Corrected(NamedTuple):
    point: Point
    last: Distance  # the size of the last correction, which is infinite if the corrections show nothing


@PETSc.Log.EventDecorator("PMMCorrection")
def corrected(
    newton: Newton, test: ReducedTest, point: Point, state_size: float, allowed: float
) -> Corrected:
    for on_states in _STATE_BETAS if test.problem.has_contact(point) else _STATE_BETAS[:1]:
        if max((outcome := _corrected(newton, test, point, state_size, allowed, on_states)).last) < math.inf:
            break
    return outcome


def _corrected(
    newton: Newton, test: ReducedTest, point: Point, state_size: float, allowed: float, on_states: float
) -> Corrected:
    """Correct until the active set stays, and a correction is within the allowed error or falls no more."""
    proximal, beta = exact_penalties(problem := test.problem, on_states)
    before, first_residual = math.inf, None
    for _ in range(_MOST_CORRECTIONS):
        if newton.deadline.has_passed():  # each may take a factor of the whole
            break
        subproblem = ControlSubproblem(test, point, proximal, beta)
        if first_residual is None:
            first_residual = norms(problem.comm, subproblem.residual(point))[0]
        try:
            step = subproblem.newton_step(point, newton.linear, _ACCURACY)
        except Breakdown:
            break
        full = Point(point.value + step.value, point.multiplier + step.multiplier, point.active)
        del step
        u = full.value[problem.controls]
        full.value[problem.controls] = u * ~is_tied(
            problem.control_terms, u, problem.curvature[problem.controls]
        )
        last = distance(problem, point, full, state_size)
        start, point = point, problem.piecewise.within_pieces(point, full)
        stays = not anywhere(problem.comm, (point.active != start.active).any())
        is_settled = stays or max(*last, before) <= _DEGENERATE * allowed
        if is_settled and (SAFETY * max(last) <= allowed or max(last) > before / 2):
            if problem.model.operator.is_singular:  # round-off makes its free modes drift
                full.value[problem.states] = start.value[problem.states]
            whole = point.value[problem.x] + problem.scaled_origin()  # the data were rounded with it
            noise = EPSILON * problem.stiffness * (1 + norms(problem.comm, whole)[0])
            if subproblem.proximal_residual(full) <= _UNREGULARISED * first_residual + noise:
                return Corrected(point, last)
            break
        if not math.isfinite(max(last)) and stays:
            break
        before = max(last)
    return Corrected(point, Distance(math.inf, math.inf))


def distance(problem: ScaledControl, point: Point, other: Point, state_size: float) -> Distance:
    """The control's is the larger of that in L² and that in L, where each field counts."""
    u, change = other.value[problem.controls], other.value - point.value
    unit, root, du = problem.control_unit(), np.sqrt(problem.least_curvature), change[problem.controls]
    state, in_L2, size_in_L2, in_L, size_in_L, move = norms(
        problem.comm, change[problem.states], unit * du, unit * u, root * du, root * u, du
    )
    if problem.model.operator.is_singular:  # a mode that neither K nor H sees has no right value
        dy, change[problem.controls] = change[problem.states], 0.0
        seen = problem.state_cycle(problem.row_values(change[problem.x])[problem.model.rows])
        in_K, in_H = totals(
            problem.comm, seen @ seen, dy @ problem.block_times(problem.model.H, problem.states, dy)
        )
        state = math.sqrt(max(in_K, in_H))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A control that is just about to leave zero has no size to be relative to; the data have size one.
        is_noise = move <= EPSILON * problem.stiffness or not problem.is_strongly_convex
        control = 0.0 if is_noise and not in_L < size_in_L else max(in_L2 / size_in_L2, in_L / size_in_L)
        shares = np.array([control, state and state / state_size])
    return Distance(*np.where(np.isnan(shares), np.inf, shares).tolist())
