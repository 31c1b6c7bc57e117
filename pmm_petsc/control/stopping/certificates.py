"""A proof that no control meets the state bounds, from the drift of their multipliers."""

import numpy as np

from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.certificates import farkas_margin, farkas_proof

_TOLERANCE = 1e-10
_REFINEMENTS = 8  # two reach round-off, but a singular K gains only a digit or two in each


def infeasibility_proof(problem: ScaledControl, before: Point, after: Point) -> np.ndarray | None:
    """The adjoint drifts as loosely as it is solved for. Solve K'y = −μ for it properly, and test that."""
    drift = after.multiplier - before.multiplier
    y, states = drift[problem.rows], problem.states
    drift[states] *= drift[states] * after.multiplier[states] > 0  # a bound that has let go takes no part
    drift[states] = problem.state_terms.support(drift[states])[0]
    y[problem.model.size :] = problem.further_terms.support(drift[problem.further])[0]
    if not farkas_margin(problem, y, drift[problem.x]) > 0:
        return None
    for _ in range(_REFINEMENTS if problem.model.operator.is_shifted else 2):
        Gty = problem.products(np.zeros(problem.n), y).Gty
        correction = np.zeros(problem.model.size)
        problem.improve(Gty[states] + drift[states], correction, _TOLERANCE, adjoint=True)
        y[problem.model.rows] -= correction
        if (proof := farkas_proof(problem, y, after, entries=problem.stiffness)) is not None:
            break
    return proof
