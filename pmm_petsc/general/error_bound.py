"""A bound on ‖x − x*‖/‖x*‖ where Q is positive definite.

The answer x is refined to a point x̃ that meets the optimality conditions up to round-off. Then
‖x − x*‖ ≤ ‖x − x̃‖ + ‖x̃ − x*‖, and the last term is the effect of that round-off on the Newton system of
x̃, which is estimated from a few solves, as LAPACK does for its forward errors.
"""

import math
from collections.abc import Iterator

import numpy as np

from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.reductions import EPSILON, anywhere, maxima, norms
from pmm_petsc.general.stopping import EntrywiseTest
from pmm_petsc.linear.solver import Accuracy
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.newton import Newton
from pmm_petsc.pmm.subproblem import Subproblem

_BETAS = 1e10, 1e7  # the first hardly changes the Newton system; the second is for a factor that fails
_PROXIMAL = 1e-3  # as a share of the least curvature, and so the error that each refinement leaves
_FULL_STEPS, _SUBPROBLEMS, _DAMPED_STEPS = 4, 4, 10  # together no more than an easy solve
_REFINED = 100 * EPSILON  # the residual of x̃, beside the largest terms
_WEAK = 1e-10  # round-off could release an entry whose multiplier is this near to a slope
_PROBES, _SAFETY = 4, 10  # four normal samples all fall short of a tenth of their deviation once in 25,000
_ACCURACY = Accuracy(1e-8, size=None)


def error_bound(newton: Newton, test: EntrywiseTest, answer: Point, eigenvalue: float) -> float:
    """`eigenvalue` is the least of Q with a unit diagonal. Infinite if the refinement fails."""
    problem = test.problem
    least_curvature = eigenvalue / maxima(problem.comm, 1 / problem.hessian_diagonal)[0]
    for beta in _BETAS:
        proximal = min(_PROXIMAL * least_curvature, 1 / _BETAS[-1])
        betas = np.broadcast_to(beta, problem.n + problem.m)
        try:
            for point in _refinements(newton, answer, proximal, betas):
                subproblem = Subproblem(problem, point, proximal, betas)
                residual, terms = np.abs(subproblem.residual(point)), test.terms(point)
                sizes = maxima(problem.comm, terms[problem.x], terms[problem.rows])
                errors = maxima(problem.comm, residual[problem.x], residual[problem.rows])
                if np.all(errors <= _REFINED * np.maximum(sizes, EPSILON)):
                    return _bound(newton, subproblem, answer, residual + EPSILON * terms, sizes[0])
        except Breakdown:
            continue
    return math.inf


def _refinements(newton: Newton, answer: Point, proximal: float, beta: np.ndarray) -> Iterator[Point]:
    """Full steps, which need one factor if the active set is right; then PMM, which needs no such luck."""
    problem, point = newton.assess.problem, answer
    yield point
    for _ in range(_FULL_STEPS):
        if newton.deadline.has_passed():
            return
        step = newton.step(Subproblem(problem, point, proximal, beta), point, _ACCURACY)
        value, multiplier = point.value + step.value, point.multiplier + step.multiplier
        point = problem.piecewise.project(value, multiplier, np.ones(value.size))
        yield point
    point = answer
    for _ in range(_SUBPROBLEMS):
        subproblem = Subproblem(problem, point, proximal, beta)
        point = newton.solve(subproblem, _ACCURACY, _DAMPED_STEPS).reached.point
        yield point


def _bound(newton: Newton, subproblem: Subproblem, answer: Point, noise: np.ndarray, force: float) -> float:
    problem, refined = subproblem.problem, subproblem.centre
    comm, x, beta = problem.comm, problem.x, subproblem.beta
    firm = refined.active & (problem.piecewise.margin(refined.value, refined.multiplier) > _WEAK * force)
    curvature = problem.curvature_of_groups(refined, beta)
    # An entry that is only just held may move; yet holding it may magnify the noise in nearly parallel rows.
    random, effect = np.random.default_rng(comm.rank), np.zeros(problem.n)
    for held in [firm, refined.active] if anywhere(comm, (firm != refined.active).any()) else [firm]:
        felt = np.concatenate([noise[x], (noise * held)[problem.rows]])
        for _ in range(_PROBES if anywhere(comm, felt.any()) else 0):
            rhs = felt * random.standard_normal(felt.size)
            change = newton.linear.solve(subproblem.proximal, beta, held, rhs, _ACCURACY, curvature)
            effect = np.maximum(effect, np.abs(change[x]) * ~held[x])
    weights = 1.0 if problem.form.weights is None else np.sqrt(problem.form.weights)
    effect *= problem.value_unit()[x] * weights
    given, exact = (problem.user_x(point) * weights for point in (answer, refined))
    effect = _SAFETY * effect + EPSILON * np.abs(exact)
    distance, doubt, size = norms(comm, given - exact, effect, np.maximum(np.abs(exact) - effect, 0.0))
    if distance + doubt == 0:
        return 0.0
    # Twice the distance, so that the bound also holds against a reference with a small error of its own.
    return float((2 * distance + doubt) / size) if size else math.inf
