"""From the errors of a point's state and adjoint to a bound on the error of its control.

Let the state miss the control's own by ε. Take the exact adjoint for the state plus θε, and let r be what is
left of the control's gradient with the best subgradient. Let the reduced Hessian R be at least the diagonal
L. Since subgradients are monotone, the control's error e has

    ‖e‖²_R  ≤  (‖r‖_L⁻¹ + (1 − θ)‖ε‖_H) ‖e‖_R  +  |μ|'|ε| + ‖μ‖₁ max(violation),

where μ is the multiplier of the state bounds. No term depends on the size of the state, or on any unit.
"""

import math
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.reductions import anywhere, maxima, norms, totals
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.control.stopping.repair import RowRepair
from pmm_petsc.nonsmooth.piecewise import Point

BOUND_PER_TOLERANCE = 100  # OPTIMAL means an error bound of at most this many times pmm_tol
_CANCELLATION = 1e-4  # a product c'v counts as no smaller than this share of ‖c‖‖v‖
_GAIN = 2  # by which the power method may fall short


class Corrections(NamedTuple):
    """What solves with K and K' say of a point, in scaled units."""

    state: np.ndarray  # ε: add it to the state
    hessian_state: np.ndarray  # Hε
    adjoint: np.ndarray  # add it to the adjoint
    gradient: np.ndarray  # the dual residual of the controls after these
    rows: np.ndarray  # the further rows' true values less the point's
    doubt: tuple[float, float] = (0.0, 0.0)  # norms of the residuals that the two solves left


class Sizes(NamedTuple):
    """What errors are relative to. None of them holds an offset of the state."""

    state: float
    adjoint: float
    gradient: float
    control: float  # in the norm of L
    decrease: float  # of the objective, from the idle control to this one


class ControlErrors(NamedTuple):
    """Absolute and scaled, but for the bound."""

    state: float
    adjoint: float
    gradient: float
    least_gradient: float  # with the best subgradient
    gap: float
    energy: float  # at least ‖e‖_R
    bound: float  # at least ‖e‖/‖u‖ in L², and in the norm of L


def point_sizes(problem: ScaledControl, point: Point, Qx: np.ndarray, corrections: Corrections) -> Sizes:
    controls, x = problem.controls, point.value[problem.x]
    u, z, f = x[controls], point.multiplier[controls], problem.control_terms
    # With v the move from the idle control and its state, the decrease is ½v'Qv − (gradient of the rest)'v.
    idle, curvature_at_idle = problem.idle
    moved = x - idle
    quadratic = moved @ Qx - idle @ Qx + curvature_at_idle
    slack = z @ moved[controls] - f.total(u) + problem.idle_cost
    state_move, adjoint = moved[problem.states], point.multiplier[problem.adjoints] + corrections.adjoint
    cost = problem.c[controls] + Qx[controls]
    through_state = corrections.gradient - cost - z
    rows, at_idle = problem.further, problem.further_values(idle)
    on_rows = point.multiplier[rows] @ (point.value[rows] - at_idle)
    on_rows += (problem.further_terms(at_idle) - problem.further_terms(point.value[rows])).sum()
    quadratic, slack, held, *squares = totals(
        problem.comm,
        quadratic,
        slack,
        point.multiplier[problem.states] @ state_move + on_rows,
        *(v @ v for v in (state_move, adjoint, moved[controls], cost, through_state, z)),
        u @ (problem.least_curvature * u),
    )
    state, adjoint_size, move, *terms, control = np.sqrt(squares)
    decrease = max(quadratic, 0.0) / 2 + max(slack, 0.0) + abs(held)
    if not problem.is_strongly_convex:  # the way to a feasible point may be level, as to a peak of zero
        decrease = max(decrease, _CANCELLATION * terms[0] * move)
    # Where the target is met the terms vanish, but the slope of the way there does not.
    gradient = max(*terms, decrease / move if move else 0.0)
    # The adjoint shows the misfit, which was one at the origin. It grows beyond if bounds cannot be met.
    state = max(state, min(adjoint_size, 1.0), move if problem.further_rows else 0.0)
    return Sizes(state, max(adjoint_size, gradient), gradient, control, decrease)


def control_errors(
    problem: ScaledControl,
    point: Point,
    corrections: Corrections,
    repair: RowRepair | None = None,
    with_contact: bool = True,
) -> ControlErrors:
    comm, L, theta = problem.comm, problem.least_curvature, problem.feedback
    u = point.value[problem.controls]
    residual, margin = best_residual(problem, point, corrections.gradient)
    in_L = residual @ (residual / L) if problem.is_strongly_convex else 0.0
    squares = (v @ v for v in (corrections.state, corrections.adjoint, corrections.gradient, residual, u))
    in_H, unit = corrections.state @ corrections.hessian_state, problem.control_unit()
    sums = totals(comm, *squares, in_H, in_L, (unit * u) @ (unit * u), u @ (L * u))
    state, adjoint, gradient, left, size, in_H, in_L, size_in_L2, size_in_L = np.sqrt(np.abs(sums))
    state_doubt, adjoint_doubt = corrections.doubt
    doubt = adjoint_doubt + theta * state_doubt
    from_state = (1 - theta) * (in_H + state_doubt)
    contact = 0.0
    if with_contact and problem.has_state_bounds:
        contact += _contact_gap(problem, point, corrections.state)
    if with_contact and problem.further_rows:
        contact += _row_gap(problem, point, corrections.rows)
        state = math.hypot(state, norms(comm, corrections.rows)[0])

    # Without strong convexity the control is taken to be wrong by no more than its own size.
    gap = (left + doubt) * max(size, left) + from_state**2 / 2 + contact
    if problem.model.operator.is_shifted:  # the state cannot be corrected, so its error costs in first order
        gap += norms(comm, point.multiplier[problem.adjoints])[0] * (state + state_doubt)
    # The errors of state and adjoint move no entry of the gradient by more than this.
    unsure = 2 * (in_H + state_doubt + adjoint_doubt)
    if (
        contact == 0
        and not problem.model.operator.is_shifted
        and not anywhere(comm, (margin <= unsure).any())
    ):
        bound = 0.0 if problem.is_strongly_convex else math.inf  # every control is held, and so is right
        return ControlErrors(state, adjoint, gradient, left, 0.0, 0.0, bound)
    if not problem.is_strongly_convex:
        return ControlErrors(state, adjoint, gradient, left, gap, math.inf, math.inf)
    linear = in_L + doubt / math.sqrt(problem.weakest_curvature) + from_state
    energy = (linear + math.sqrt(linear**2 + 4 * contact)) / 2
    if repair is not None and repair.applies and contact > linear**2:
        length, left_in_rows, row_doubt = repair(point, corrections.rows)
        # The state's share of R has a norm near one for each control field, by the power method.
        move = length * math.sqrt(
            _GAIN * len(problem.model.structure.control_fields) + problem.largest_curvature
        )
        rest = sum(_row_gap(problem, point, left_in_rows + sign * row_doubt) for sign in (-1, 1))
        energy = min(energy, move + (linear + move + math.sqrt((linear + move) ** 2 + 4 * rest)) / 2)
    # A control that is held by a margin m adds m|e| to the left side. Beyond √‖R‖·energy that makes it right.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reach = np.fmin(1 / L, np.square(2 * energy / np.maximum(margin, 0.0)))
    if contact == 0:
        reach *= margin <= energy * math.sqrt(1 + problem.largest_curvature)
    in_L = energy
    if contact:
        in_L = min(energy, (linear + math.sqrt(linear**2 + 4 * contact / problem.curvature_per_least)) / 2)
    # ‖e‖/‖u‖ if Σ e²/reach ≤ in_L²: the larger of that in L² and that in L, where each field counts.
    widest, bound = math.sqrt(maxima(comm, unit**2 * reach)[0]), 0.0
    if widest and in_L:
        bound = in_L * max(widest / size_in_L2, 1 / size_in_L) if size_in_L else math.inf
    return ControlErrors(state, adjoint, gradient, left, min(gap, energy**2 / 2), energy, bound)


def best_residual(
    problem: ScaledControl, point: Point, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least dual residual that a subgradient allows, and how far that is from the ends of its range."""
    f, u, z = problem.control_terms, point.value[problem.controls], point.multiplier[problem.controls]
    wanted = z - gradient
    return f.nearest(u, wanted)[0] - wanted, f.margin(u, wanted)


def _contact_gap(problem: ScaledControl, point: Point, state_error: np.ndarray) -> float:
    """|μ|'|ε| + ‖μ‖₁ max(violation), field by field, with this μ standing for the optimal one."""
    states, box = problem.states, problem.state_terms
    root = np.sqrt(problem.model.weights[states])
    state, multiplier = point.value[states] + state_error, np.abs(point.multiplier[states])
    violation = np.abs(state - np.clip(state, box.lower, box.upper)) / root
    fields = problem.model.structure.state_fields
    *masses, near = totals(
        problem.comm, *(multiplier[field] @ root[field] for field in fields), multiplier @ np.abs(state_error)
    )
    return float(near + maxima(problem.comm, *(violation[field] for field in fields)) @ masses)


def _row_gap(problem: ScaledControl, point: Point, error: np.ndarray) -> float:
    """|f(v) − f(s) − y(v − s)| + ‖y‖ ‖violation‖ for the true values v of the rows beside the equation."""
    f, s, y = (
        problem.further_terms,
        point.value[problem.further],
        point.multiplier[problem.further],
    )
    true = s + error
    violation = true - np.clip(true, f.lower, f.upper)
    bounded = np.where(np.isfinite(f.lower) | np.isfinite(f.upper), y, 0.0)
    excess, *squares = totals(
        problem.comm, np.abs(f(true) - f(s) - y * error).sum(), bounded @ bounded, violation @ violation
    )
    return float(excess + math.sqrt(squares[0] * squares[1]))
