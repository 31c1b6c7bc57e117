"""A start for a control problem. An interpolated control is wrong mainly at its kinks; find those first."""

import numpy as np

from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.nonsmooth.piecewise import Point

_SWEEPS, _MOMENTUM = 3, 0.5  # enough to invert a mass matrix roughly, which saves a Newton step
_LEAST_WEIGHT = 0.04  # of a proximal step, for a control that costs next to nothing


def start_near(problem: ScaledControl, x: np.ndarray, multiplier: np.ndarray) -> Point:
    Qx, Gty, Gx = problem.products(x, multiplier[problem.rows])
    value, controls = np.concatenate([x, Gx]), problem.controls
    value[controls], multiplier[controls] = _settled(problem, x[controls], -(problem.c + Qx + Gty)[controls])
    # Or the equation's residual, magnified by h⁻², would pass into the adjoint.
    value[problem.adjoints] = problem.piecewise.lower[problem.adjoints]
    return problem.piecewise.project(value, multiplier, np.broadcast_to(1.0, value.size))


def _settled(problem: ScaledControl, start: np.ndarray, descent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Controls and their multipliers after accelerated proximal gradient steps, with the adjoint held."""
    equation, controls = problem.equation, problem.controls
    f, scale, curvature = problem.piecewise[controls], problem.scale[controls], problem.curvature[controls]
    weights = np.maximum(curvature, _LEAST_WEIGHT)
    hessian, proximal = equation.C, weights - curvature
    last, (now, multiplier, _) = start, f.project(start, descent, weights)
    for _ in range(_SWEEPS if equation.control_is_like_a_mass else 0):
        ahead = (1 + _MOMENTUM) * now - _MOMENTUM * last
        moved = ahead - start
        slope = descent - scale * hessian.times(scale * moved) - proximal * moved
        last, (now, multiplier, _) = now, f.project(ahead, slope, weights)
    return now, multiplier
