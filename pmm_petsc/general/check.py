"""The last check: the optimality conditions of the answer as the user gets it, from the user's matrices.

Each row and each entry of the gradient is judged by its own terms, counted from the origin. No size is
assumed: where an equation's terms all vanish, the answer's largest entry stands in for them, as in Arioli,
Demmel and Duff's backward error. Only for that are the columns' relative units needed.
"""

import math

import numpy as np

from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.reductions import maxima, totals
from pmm_petsc.nonsmooth.groups import with_groups
from pmm_petsc.nonsmooth.piecewise import Piecewise
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Residuals

_ROUND_OFF = 16 * np.finfo(float).eps  # of a sum's terms: what storing the answer and adding up may cost
# Terms below these shares of the answer's largest count as zero. Multipliers converge more slowly than x.
_VANISHING_VALUE, _VANISHING_GRADIENT = 1e-4, 1e-1
# The objective, and its losses, count as no smaller than these shares of their terms.
_CANCELLATION, _EXACT_FIT = 1e-4, 1e-6


def user_residuals(form: StandardForm, answer: Estimate, origin: np.ndarray, units: np.ndarray) -> Residuals:
    """`units` may have any common factor, and is zero for an unknown that takes no part."""
    comm, rows, (x, y, z) = form.comm, form.rows, answer
    step, in_use = x - origin, units > 0
    terms_of_x = with_groups(form.variables, form.groups)
    z = terms_of_x.nearest(x, z)[0]
    Qx, Q_step, Q_terms, Q_noise = np.zeros((4, x.size))
    if form.Q is not None:
        with borrowed(form.Q) as Q, Q.mapped(np.abs) as magnitudes:
            Qx, Q_step = Q.times(x), Q.times(step)
            Q_terms, Q_noise = magnitudes.times(np.abs(step)), magnitudes.times(np.abs(x))
    with borrowed(form.G) as G, G.mapped(np.abs) as magnitudes:
        Gx, dual = G.times(x), form.c + Qx + G.transpose_times(y) + z
        largest = maxima(comm, np.abs(step[in_use]) / units[in_use])[0]
        row_terms = magnitudes.times(np.abs(step) + _VANISHING_VALUE * largest * units)
        row_noise = _ROUND_OFF * magnitudes.times(np.abs(x) + np.abs(origin))
        forces = magnitudes.transpose_times(np.abs(y)) + np.abs(z)

    s = np.clip(Gx, *_values(rows, y))
    if not math.isfinite(maxima(comm, np.abs(s), np.abs(dual)).sum()):
        return Residuals(math.inf, math.inf, math.inf)
    primal = _beyond(Gx - s, row_noise)
    gradient = form.c + Qx - Q_step  # at the origin
    dual = _beyond(dual, _ROUND_OFF * (np.abs(form.c) + Q_noise + forces))
    dual_terms = np.abs(gradient) + Q_terms + forces
    vanishing = _VANISHING_GRADIENT * maxima(comm, dual_terms * units)[0]
    dual_terms[in_use] += vanishing / units[in_use]

    # objective − dual objective = step'dual + Σ f(Gx) − f(s) − y·(Gx − s). The losses' share must also be
    # small beside the losses alone, which no level in the data can inflate.
    gaps, slopes = rows(s + primal) - rows(s) - y * primal, rows.right - rows.left
    gap, loss_gap, losses, loss_terms, objective, terms = totals(
        comm,
        step @ dual + gaps.sum(),
        gaps[slopes > 0].sum(),
        rows(Gx).sum() + terms_of_x.total(x),
        slopes @ row_terms,
        np.abs(gradient) @ np.abs(step) + step @ Q_step / 2,
        np.abs(y) @ row_terms + np.abs(step) @ dual_terms,
    )
    sizes = np.array([objective + losses + _CANCELLATION * terms, losses + _EXACT_FIT * loss_terms])
    errors = (
        _shares(primal, row_terms + np.abs(primal)),
        _shares(dual, dual_terms),
        _shares(np.array([gap, loss_gap]), sizes),
    )
    return Residuals(*map(float, maxima(comm, *errors)))


def _beyond(residual: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return residual - np.clip(residual, -noise, noise)


def _shares(residual: np.ndarray, terms: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.divide(np.abs(residual), terms, out=np.zeros(terms.size), where=residual != 0)


def _values(f: Piecewise, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the interval of those s with y ∈ ∂f(s)."""
    noise, kink = _ROUND_OFF * (f.right - f.left), np.clip(f.kink, f.lower, f.upper)
    least = np.where(y <= f.left + noise, f.lower, np.where(y <= f.right + noise, kink, f.upper))
    return least, np.where(y >= f.right - noise, f.upper, np.where(y >= f.left - noise, kink, f.lower))
