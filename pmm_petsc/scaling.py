"""The units in which the solver works: those where unknowns, rows and gradients are of size one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pmm_petsc.linear.blocks import Block
from pmm_petsc.reductions import norms, totals, typical
from pmm_petsc.standard_form import StandardForm
from pmm_petsc.state_equation import StateEquation

_SWEEPS = 6


class Units(NamedTuple):
    """What a scaled 1 is to the user: in each unknown, in each row's value, and in the objective."""

    x: np.ndarray
    rows: np.ndarray
    objective: float


def _root_or_one(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def equilibrated_units(form: StandardForm, Q: Block | None, G: Block) -> Units:
    """Ruiz's equilibration in the 2-norm. The outcome does not depend on the units of rows or objective."""
    comm = form.comm
    curvature = np.zeros(form.c.size) if Q is None else np.abs(Q.diagonal())
    squared = G.mapped(np.square)
    x = np.ones(form.c.size) if form.weights is None else 1 / np.sqrt(form.weights)
    rows = _root_or_one(squared.times(x**2))
    for _ in range(_SWEEPS if form.weights is None else 0):
        in_rows, in_objective = squared.transpose_times(rows**-2) * x**2, curvature * x**2
        columns = in_rows / (typical(comm, in_rows) or 1.0)
        columns = np.maximum(columns, in_objective / (typical(comm, in_objective) or 1.0))
        x /= np.sqrt(_root_or_one(columns))
        rows = _root_or_one(squared.times(x**2))
    empty = squared.times(x**2) == 0
    squared.destroy()

    # The size of x is read from what pushes it off zero, or failing that from its bounds or the objective.
    terms, variables = form.rows, form.variables
    unit = np.concatenate([x, np.where(empty, np.inf, rows)])
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.concatenate([variables.lower, terms.lower]) / unit
        upper = np.concatenate([variables.upper, terms.upper]) / unit
        bounds = typical(comm, lower, upper)
        pushes = typical(comm, np.clip(0.0, lower, upper), terms.kink / unit[x.size :])
        unconstrained = typical(comm, form.c / curvature / x)
    size = pushes if pushes > 1e-12 * bounds else bounds
    size = max(size, 1e-6 * unconstrained) if size else unconstrained or 1.0
    x, rows = size * x, size * rows
    sides = np.abs([terms.lower[empty], terms.upper[empty], terms.kink[empty]])
    rows[empty] = _root_or_one(np.where(np.isfinite(sides), sides, 0.0).max(axis=0) ** 2)
    slopes = ((terms.right - terms.left) * rows)[~empty]
    objective = typical(comm, form.c * x, curvature * x**2, variables.right * x, slopes)
    return Units(x, rows, objective or 1.0)


def pde_units(form: StandardForm, Q: Block | None, equation: StateEquation) -> Units:
    """Units whose Euclidean norms are L² norms, and where K⁻¹, B and the state's Hessian have norm one."""
    assert form.weights is not None
    comm, states, controls = form.comm, equation.states, equation.controls
    root_weights = np.sqrt(form.weights)
    x = 1 / root_weights
    x[controls] /= equation.control_gain

    curvature = 0.0
    if Q is not None:
        smooth = np.zeros(x.size)
        smooth[states] = equation.response
        energy, size, diagonal, count = totals(
            comm, smooth @ Q.times(smooth), form.weights @ smooth**2, Q.diagonal() @ x**2, x.size
        )
        curvature = energy / size if energy > 0 else diagonal / count
    uncontrolled = root_weights[states] * equation.inverse.solve(np.ascontiguousarray(form.rows.lower))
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
    adjoint = equation.inverse.solve_transpose(np.ascontiguousarray(form.c[equation.states]))
    on_controls = (form.c * x)[equation.controls]
    sizes = norms(form.comm, adjoint / x[equation.states] / equation.source_gain, on_controls)
    return float(10 * sizes[0] + sizes[1])
