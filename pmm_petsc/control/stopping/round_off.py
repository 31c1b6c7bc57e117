"""How large the errors of a control problem are bound to stay in double precision."""

import math

import numpy as np

from pmm_petsc.backend.reductions import EPSILON, anywhere, maxima, norms
from pmm_petsc.control.stopping.errors import BOUND_PER_TOLERANCE, ControlErrors, control_errors
from pmm_petsc.control.stopping.estimate import ReducedTest
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import Assessment

_MARGIN = 4  # errors within this factor of the estimate of round-off are put down to it


def round_off(test: ReducedTest, point: Point, *, in_data: bool = False) -> ControlErrors:
    """The errors that residuals of ε times their own terms stand for, if all have one sign.

    The iteration works on differences from the origin. The user's data were rounded with the origin in them.
    """
    problem = test.problem
    signs = np.random.default_rng(problem.comm.rank).choice([-1.0, 1.0], point.value.size)
    # With random signs a sum is about as large as its terms.
    x, y = signs[problem.x] * point.value[problem.x], signs[problem.rows] * point.multiplier[problem.rows]
    Qx, Gty, Gx = problem.products(x, y)
    if in_data:
        Gx = problem.products(x + signs[problem.x] * problem.scaled_origin(), y).Gx
    dual = EPSILON * (np.abs(problem.c) + np.abs(Qx) + np.abs(Gty) + np.abs(point.multiplier[problem.x]))
    on_controls = dual[problem.controls].copy()
    dual[problem.controls] = 0.0
    noise = test.corrections(EPSILON * np.abs(Gx), dual)
    noise = noise._replace(gradient=np.abs(noise.gradient) + on_controls)
    # A solution moves in proportion to its data. Only the proof of an iterate's error takes a root.
    return control_errors(problem, point, noise, with_contact=not in_data)


def rough_round_off(test: ReducedTest, point: Point) -> tuple[float, float]:
    """Cheap overestimates for the state and for ‖e‖_R: ε times K's condition times the whole solution."""
    problem = test.problem
    whole = (point.value[problem.x] + problem.scaled_origin())[problem.states]
    growth = EPSILON * maxima(problem.comm, np.abs(problem.operator_diagonal()))[0]
    state, adjoint = growth * norms(problem.comm, whole, point.multiplier[problem.adjoints])
    return state, state + adjoint / math.sqrt(problem.weakest_curvature or math.inf)


def is_round_off(test: ReducedTest, assessment: Assessment, tolerance: float) -> bool:
    """Whether each error is within the tolerance, or else no larger than round-off."""
    problem, (primal, dual, gap) = test.problem, assessment.residuals
    # A control that is just about to leave zero has no size to be relative to.
    moves = (assessment.point.value[problem.controls] != problem.idle[0][problem.controls]).any()
    if max(primal, dual) <= tolerance and assessment.size**2 <= EPSILON and not anywhere(problem.comm, moves):
        return True
    noise = round_off(test, assessment.point)
    state_is_noise = assessment.primal_norm <= _MARGIN * noise.state
    gradient_is_noise = assessment.dual_norm <= _MARGIN * noise.gradient
    control_is_noise = BOUND_PER_TOLERANCE * assessment.control_error <= _MARGIN * noise.bound < math.inf
    return (state_is_noise and gradient_is_noise) or (
        (state_is_noise or primal <= tolerance)
        and (gradient_is_noise or dual <= tolerance)
        and (control_is_noise or assessment.control_error <= tolerance)
        and gap <= tolerance
    )
