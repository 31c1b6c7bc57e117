"""How large a state and an adjoint each control makes, found by the power method on the reduced Hessian."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pmm_petsc.backend.reductions import anywhere, totals
from pmm_petsc.control.equation.operator import smooth_probe
from pmm_petsc.problem.structure import Entries

if TYPE_CHECKING:
    from pmm_petsc.control.model import ControlModel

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
    slacks: tuple[Entries, ...]  # fields that move no state and have no curvature, so only rows give a unit


def measure_gains(model: ControlModel) -> Gains:
    structure = model.structure
    states, adjoints = np.zeros((2, len(structure.state_fields)))
    controls, curved = np.ones(len(structure.control_fields)), False
    mode, slacks = np.zeros(model.weights.size) if model.further_rows else None, []
    for number, field in enumerate(structure.control_fields):
        curvature, control, state, adjoint = _dominant_mode(model, field)
        curved |= curvature > 0
        controls[number] = 1 / math.sqrt(curvature or 1.0)
        states = np.maximum(states, controls[number] * _field_norms(model, state))
        adjoints = np.maximum(adjoints, controls[number] * _field_norms(model, adjoint))
        if mode is not None and not (curvature or anywhere(model.comm, state.any())):
            slacks.append(field)
        elif mode is not None:
            mode[model.states] += controls[number] * state
            mode[model.controls] += controls[number] * control

    # A part that the dominant mode hardly moves, such as a pressure, would get too small a unit to be judged
    # in. A unit residual in any row must cost no more than ½, and move no field by more than its unit.
    # So would a state that has died away by the time that it is observed.
    uneven = len(structure.parts) > 1 or structure.steps
    responses = [_response(model, field) for field in structure.state_fields if uneven]
    for number, (_, cost) in enumerate(responses):
        adjoints[number] = max(adjoints[number], cost)

    # For a field that no control reaches, or that no cost depends on: state unit × adjoint unit = ‖K⁻¹‖.
    for number in np.flatnonzero(states * adjoints == 0).tolist():
        moves, _ = responses[number] if responses else _response(model, structure.state_fields[number])
        gain = moves[number] or 1.0
        states[number] = states[number] or (gain / adjoints[number] if adjoints[number] else 1.0)
        adjoints[number] = gain / states[number]
    for number, (moves, _) in enumerate(responses):
        states = np.maximum(states, moves / adjoints[number])
    return Gains(states, controls, adjoints, mode, curved, tuple(slacks))


def _response(model: ControlModel, field: Entries) -> tuple[np.ndarray, float]:
    """The norm of each field of the state y for a source of norm one in this field's rows, and √(y'Hy)."""
    source = np.zeros(model.size)
    source[field] = model.operator.compatible(smooth_probe(model.comm, model.size))[field]
    source *= ~model.operator.isolated
    source /= _field_norms(model, source / model.weights[model.states]).max() or 1.0
    state = model.solver.solve(source)
    cost = totals(model.comm, state @ model.H.times(state))[0]
    return _field_norms(model, state), math.sqrt(max(cost, 0.0))


def _dominant_mode(model: ControlModel, field: Entries) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The largest curvature of one control field, and the control, state and adjoint of its mode."""
    comm, weights = model.comm, model.weights[model.controls][field]
    control = np.zeros(model.B.shape[1])
    mode = smooth_probe(model.comm, weights.size)
    size = math.sqrt(totals(comm, weights @ mode**2)[0]) or 1.0
    for _ in range(_MOST_STEPS):
        control[field] = mode / size
        state = model.solver.solve(model.B.times(control))
        pull = model.H.times(state)
        adjoint = model.solver.solve_transpose(pull * ~model.operator.isolated)
        mode = model.B.transpose_times(adjoint)[field] / weights
        quotient, squared_size = totals(comm, state @ pull, weights @ mode**2)
        size = math.sqrt(squared_size)
        if size <= _SETTLED * quotient or size == 0:
            break
    if size == 0:  # the state costs nothing, so the control's own cost sets its unit
        size = float(
            np.divide(*totals(comm, model.C.diagonal()[field].sum(), weights.sum() or np.finfo(float).tiny))
        )
    return max(size, 0.0), control, state, adjoint


def _field_norms(model: ControlModel, values: np.ndarray) -> np.ndarray:
    squares = model.weights[model.states] * values**2 * ~model.operator.isolated
    return np.sqrt(totals(model.comm, *(squares[field].sum() for field in model.structure.state_fields)))
