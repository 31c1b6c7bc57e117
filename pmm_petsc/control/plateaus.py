"""Controls that active rows tie together, as total variation does, get exactly one value.

The iteration meets such a row only to its tolerance. An active row of a single control fixes it likewise.
"""

import numpy as np

from pmm_petsc.backend.components import ADD, MAX, Remote, component_labels
from pmm_petsc.backend.matrix import Block, submatrix
from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.nonsmooth.piecewise import Point


def levelled(problem: ScaledControl, point: Point) -> np.ndarray | None:
    """The user's x, with each plateau at its mean, or at the zero or the bound of one of its controls."""
    comm, size, box = problem.comm, problem.n, problem.form.variables
    edges, pinned, pins = _ties(problem, point)
    if not anywhere(comm, edges.size + pinned.size > 0):
        return None
    x, weights = problem.user_x(point), problem.model.weights
    with Remote(pinned, size, comm) as remote:
        held = remote.combined(-np.inf, pins, MAX)
    held = np.where(point.active[problem.x], x, held)
    with Remote(component_labels(edges, size, comm), size, comm) as roots:
        mass, moment = (roots.read(roots.combined(0.0, part, ADD)) for part in (weights, weights * x))
        held = roots.read(roots.combined(-np.inf, held, MAX))
    level = np.where(held > -np.inf, held, np.where(mass > weights, moment / mass, x))
    return np.where(problem.model.is_state, x, np.clip(level, box.lower, box.upper))


def at_user_x(problem: ScaledControl, point: Point, x: np.ndarray) -> Point:
    """The point with the controls of x. Those that have not changed stay exactly on their break points."""
    value, multiplier, active = (part.copy() for part in point)
    f, user = problem.piecewise[problem.x], problem.form.variables
    scaled = x / problem.value_unit()[problem.x]
    for name in "lower", "upper":
        np.copyto(scaled, getattr(f, name), where=x == getattr(user, name))
    moved = np.flatnonzero(x != problem.user_x(point))
    value[moved] = scaled[moved]
    controls = problem.controls
    multiplier[controls], active[controls] = problem.control_terms.nearest(
        value[controls], multiplier[controls]
    )
    return Point(value, multiplier, active)


def _ties(problem: ScaledControl, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From this rank's active rows: the equal pairs, the fixed controls, and their values."""
    f, scaled, rows = problem.form.rows, problem.piecewise[problem.rows], point.value[problem.rows]
    active = point.active[problem.rows] & (np.arange(problem.m) >= problem.model.size)
    with problem.model.rows_beside(problem.form) as block, block.mapped(lambda a: 1.0 * (a != 0)) as pattern:
        # One state is already too many.
        active[problem.model.size :] &= pattern.times(np.where(problem.model.is_state, 3.0, 1.0)) <= 2
    side = np.where(rows == scaled.lower, f.lower, np.where(rows == scaled.upper, f.upper, f.kink))[active]
    with Block(submatrix(problem.form.G, active, np.ones(problem.n, dtype=bool))) as block:
        E = local_csr(block.mat)
        E.eliminate_zeros()
    count, first = np.diff(E.indptr), E.indptr[:-1]
    single, pair = first[count == 1], first[(count == 2) & (side == 0)]
    pair = pair[np.abs(E.data[pair] + E.data[pair + 1]) <= NEGLIGIBLE * np.abs(E.data[pair])]
    edges = np.column_stack([E.indices[pair], E.indices[pair + 1]])
    return edges, E.indices[single], side[count == 1] / E.data[single] + 0.0  # no negative zero
