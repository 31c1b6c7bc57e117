"""The units of the unknowns relative to each other: Curtis and Reid's scaling, and then Ruiz's.

The first is a least-squares fit, so its outcome is the same in whatever units the problem is stated.
The second starts from there, and attends to the large entries, which matter most.
"""

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.reductions import maxima, totals, typical
from pmm_petsc.general.conjugate_gradients import conjugate_gradients

_SWEEPS = 6  # each takes the root of the imbalance that is left
_FITTED = 1e-9  # the residual of the logarithms, and so the share by which units may still matter
# Entries that stay this far from one in the mean, such as the tails of a kernel, say nothing of units.
_WORST_MISFIT = math.log(100)
_WIDEST = math.log(1e100)  # squares of units must not overflow


def root_or_one(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _logarithms(values: np.ndarray) -> np.ndarray:
    return np.log(np.abs(values), out=np.zeros(values.size), where=values != 0)


def curtis_reid(comm: MPI.Intracomm, G: Block, borders: Sequence[tuple[np.ndarray, float]]) -> np.ndarray:
    """The units u of the unknowns that minimise Σ log²(|Gᵢⱼ|·uⱼ/vᵢ) over the non-zeros, for the best v.

    A border has an entry for each unknown and row, such as its cost, and is fitted like one more row, with
    a weight: its non-zeros times their units should be alike. That ties together parts which G leaves apart.
    """
    m, n = G.shape
    entries = G.mat.getValuesCSR()[2]
    log_squares, count = totals(comm, np.square(_logarithms(entries)).sum(), np.count_nonzero(entries))
    del entries
    with G.mapped(_logarithms) as logs:
        sums = np.concatenate([-logs.transpose_times(np.ones(m)), logs.times(np.ones(n))])
    masks = [weight * (border != 0) for border, weight in borders]
    lengths = np.maximum(totals(comm, *(mask.sum() for mask in masks)), np.finfo(float).tiny)

    def deviations(values: Sequence[np.ndarray]) -> np.ndarray:
        """From the mean within each border, which eliminates the border's own unit."""
        means = totals(comm, *(v @ mask for v, mask in zip(values, masks, strict=True))) / lengths
        return np.sum([(v - mean) * mask for v, mean, mask in zip(values, means, masks, strict=True)], axis=0)

    with G.mapped(lambda values: (values != 0).astype(float)) as pattern:
        degree = np.concatenate([pattern.transpose_times(np.ones(m)), pattern.times(np.ones(n))])

        def laplacian(v: np.ndarray) -> np.ndarray:
            return degree * v - np.concatenate([pattern.transpose_times(v[n:]), pattern.times(v[:n])])

        fit, _ = conjugate_gradients(
            comm,
            lambda v: laplacian(v) + deviations([v] * len(masks)),
            degree + np.sum(masks, axis=0),
            sums - deviations([_logarithms(border) for border, _ in borders]),
            _FITTED,
        )
        misfit = log_squares + totals(comm, fit @ (laplacian(fit) - 2 * sums))[0]
    trusted = misfit <= max(count, 1) * _WORST_MISFIT**2 and maxima(comm, np.abs(fit))[0] < _WIDEST
    return np.exp(fit[:n]) if trusted else np.ones(n)


def ruiz(comm: MPI.Intracomm, squares: Block, curvature: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Improve the units x, so that the rows of G, and the columns of G or else of Q, have like 2-norms."""
    for _ in range(_SWEEPS):
        rows = root_or_one(squares.times(x**2))
        in_rows, in_objective = squares.transpose_times(rows**-2) * x**2, curvature * x**2
        columns = in_rows / (typical(comm, in_rows) or 1.0)
        columns = np.maximum(columns, in_objective / (typical(comm, in_objective) or 1.0))
        x = x / np.sqrt(root_or_one(columns))
    return x
