"""The last check before OPTIMAL: the stopping test, with solves whose true residuals are seen to converge.

In scaled units K⁻¹ has norm one, so what a solve leaves of its residual bounds its error, whatever the cycle
that preconditions it may miss. That doubt goes into the error bound, as does the round-off in the data.
"""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.krylov import Action, Krylov
from pmm_petsc.backend.reductions import maxima, norms, total
from pmm_petsc.control.errors import (
    BOUND_PER_TOLERANCE,
    ControlErrors,
    Corrections,
    control_errors,
    point_sizes,
)
from pmm_petsc.control.stopping import ReducedTest, Solve
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.result import Residuals

_EPS = float(np.finfo(float).eps)
_KRYLOV = {"ksp_type": "fgmres", "ksp_max_it": 60, "ksp_min_it": 1}
_TIGHTEST = 1e-10  # a residual that has fallen so far leaves no doubt, even in rows far stiffer than the rest
_DOUBT_PER_ERROR, _DOUBT_PER_ALLOWANCE = (
    3,
    0.3,
)  # a solve's doubt may be this much of the error, and of the limit
_POOR_CYCLE = 2  # solves that find an error this many times the estimate show that the cycle misses a mode
_NOISE_MARGIN = 4  # errors within this factor of the estimate of round-off are put down to it
_FAINT = 1e-2  # round-off below this share of the bound is not worth two cycles


class Checked(NamedTuple):
    assessment: Assessment
    cycle_is_poor: bool
    at_round_off: bool


@PETSc.Log.EventDecorator("PMMCheck")
def last_check(test: ReducedTest, candidate: Assessment, tolerance: float) -> Checked:
    problem, point = test.problem, candidate.point
    products, primal, dual = problem.residuals(point)
    # Errors of the size that the estimate found take up this share of the tolerance.
    used = max(candidate.error / tolerance, _EPS)
    share = min(_DOUBT_PER_ERROR, _DOUBT_PER_ALLOWANCE / used) if used <= 1 else _DOUBT_PER_ALLOWANCE
    state_scale = max(
        candidate.primal_norm, candidate.dual_norm / max(math.sqrt(problem.weakest_curvature), 1)
    )
    failures: list[bool] = []
    corrections = test.corrections(
        primal,
        dual,
        _converged(test, problem.state_operator, problem.state_cycle, share * state_scale, failures),
        _converged(
            test, problem.adjoint_operator, problem.adjoint_cycle, share * candidate.dual_norm, failures
        ),
    )
    del primal, dual
    if any(failures):
        unknown = Residuals(math.inf, math.inf, math.inf)
        return Checked(candidate._replace(residuals=unknown), cycle_is_poor=True, at_round_off=False)

    errors, sizes = (
        control_errors(problem, point, corrections),
        point_sizes(problem, point, products, corrections),
    )
    checked = test.assessment(point, candidate.objective, errors, sizes)
    poor = checked.size > _POOR_CYCLE * candidate.size
    bound, at_round_off = errors.bound, False
    if checked.error > tolerance or _round_off_may_count(test, point, errors):
        noise = round_off(test, point)
        if 0 < bound < math.inf:
            bound *= 1 + noise.energy / errors.energy
        at_round_off = checked.error > tolerance and is_round_off(checked, noise, tolerance)
    if at_round_off:
        # No better point can be told from this one. The gap decides, unless it is lost in the objective.
        gap = errors.gap / max(sizes.decrease, _EPS / tolerance)
        residuals = Residuals(
            min(checked.residuals.primal, tolerance), min(checked.residuals.dual, tolerance), gap
        )
        checked = checked._replace(residuals=residuals, control_error=0.0)
    checked = checked._replace(error_bound=bound / (1 - bound) if bound < 1 else math.inf)
    if checked.error <= tolerance:
        gradient = (
            problem.c[problem.states]
            + products.Qx[problem.states]
            + corrections.hessian_state[problem.states] / 2
        )
        change = total(problem.comm, gradient @ corrections.state)
        checked = checked._replace(
            point=_corrected(test, point, corrections), objective=checked.objective + change
        )
    return Checked(checked, poor and not at_round_off, at_round_off)


def _converged(
    test: ReducedTest, operator: Action, cycle: Action, doubt: float, failures: list[bool]
) -> Solve:
    problem = test.problem

    def solve(rhs: np.ndarray) -> tuple[np.ndarray, float]:
        krylov = Krylov(problem.comm, rhs.size, operator, cycle, problem.equation.prefix + "check_", _KRYLOV)
        solution = np.empty_like(rhs)
        outcome = krylov.solve(rhs, solution, _TIGHTEST, doubt)
        krylov.destroy()
        failures.append(not outcome.converged)
        return solution, outcome.residual if outcome.residual <= doubt else 0.0

    return solve


def _corrected(test: ReducedTest, point: Point, corrections: Corrections) -> Point:
    """The same control with the state and the multipliers that the check has found for it."""
    problem, states = test.problem, test.problem.states
    value, multiplier, box = point.value.copy(), point.multiplier.copy(), problem.piecewise[states]
    value[states] = np.clip(value[states] + corrections.state * ~point.active[states], box.lower, box.upper)
    multiplier[problem.adjoints] += corrections.adjoint
    controls = problem.controls
    low, high = problem.control_terms.subgradients(value[controls])
    multiplier[controls] = np.clip(multiplier[controls] - corrections.gradient, low, high)
    return Point(value, multiplier, point.active)


def round_off(test: ReducedTest, point: Point) -> ControlErrors:
    """The errors that residuals of ε times their own terms stand for, if all have one sign."""
    problem = test.problem
    signs = np.random.default_rng(problem.comm.rank).choice([-1.0, 1.0], point.value.size)
    x, y = signs[problem.x] * point.value[problem.x], signs[problem.rows] * point.multiplier[problem.rows]
    # With random signs a sum is about as large as its terms. The equation's terms hold the state's offset.
    Qx, Gty, _ = problem.products(x, y)
    Gx = problem.products(x + signs[problem.x] * problem.scaled_origin(), y).Gx
    dual = np.abs(problem.c) + np.abs(Qx) + np.abs(Gty) + np.abs(point.multiplier[problem.x])
    on_controls = _EPS * dual[problem.controls]
    dual[problem.controls] = 0.0
    noise = test.corrections(_EPS * np.abs(Gx), _EPS * dual)
    return control_errors(problem, point, noise._replace(gradient=np.abs(noise.gradient) + on_controls))


def is_round_off(assessment: Assessment, noise: ControlErrors, tolerance: float) -> bool:
    """Whether each error is within the tolerance, or else no larger than round-off."""
    primal, dual, gap = assessment.residuals
    state_is_noise = assessment.primal_norm <= _NOISE_MARGIN * noise.state
    gradient_is_noise = assessment.dual_norm <= _NOISE_MARGIN * noise.gradient
    control_is_noise = (
        BOUND_PER_TOLERANCE * assessment.control_error <= _NOISE_MARGIN * noise.bound < math.inf
    )
    return (state_is_noise and gradient_is_noise) or (
        (state_is_noise or primal <= tolerance)
        and (gradient_is_noise or dual <= tolerance)
        and (control_is_noise or assessment.control_error <= tolerance)
        and gap <= tolerance
    )


def _round_off_may_count(test: ReducedTest, point: Point, errors: ControlErrors) -> bool:
    """By a cheap overestimate: ε times the condition of K times the whole state."""
    problem = test.problem
    if not 0 < errors.bound < math.inf:
        return False
    whole = (point.value[problem.x] + problem.scaled_origin())[problem.states]
    state, adjoint = norms(problem.comm, whole, point.multiplier[problem.adjoints])
    condition = maxima(problem.comm, np.abs(problem.operator_diagonal()))[0]
    return bool(
        _EPS * condition * (state + adjoint / math.sqrt(problem.weakest_curvature)) > _FAINT * errors.energy
    )
