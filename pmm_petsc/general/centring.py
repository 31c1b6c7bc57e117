"""Finds a free intercept, and moves the means of the dense columns into it.

A feature with a large mean, such as a time, is nearly parallel to the intercept's column g, and no
scaling cures that. With μⱼ the mean of Gᵢⱼ/gᵢ, the columns Gⱼ − μⱼg are the same for any shift of a feature.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.parallel import local_csr, mat_from_csr
from pmm_petsc.backend.reductions import anywhere, maxima, total

_FEWEST_ROWS, _LEAST_SHARE = 4, 0.2  # an intercept is in so many rows; CVXPY adds rows that lack it
_DENSE = 0.5  # share of the intercept's rows from which centring a column at most doubles its entries
# The deviation of log|entry| beside its row's: 1.1 for a normal feature, at most half that for an intercept.
# The limit is lower by _CHANCE/√rows, as a few rows may look even by chance.
_LARGEST_SPREAD, _CHANCE = 0.7, 1.2
_TIE = 1e-6  # weight of the spread in the user's units, which tells an intercept from a lone feature
_ROUND_OFF = 4 * np.finfo(float).eps


class Centring(NamedTuple):
    G: PETSc.Mat  # the caller frees it
    means: np.ndarray  # μ, which is zero for the columns that are left alone
    sizes: np.ndarray  # the means of |Gᵢⱼ/gᵢ|, beside which round-off in μ is judged


def find_intercept(comm: MPI.Intracomm, G: Block, free: np.ndarray) -> np.ndarray:
    """A mask of the fullest and most even of the free columns, or of none if that is no intercept."""
    m, n = G.shape
    nothing = np.zeros(n, dtype=bool)
    if not anywhere(comm, free.any()):
        return nothing
    with G.mapped(lambda values: (values != 0).astype(float)) as pattern:
        counts = pattern.transpose_times(np.ones(m))
        fullest = maxima(comm, counts[free])[0]
        if fullest < max(_FEWEST_ROWS, _LEAST_SHARE * G.mat.getSize()[0]):
            return nothing
        dense, counts = (counts > _DENSE * fullest).astype(float), np.maximum(counts, 1)
        with G.mapped(lambda values: np.log(np.abs(values) + (values == 0))) as logs:
            mean = logs.transpose_times(np.ones(m)) / counts
            with logs.mapped(np.square) as squares:
                plain = squares.transpose_times(np.ones(m)) / counts - mean**2
            # The logarithm of each row's unit, as its dense columns show it.
            row = (logs.times(dense) - pattern.times(dense * mean)) / np.maximum(pattern.times(dense), 1)
            row_mean = pattern.transpose_times(row) / counts
            covariance = logs.transpose_times(row) / counts - mean * row_mean
        beside_rows = plain - 2 * covariance + pattern.transpose_times(row**2) / counts - row_mean**2
    limit = np.maximum(_LARGEST_SPREAD - _CHANCE / np.sqrt(counts), 0.0)
    even = free & (dense > 0) & (counts >= _FEWEST_ROWS) & ((beside_rows < limit**2) | (plain < _TIE))
    # Of several constant columns the smallest is the intercept: the others are features with huge means.
    spread = np.where(plain < _TIE, _TIE**2 * mean, beside_rows + _TIE * plain) + (1 - counts / fullest)
    spread[~even] = np.inf
    least, rank = comm.allreduce((spread.min(initial=np.inf), comm.rank), MPI.MINLOC)
    if np.isfinite(least) and rank == comm.rank:
        nothing[spread.argmin()] = True
    return nothing


def centre(comm: MPI.Intracomm, G: Block, intercept: np.ndarray) -> Centring | None:
    """None if no other column is dense."""
    g = G.times(intercept.astype(float))
    count, first = total(comm, np.count_nonzero(g)), G.mat.getOwnershipRangeColumn()[0]
    with G.mapped(lambda values: (values != 0).astype(float)) as pattern:
        dense = (pattern.transpose_times((g != 0).astype(float)) > _DENSE * count) & ~intercept
    columns = np.concatenate(comm.allgather(first + np.flatnonzero(dense)))  # about as many as a row has
    if not columns.size:
        return None

    entries, rows = local_csr(G.mat), np.flatnonzero(g)
    moved = np.isin(entries.indices, columns) & np.repeat(g != 0, np.diff(entries.indptr))
    ratios = entries[:, columns].toarray()[rows]
    ratios /= g[rows, None]
    sizes, means = comm.allreduce(np.abs(ratios).sum(axis=0)) / count, np.zeros(columns.size)
    for _ in range(2):  # the second pass removes the round-off of the first sum
        mean = comm.allreduce(ratios.sum(axis=0)) / count
        ratios -= mean
        means += mean
    ratios[np.abs(ratios) <= _ROUND_OFF * sizes] = 0.0
    ratios *= g[rows, None]
    entries.data[moved] = 0.0
    entries.eliminate_zeros()
    indptr = np.append(0, np.cumsum(g != 0) * columns.size).astype(PETSc.IntType)
    indices = np.tile(columns.astype(PETSc.IntType), rows.size)
    entries = entries + sparse.csr_array((ratios.ravel(), indices, indptr), shape=entries.shape)
    del ratios, indices

    own = np.zeros((2, dense.size))
    own[:, dense] = np.array([means, sizes])[:, (first <= columns) & (columns < first + dense.size)]
    return Centring(mat_from_csr(entries, dense.size, comm), *own)
