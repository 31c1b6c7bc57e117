"""Units whose Euclidean norms are L² norms, and where K⁻¹, B and the state's Hessian have norm one."""

import numpy as np

from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.reductions import norms, totals, typical
from pmm_petsc.control.state_equation import StateEquation
from pmm_petsc.problem.scaled import Units
from pmm_petsc.problem.standard_form import StandardForm

_ROUGHNESS = 10  # by which a target's norm may exceed that of its smooth part, which the adjoint shows


def pde_units(form: StandardForm, equation: StateEquation) -> Units:
    comm, states, controls = form.comm, equation.states, equation.controls
    root_weights = np.sqrt(equation.weights)
    x = 1 / root_weights
    x[controls] /= equation.control_gain

    curvature = 0.0
    if form.Q is not None:
        Q, smooth = borrowed(form.Q), np.zeros(x.size)
        smooth[states] = equation.response
        energy, size, diagonal, count = totals(
            comm, smooth @ Q.times(smooth), equation.weights @ smooth**2, Q.diagonal() @ x**2, x.size
        )
        Q.destroy()
        curvature = energy / size if energy > 0 else diagonal / count
    uncontrolled = root_weights[states] * equation.solver.solve(
        np.ascontiguousarray(form.rows.lower[equation.rows])
    )
    state_size, gradient = norms(comm, uncontrolled, form.c * x)
    if curvature > 0:
        state_size = max(state_size, min(gradient, _smooth_gradient(form, equation, x)) / curvature)
    if state_size == 0:
        with np.errstate(invalid="ignore"):
            bound = typical(comm, form.variables.lower / x, form.variables.upper / x)
        state_size = bound * np.sqrt(totals(comm, x.size)[0]) or 1.0
    objective = curvature * state_size**2 or gradient * state_size or 1.0
    return Units(state_size * x, state_size * root_weights[states] / equation.source_gain, float(objective))


def _smooth_gradient(form: StandardForm, equation: StateEquation, x: np.ndarray) -> float:
    """The size of c as the adjoint equation sees it, which stays finite when c acts on a boundary."""
    adjoint = equation.solver.solve_transpose(np.ascontiguousarray(form.c[equation.states]))
    on_controls = (form.c * x)[equation.controls]
    sizes = norms(form.comm, adjoint / x[equation.states] / equation.source_gain, on_controls)
    return float(_ROUGHNESS * sizes[0] + sizes[1])
