"""The units in which the solver works: those where unknowns, rows and gradients are of size one."""

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.reductions import anywhere, maxima, typical
from pmm_petsc.general.equilibration import curtis_reid, root_or_one, ruiz
from pmm_petsc.general.origin import Origin
from pmm_petsc.general.presolve import hessian_diagonal
from pmm_petsc.problem.scaled import Units
from pmm_petsc.problem.standard_form import StandardForm

_HELD_BACK = 1e-6  # constraints may hold x this far below its unconstrained minimiser
# Beside an entry of G. Costs differ for good reasons, and a right-hand side may be mere round-off: with
# weights near one they bend the units of Netlib's problems by many digits.
_OBJECTIVE_WEIGHT, _PUSH_WEIGHT = 0.1, 1e-5
_ROUND_OFF = 1e-14  # of a row's terms at the origin: so small a distance from its data is none


def equilibrated_units(form: StandardForm, origin: Origin | None = None, least_size: float = 0.0) -> Units:
    """They follow any change in the user's units, so that the scaled problem stays the same.

    `least_size` is that of an iterate which has shown the first units to be far too small, in those units.
    """
    comm, rows, n = form.comm, form.rows, form.c.size
    origin = origin or Origin(np.zeros(n), form.c)
    curvature, no_rows = hessian_diagonal(form), np.zeros(rows.kink.size)
    with borrowed(form.G) as G, G.mapped(np.square) as squares:
        lower, upper, kink = _distances(form, G, squares, origin.x)
        empty = squares.times(np.ones(n)) == 0
        pushes = (np.abs(np.clip(0.0, lower, upper)) + np.abs(kink)) * np.append(np.ones(n), ~empty)
        if form.weights is None:
            costs = np.concatenate([np.abs(origin.gradient) + form.slopes, rows.right - rows.left])
            reciprocals = np.divide(1.0, pushes, out=np.zeros(pushes.size), where=pushes > 0)
            roots = np.append(np.sqrt(curvature), no_rows)
            borders = (costs, _OBJECTIVE_WEIGHT), (roots, _OBJECTIVE_WEIGHT), (reciprocals, _PUSH_WEIGHT)
            x = ruiz(comm, squares, curvature, curtis_reid(comm, G, borders))
        else:
            x = 1 / np.sqrt(form.weights)
        row_units = root_or_one(squares.times(x**2))
        descent = -origin.gradient * x**2
        descent = np.concatenate([descent, G.times(descent)])

    # The size of x is read from what pushes it off the origin, or else from what first stops its descent.
    unit = np.concatenate([x, np.where(empty, np.inf, row_units)])
    with np.errstate(divide="ignore", invalid="ignore"):
        unconstrained = typical(comm, origin.gradient / curvature / x)
        ahead = np.abs(np.where(descent > 0, upper, lower) / unit)[descent != 0]
    pushed, stopped = typical(comm, pushes / unit), _nearest(comm, np.append(ahead, unconstrained))
    size = (
        max(pushed, _HELD_BACK * unconstrained) if pushed else stopped or typical(comm, origin.x / x) or 1.0
    )
    if least_size:
        size = max(least_size * size, stopped)
    x, row_units = size * x, size * row_units
    sides = np.abs([rows.lower[empty], rows.upper[empty], rows.kink[empty]])
    # In units of its far side, an empty row would seem to lie on the near one.
    nearest = np.where(sides > 0, sides, np.inf).min(axis=0)
    row_units[empty] = np.where(np.isfinite(nearest), nearest, 1.0)
    return with_objective_unit(form, origin, x, row_units, empty)


def with_objective_unit(
    form: StandardForm, origin: Origin, x: np.ndarray, rows: np.ndarray, empty: np.ndarray | None = None
) -> Units:
    slopes = (form.rows.right - form.rows.left) * rows
    terms = origin.gradient * x, hessian_diagonal(form) * x**2, form.slopes * x
    objective = typical(form.comm, *terms, slopes if empty is None else slopes[~empty])
    return Units(x, rows, objective or 1.0, origin.x if anywhere(form.comm, origin.x.any()) else None)


def _distances(form: StandardForm, G: Block, squares: Block, x: np.ndarray) -> np.ndarray:
    """From x and Gx to their lower bounds, upper bounds and kinks."""
    f, rows = form.variables, form.rows
    values = np.concatenate([x, G.times(x)])
    noise = _ROUND_OFF * np.sqrt(np.concatenate([x**2, squares.times(x**2)]))
    kinks = np.where(rows.left < rows.right, rows.kink, values[x.size :])
    ends = [np.append(f.lower, rows.lower), np.append(f.upper, rows.upper), np.append(x, kinks)]
    distances = np.array(ends) - values
    return np.where(np.abs(distances) > noise, distances, 0.0)


def _nearest(comm: MPI.Intracomm, distances: np.ndarray) -> float:
    """The least positive one, or 0 if none is finite."""
    reciprocal = maxima(comm, 1 / distances[distances > 0])[0]
    return 1 / reciprocal if reciprocal else 0.0
