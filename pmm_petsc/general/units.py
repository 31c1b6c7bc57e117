"""The units in which the solver works: those where unknowns, rows and gradients are of size one."""

import numpy as np

from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.reductions import NEGLIGIBLE, typical
from pmm_petsc.problem.scaled import Units
from pmm_petsc.problem.standard_form import StandardForm

_SWEEPS = 6  # each takes the root of the imbalance that is left
_HELD_BACK = 1e-6  # constraints may hold x this far below its unconstrained minimiser


def _root_or_one(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def equilibrated_units(form: StandardForm) -> Units:
    """Ruiz's equilibration in the 2-norm. The outcome does not depend on the units of rows or objective."""
    comm = form.comm
    curvature = np.zeros(form.c.size)
    if form.Q is not None:
        with borrowed(form.Q) as Q:
            curvature = np.abs(Q.diagonal())
    with borrowed(form.G) as G:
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
    of_rows, variables = form.rows, form.variables
    unit = np.concatenate([x, np.where(empty, np.inf, rows)])
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.concatenate([variables.lower, of_rows.lower]) / unit
        upper = np.concatenate([variables.upper, of_rows.upper]) / unit
        bounds = typical(comm, lower, upper)
        pushes = typical(comm, np.clip(0.0, lower, upper), of_rows.kink / unit[x.size :])
        unconstrained = typical(comm, form.c / curvature / x)
    size = pushes if pushes > NEGLIGIBLE * bounds else bounds
    size = max(size, _HELD_BACK * unconstrained) if size else unconstrained or 1.0
    x, rows = size * x, size * rows
    sides = np.abs([of_rows.lower[empty], of_rows.upper[empty], of_rows.kink[empty]])
    rows[empty] = _root_or_one(np.where(np.isfinite(sides), sides, 0.0).max(axis=0) ** 2)
    slopes = ((of_rows.right - of_rows.left) * rows)[~empty]
    objective = typical(comm, form.c * x, curvature * x**2, variables.right * x, slopes)
    return Units(x, rows, objective or 1.0)
