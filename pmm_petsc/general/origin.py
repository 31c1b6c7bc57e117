"""The point about which the solver works. It moves with the data, so their common level does not matter."""

from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.matrix import Block, borrowed, times
from pmm_petsc.backend.reductions import anywhere, totals
from pmm_petsc.general.conjugate_gradients import conjugate_gradients
from pmm_petsc.general.presolve import hessian_diagonal
from pmm_petsc.problem.standard_form import StandardForm

_UNCANCELLED = 0.9  # of its terms: an equation Gx = 0 that is missed by so much shares no level with x
_OVERSHOOT = 10  # an origin that misses the rows by this many times their own data is worse than zero


class Origin(NamedTuple):
    x: np.ndarray
    gradient: np.ndarray  # of the smooth part there, without round-off


def find_origin(form: StandardForm, costs: np.ndarray, intercept: np.ndarray) -> Origin:
    """Each unknown goes where its own data put it, within its bounds. An L¹ term keeps it at zero."""
    comm, is_free, curvature = form.comm, form.slopes == 0, hessian_diagonal(form)
    x, gradient = np.zeros(costs.size), costs
    with borrowed(form.G) as G:
        if anywhere(comm, intercept.any()):
            return Origin(_fitted_to_rows(form, G, x, intercept, curvature), costs)
        if form.Q is not None:
            x, gradient = _minimiser(form, curvature * is_free)
        with G.mapped(lambda values: (values != 0).astype(float)) as pattern:
            # Neither a slack, which is in one row, nor the bound on a loss, which has a cost of its own.
            in_losses = pattern.transpose_times((form.rows.left < form.rows.right).astype(float)) > 0
            signals = (pattern.transpose_times(np.ones(G.shape[0])) > 1) & ((costs == 0) | in_losses)
        x = _fitted_to_rows(form, G, x, signals & (curvature == 0) & is_free, curvature)
        return Origin(np.zeros(x.size), costs) if _overshoots(form, G, x) else Origin(x, gradient)


def _minimiser(form: StandardForm, curvature: np.ndarray) -> Origin:
    """Of c'x + x'Qx/2 over the unknowns with curvature, clipped; zero if it is hard to find or no better."""
    comm, f, curved = form.comm, form.variables, curvature > 0
    with borrowed(form.Q) as Q:
        free, found = conjugate_gradients(comm, Q.times, curvature, -form.c)
        x, zero = (np.clip(point, f.lower, f.upper) * curved for point in (free, 0.0))
        gradient = np.where(curved, Q.times(x - free), form.c + Q.times(x))
        here, at_zero = totals(comm, *((point - free) @ Q.times(point - free) for point in (x, zero)))
    return Origin(x, gradient) if found and here <= at_zero else Origin(np.zeros(x.size), form.c)


def _fitted_to_rows(
    form: StandardForm, G: Block, x: np.ndarray, fitted: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """Move each fitted unknown to the mean of the values that meet the data of the rows it has to itself.

    Data are kinks and the sides of equations. The side of an inequality may be any large number, and
    counts only where the row is a loss in epigraph form: it holds an unknown that has only a linear cost.
    """
    if not anywhere(form.comm, fitted.any()):
        return x
    rows, f = form.rows, form.variables
    with G.mapped(lambda values: (values != 0).astype(float)) as pattern:
        lengths = pattern.transpose_times(np.ones(G.shape[0]))
        epigraph = (form.c > 0) & (curvature == 0) & (lengths <= 2)  # above the two sides of a kink
        loss = (pattern.times(epigraph.astype(float)) > 0) & (np.isinf(rows.lower) != np.isinf(rows.upper))
        data = np.where(np.isfinite(rows.lower), rows.lower, rows.upper)
        data = np.where(rows.left < rows.right, rows.kink, data)
        own = (rows.left < rows.right) | (rows.lower == rows.upper) | loss
        own &= pattern.times(fitted.astype(float)) == 1
        values = np.divide(data - G.times(x), G.times(fitted.astype(float)), np.zeros(own.size), where=own)
        counts, sums = pattern.transpose_times(own.astype(float)), pattern.transpose_times(values)
    return np.where(fitted & (counts > 0), np.clip(sums / np.maximum(counts, 1), f.lower, f.upper), x)


def _overshoots(form: StandardForm, G: Block, x: np.ndarray) -> bool:
    """Whether the rows hold x far nearer to zero, as where Q only regularises a linear program."""
    rows, Gx = form.rows, G.times(x)
    with G.mapped(np.abs) as magnitudes:
        uncancelled = np.abs(Gx) > _UNCANCELLED * magnitudes.times(np.abs(x))
    if anywhere(form.comm, (uncancelled & (rows.lower == 0) & (rows.upper == 0)).any()):
        return True
    data = np.where(rows.left < rows.right, rows.kink, np.clip(Gx, rows.lower, rows.upper))
    missed = (data != Gx) & (data != 0)
    logs, count = totals(form.comm, np.log(np.abs((Gx - data)[missed] / data[missed])).sum(), missed.sum())
    return bool(logs > count * np.log(_OVERSHOOT))


def moved(form: StandardForm, x: np.ndarray) -> Origin:
    if form.groups is not None:
        x = x.copy()
        x[form.groups.entries] = 0.0
    return Origin(x, form.c if form.Q is None else form.c + times(form.Q, x))
