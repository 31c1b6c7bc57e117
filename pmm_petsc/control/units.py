"""The solver's origin and units for a control problem.

The origin is a state that the equation nearly allows, so that an offset of the state drops out. Each field
has a unit of its own, in which Euclidean norms are L² norms, and the misfit at the origin has size one.
"""

import math

import numpy as np

from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.reductions import norms, totals, typical
from pmm_petsc.control.equation.gains import Gains
from pmm_petsc.control.equation.state_equation import StateEquation
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.scaled import Units
from pmm_petsc.problem.standard_form import StandardForm

_ROUGHNESS = 10  # by which a misfit's norm may exceed that of its smooth part, which the adjoint shows
_SETTLED, _MOST_CYCLES = 1e-2, 60  # the uncontrolled state is solved to this share of its misfit


def control_units(form: StandardForm, equation: StateEquation, gains: Gains, start: Estimate | None) -> Units:
    comm, states, controls = form.comm, equation.states, equation.controls
    x, adjoint = _field_units(equation, gains)
    origin = np.zeros(x.size)
    idle = np.clip(0.0, form.variables.lower[controls], form.variables.upper[controls])
    origin[states] = _uncontrolled_state(form, equation, idle, x) if start is None else start.x[states]

    gradient = form.c if form.Q is None else form.c + times(form.Q, origin)
    smooth = equation.solver.solve_transpose(gradient[states] * ~equation.isolated) / adjoint
    outside = np.clip(origin, form.variables.lower, form.variables.upper) - origin
    gradient = gradient * x
    control = idle if start is None else start.x[controls]
    on_states, smooth_part, on_controls, *pushes = norms(
        comm, gradient[states], smooth, gradient[controls], outside / x, control / x[controls]
    )
    slope = min(on_states, _ROUGHNESS * smooth_part) + on_controls
    if gains.curved:
        size = max(slope, *pushes) or 1.0
        objective = size**2
    else:  # only the bounds stop a linear objective
        bound = typical(comm, (form.variables.lower - origin) / x, (form.variables.upper - origin) / x)
        size = max(bound * math.sqrt(totals(comm, x.size)[0]), *pushes) or 1.0
        objective = size * (slope or 1.0)
    return Units(size * x, size / adjoint, float(objective), origin)


def _field_units(equation: StateEquation, gains: Gains) -> tuple[np.ndarray, np.ndarray]:
    """Of each unknown and each adjoint."""
    structure = equation.structure
    state, adjoint, control = np.empty(equation.size), np.empty(equation.size), np.empty(equation.B.shape[1])
    for field, unit in zip(structure.control_fields, gains.controls, strict=True):
        control[field] = unit
    diagonal = equation.K.diagonal()
    for field, state_unit, adjoint_unit in zip(
        structure.state_fields, gains.states, gains.adjoints, strict=True
    ):
        state[field], adjoint[field] = state_unit, adjoint_unit
        # A row that holds only its diagonal entry may have any size. Give it that of the others.
        isolated = np.arange(equation.size)[field][equation.isolated[field]]
        adjoint[isolated] *= equation.typical_entry(diagonal, field) / np.abs(diagonal[isolated])
    x = 1 / np.sqrt(equation.weights)
    adjoint *= x[equation.states]
    x[equation.states] *= state
    x[equation.controls] *= control
    return x, adjoint


def _uncontrolled_state(
    form: StandardForm, equation: StateEquation, idle: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """Cycle until the corrections are small beside the misfit, or are round-off."""
    residual = form.rows.lower[equation.rows] - equation.B.times(idle)
    gradient, unit = form.c[equation.states].copy(), unit[equation.states]
    state, last = np.zeros(equation.size), math.inf
    for _ in range(_MOST_CYCLES if norms(form.comm, residual)[0] else 0):
        correction = equation.solver.solve(residual)
        state += correction
        residual -= equation.K.times(correction)
        gradient += equation.H.times(correction)
        change, misfit, whole = norms(form.comm, correction / unit, gradient * unit, state / unit)
        if change <= max(_SETTLED * misfit, np.finfo(float).eps * whole) or not change < last:
            break
        last = change
    return state
