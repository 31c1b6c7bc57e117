"""How large a state and an adjoint each control makes, found by the power method on the reduced Hessian."""

import math
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.reductions import totals
from pmm_petsc.control.equation.state_equation import StateEquation
from pmm_petsc.problem.structure import Entries

_SETTLED, _MOST_STEPS = 2, 4  # ‖Rv‖ within this factor of v'Rv shows v to be near the dominant mode


class Gains(NamedTuple):
    """A unit for each field. A control of L² norm one in its unit changes the state's cost by at most ½.

    It also makes a state and an adjoint of at most norm one in theirs.
    """

    states: np.ndarray
    controls: np.ndarray
    adjoints: np.ndarray
    mode: np.ndarray | None  # the sum of such controls and states, if other rows than the equation need it
    curved: bool  # False for a linear objective, in which only the ratios of the units mean anything


def measure_gains(equation: StateEquation, keep_mode: bool) -> Gains:
    structure = equation.structure
    states, adjoints = np.zeros((2, len(structure.state_fields)))
    controls, curved = np.ones(len(structure.control_fields)), False
    mode = np.zeros(equation.weights.size) if keep_mode else None
    for number, field in enumerate(structure.control_fields):
        curvature, control, state, adjoint = _dominant_mode(equation, field)
        curved |= curvature > 0
        controls[number] = 1 / math.sqrt(curvature or 1.0)
        states = np.maximum(states, controls[number] * _field_norms(equation, state))
        adjoints = np.maximum(adjoints, controls[number] * _field_norms(equation, adjoint))
        if mode is not None:
            mode[equation.states] += controls[number] * state
            mode[equation.controls] += controls[number] * control

    # A part that the dominant mode hardly moves, such as a pressure, would get too small a unit to be judged
    # in. A unit residual in any row must cost no more than ½, and move no field by more than its unit.
    # So would a state that has died away by the time that it is observed.
    uneven = len(structure.parts) > 1 or structure.steps
    responses = [_response(equation, field) for field in structure.state_fields if uneven]
    for number, (_, cost) in enumerate(responses):
        adjoints[number] = max(adjoints[number], cost)

    # For a field that no control reaches, or that no cost depends on: state unit × adjoint unit = ‖K⁻¹‖.
    for number in np.flatnonzero(states * adjoints == 0).tolist():
        moves, _ = responses[number] if responses else _response(equation, structure.state_fields[number])
        gain = moves[number] or 1.0
        states[number] = states[number] or (gain / adjoints[number] if adjoints[number] else 1.0)
        adjoints[number] = gain / states[number]
    for number, (moves, _) in enumerate(responses):
        states = np.maximum(states, moves / adjoints[number])
    return Gains(states, controls, adjoints, mode, curved)


def _response(equation: StateEquation, field: Entries) -> tuple[np.ndarray, float]:
    """The norm of each field of the state y for a source of norm one in this field's rows, and √(y'Hy)."""
    source = np.zeros(equation.size)
    source[field] = equation.operator.compatible(equation.operator.smooth_probe(equation.size))[field]
    source *= ~equation.operator.isolated
    source /= _field_norms(equation, source / equation.weights[equation.states]).max() or 1.0
    state = equation.solver.solve(source)
    cost = totals(equation.comm, state @ equation.H.times(state))[0]
    return _field_norms(equation, state), math.sqrt(max(cost, 0.0))


def _dominant_mode(
    equation: StateEquation, field: Entries
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The largest curvature of one control field, and the control, state and adjoint of its mode."""
    comm, weights = equation.comm, equation.weights[equation.controls][field]
    control = np.zeros(equation.B.shape[1])
    mode = equation.operator.smooth_probe(weights.size)
    size = math.sqrt(totals(comm, weights @ mode**2)[0]) or 1.0
    for _ in range(_MOST_STEPS):
        control[field] = mode / size
        state = equation.solver.solve(equation.B.times(control))
        pull = equation.H.times(state)
        adjoint = equation.solver.solve_transpose(pull * ~equation.operator.isolated)
        mode = equation.B.transpose_times(adjoint)[field] / weights
        quotient, squared_size = totals(comm, state @ pull, weights @ mode**2)
        size = math.sqrt(squared_size)
        if size <= _SETTLED * quotient or size == 0:
            break
    if size == 0:  # the state costs nothing, so the control's own cost sets its unit
        size = float(
            np.divide(
                *totals(comm, equation.C.diagonal()[field].sum(), weights.sum() or np.finfo(float).tiny)
            )
        )
    return max(size, 0.0), control, state, adjoint


def _field_norms(equation: StateEquation, values: np.ndarray) -> np.ndarray:
    squares = equation.weights[equation.states] * values**2 * ~equation.operator.isolated
    return np.sqrt(
        totals(equation.comm, *(squares[field].sum() for field in equation.structure.state_fields))
    )
