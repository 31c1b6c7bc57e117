"""The solver's origin and units for a control problem.

The origin is a state that the equation nearly allows, so that an offset of the state drops out. Each field
has a unit of its own, in which Euclidean norms are L² norms, and the misfit at the origin has size one.
"""

import math

import numpy as np

from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.reductions import NEGLIGIBLE, norms, total, totals, typical
from pmm_petsc.control.equation.gains import Gains
from pmm_petsc.control.model import ControlModel
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.scaled import Units
from pmm_petsc.problem.standard_form import StandardForm

_ROUGHNESS = 10  # by which a misfit's norm may exceed that of its smooth part, which the adjoint shows
_SETTLED, _MOST_CYCLES = 1e-2, 60  # the uncontrolled state is solved to this share of its misfit


def control_units(form: StandardForm, model: ControlModel, gains: Gains, start: Estimate | None) -> Units:
    comm, states, controls = form.comm, model.states, model.controls
    x, adjoint = field_units(model, gains)
    is_slack = _take_units_of_slacks(form, model, x) if gains.slacks else None
    origin = np.zeros(x.size)
    idle = np.clip(0.0, form.variables.lower[controls], form.variables.upper[controls])
    origin[states] = uncontrolled_state(form, model) if start is None else start.x[states]

    gradient = form.c.copy()
    if model.facts.has_cross_terms:
        gradient += times(form.Q, origin)
    else:
        gradient[states] += model.H.times(origin[states])
    row_unit, row_push, row_distance = np.zeros(0), 0.0, 0.0
    smooth_part, on_states, on_controls = _slopes(model, gradient, x, adjoint)
    slope = size = min(on_states, _ROUGHNESS * smooth_part) + on_controls
    if is_slack is not None:  # without curvature a slope says nothing of how far the solution is
        size += norms(comm, (gradient * x * ~is_slack)[controls])[0] - on_controls
    if gains.mode is not None:
        row_unit, row_push, row_distance, pull = _further_rows(form, model, x, origin, gains.mode)
        smooth_part, on_states, on_controls = _slopes(model, pull, x, adjoint)
        pull_slope = min(on_states, _ROUGHNESS * smooth_part) + on_controls
        slope, size = slope + pull_slope, max(size, min(pull_slope, row_distance))
    outside = np.clip(origin, form.variables.lower, form.variables.upper) - origin
    control = idle if start is None else start.x[controls]
    push = max(row_push, *norms(comm, outside / x, control / x[controls]))
    if gains.curved:
        size = max(size, push) or 1.0
        objective = size * max(size, slope)
    else:  # only bounds and kinks stop a linear objective
        bound = typical(comm, (form.variables.lower - origin) / x, (form.variables.upper - origin) / x)
        size = max(row_distance or bound * math.sqrt(totals(comm, x.size)[0]), push) or 1.0
        objective = size * (slope or 1.0)
    return Units(size * x, size * np.concatenate([1 / adjoint, row_unit]), float(objective), origin, gradient)


def _slopes(model: ControlModel, gradient: np.ndarray, x: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """The norms of a gradient's adjoint, of its part on the states, and of that on the controls."""
    smooth = model.solver.solve_transpose(gradient[model.states] * ~model.operator.isolated) / adjoint
    gradient = gradient * x
    return norms(model.comm, smooth, gradient[model.states], gradient[model.controls])


def _take_units_of_slacks(form: StandardForm, model: ControlModel, x: np.ndarray) -> np.ndarray:
    """Change x so that a slack, or a peak, moves its rows as far as the other unknowns do. Marks those."""
    assert model.gains.mode is not None
    is_slack = np.zeros(x.size, dtype=bool)
    with model.rows_beside(form) as E, E.mapped(np.abs) as sizes:
        reach = sizes.times(np.abs(model.gains.mode))
        for field in model.gains.slacks:
            own, entries = np.zeros(x.size), np.arange(x.size)[model.controls][field]
            own[entries] = 1 / math.sqrt(total(form.comm, model.weights[entries].sum()))
            is_slack[entries] = True
            moves = sizes.times(own)
            x[entries] *= typical(form.comm, reach[moves > 0] / moves[moves > 0]) or 1.0
    return is_slack


def _further_rows(
    form: StandardForm, model: ControlModel, x: np.ndarray, origin: np.ndarray, mode: np.ndarray
) -> tuple[np.ndarray, float, float, np.ndarray]:
    """The rows' units, their violation at the origin, the way to their kinks, and their gradient there."""
    f = form.rows[model.size :]
    with model.rows_beside(form) as E, E.mapped(np.square) as squares:
        unit, value, speed = np.sqrt(squares.times(x**2)), E.times(origin), np.abs(E.times(mode))
        pull = E.transpose_times(np.where(value < f.kink, f.left, np.where(value > f.kink, f.right, 0.0)))
    sides = np.abs([f.lower, f.upper, f.kink])
    unit = np.where(unit > 0, unit, np.where(np.isfinite(sides), sides, 0.0).max(axis=0, initial=0.0))
    unit[unit == 0] = 1.0
    # Only rows that pull say how far the solution is: a soft bound may lie anywhere.
    cost = f(value)
    slope = np.divide(cost, np.abs(value - f.kink), out=np.zeros(cost.size), where=cost > 0)
    way, rate = totals(form.comm, cost.sum(), slope @ speed)
    violation = norms(form.comm, (np.clip(value, f.lower, f.upper) - value) / unit)[0]
    return unit, violation, way / rate if rate else 0.0, pull


def field_units(model: ControlModel, gains: Gains) -> tuple[np.ndarray, np.ndarray]:
    """Of each unknown and each adjoint."""
    structure = model.structure
    state, adjoint, control = np.empty(model.size), np.empty(model.size), np.empty(model.B.shape[1])
    for field, unit in zip(structure.control_fields, gains.controls, strict=True):
        control[field] = unit
    diagonal = model.K.diagonal()
    for field, state_unit, adjoint_unit in zip(
        structure.state_fields, gains.states, gains.adjoints, strict=True
    ):
        state[field], adjoint[field] = state_unit, adjoint_unit
        # A row that holds only its diagonal entry may have any size. Give it that of the others.
        isolated = np.arange(model.size)[field][model.operator.isolated[field]]
        adjoint[isolated] *= model.operator.typical_entry(diagonal, field) / np.abs(diagonal[isolated])
    x = 1 / np.sqrt(model.weights)
    adjoint *= x[model.states]
    x[model.states] *= state
    x[model.controls] *= control
    return x, adjoint


def uncontrolled_state(form: StandardForm, model: ControlModel) -> np.ndarray:
    """Cycle until the corrections are small beside the misfit, or are round-off."""
    idle = np.clip(0.0, form.variables.lower[model.controls], form.variables.upper[model.controls])
    residual = form.rows.lower[model.rows] - model.B.times(idle)
    gradient, unit = form.c[model.states].copy(), field_units(model, model.gains)[0][model.states]
    state, last = np.zeros(model.size), math.inf
    if model.operator.is_shifted:  # a shift pulls the state to zero, which an offset must not change
        state, x = _level_of_target(form, model), np.zeros(form.c.size)
        x[model.states] = state
        residual -= times(form.G, x)[model.rows]
        gradient += model.H.times(state)
    for _ in range(_MOST_CYCLES if norms(form.comm, residual)[0] else 0):
        correction = model.solver.solve(residual)
        state += correction
        residual -= model.K.times(correction)
        gradient += model.H.times(correction)
        change, misfit, whole = norms(form.comm, correction / unit, gradient * unit, state / unit)
        if change <= max(_SETTLED * misfit, np.finfo(float).eps * whole) or not change < last:
            break
        last = change
    return state


def _level_of_target(form: StandardForm, model: ControlModel) -> np.ndarray:
    """In each field, the constant that costs least."""
    level = np.zeros(model.size)
    for field in model.structure.state_fields:
        one = np.zeros(model.size)
        one[field] = 1.0
        slope, curvature, trace = totals(
            form.comm, form.c[model.states] @ one, one @ model.H.times(one), model.H.diagonal() @ one
        )
        level[field] = -slope / curvature if curvature > NEGLIGIBLE * trace else 0.0
    return level
