"""Linear models with an elastic-net penalty and a free intercept."""

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.parallel import Layout, mat_from_csr, require, vec_from
from pmm_petsc.models.samples import Samples, check_number
from pmm_petsc.problem.problem import Problem
from pmm_petsc.problem.terms import Matrix, Vector


def quantile_regression(
    X: Matrix,
    y: Vector,
    quantile: float = 0.5,
    l1: float = 0.0,
    l2: float = 0.0,
    *,
    comm: MPI.Intracomm | PETSc.Comm | None = None,
) -> Problem:
    """Fit the given quantile of y by X beta + intercept.

        minimise  mean of max(quantile r, (quantile - 1) r) + l1 |beta|_1 + l2/2 |beta|^2

    with the residual r = y - X beta - intercept. The unknowns are beta, then the intercept.
    X has one sample a row: an array or SciPy matrix, the same on every rank, or a distributed Mat.
    """
    samples = Samples.distribute("X", X, comm)
    check_number("quantile", quantile, "(0, 1)", samples.comm)
    # The loss is max(r, 0) + (quantile - 1) r, so one hinge row a sample is enough.
    return _elastic_net(samples, samples.labels(y), -1.0, quantile - 1, l1, l2)


def linear_svm(
    X: Matrix,
    y: Vector,
    l1: float = 0.0,
    l2: float = 0.0,
    *,
    comm: MPI.Intracomm | PETSc.Comm | None = None,
) -> Problem:
    """Separate two classes by the sign of X beta + intercept.

        minimise  mean of max(1 - s (X beta + intercept), 0) + l1 |beta|_1 + l2/2 |beta|^2

    with s = 1 for the larger of the two labels in y, and s = -1 for the smaller. The unknowns and X are as
    in `quantile_regression`.
    """
    samples = Samples.distribute("X", X, comm)
    signs = _signs(samples.labels(y), samples.comm)
    return _elastic_net(samples, np.ones_like(signs), -signs, 0.0, l1, l2)


def group_lasso(
    X: Matrix,
    y: Vector,
    groups: ArrayLike,
    group_l1: float,
    l1: float = 0.0,
    l2: float = 0.0,
    *,
    comm: MPI.Intracomm | PETSc.Comm | None = None,
) -> Problem:
    """Fit y by X beta + intercept, with whole groups of features left out.

        minimise  mean of r^2/2 + group_l1 sum sqrt(size of g) |beta_g|_2 + l1 |beta|_1 + l2/2 |beta|^2

    `groups` has a label of any kind for each column of X. The unknowns are beta, the intercept, and then the
    residuals r. X is as in `quantile_regression`.
    """
    samples = Samples.distribute("X", X, comm)
    comm, width, count = samples.comm, samples.width, samples.count
    for name, value in {"group_l1": group_l1, "l1": l1, "l2": l2}.items():
        check_number(name, value, "[0, inf)", comm)
    require(
        comm, np.shape(groups) == (width,), f"groups must have a label for each of the {width} columns of X"
    )
    _, labels, sizes = np.unique(np.asarray(groups), return_inverse=True, return_counts=True)

    own, rows = Layout.even(width + 1 + count, comm), samples.rows
    place = np.arange(own.start, own.stop)
    is_feature, label = place < width, labels[np.minimum(place, width - 1)]
    diagonal = np.where(place > width, 1 / count, l2 * is_feature)
    Q = sparse.csr_array((diagonal, place, np.arange(place.size + 1)), shape=(place.size, own.size))
    fit = (
        samples.values,
        np.ones((rows.local_size, 1)),
        sparse.eye_array(rows.local_size, count, k=rows.start),
    )
    A = sparse.hstack(list(map(sparse.csr_array, fit)), format="csr", dtype=float)
    given = {"b": vec_from(samples.labels(y), comm), "l1": vec_from(l1 * is_feature, comm)}
    given |= {"groups": vec_from(np.where(is_feature, label, -1), comm), "c": vec_from(0.0 * place, comm)}
    given |= {"group_l1": vec_from(group_l1 * np.sqrt(sizes[label]), comm)}
    given |= {"Q": mat_from_csr(Q, place.size, comm), "A": mat_from_csr(A, place.size, comm)}
    try:
        return Problem(**given, comm=comm)
    finally:
        for made in given.values():
            made.destroy()


def _signs(labels: np.ndarray, comm: MPI.Intracomm) -> np.ndarray:
    low = comm.allreduce(labels.min(initial=np.inf), MPI.MIN)
    high = comm.allreduce(labels.max(initial=-np.inf), MPI.MAX)
    if low == high:
        raise ValueError(f"y must hold two classes, but every label is {low:g}")
    between = labels[(low < labels) & (labels < high)]
    third = between[0] if between.size else np.nan
    require(comm, not between.size, f"y must hold two classes, but has {low:g}, {third:g} and {high:g}")
    return np.where(labels == high, 1.0, -1.0)


def _elastic_net(
    samples: Samples, offset: np.ndarray, factor: float | np.ndarray, slope: float, l1: float, l2: float
) -> Problem:
    """The mean of max(r, 0) + slope r, with r = offset + factor (X beta + intercept), plus the penalty."""
    comm = samples.comm
    check_number("l1", l1, "[0, inf)", comm)
    check_number("l2", l2, "[0, inf)", comm)

    C = samples.hinge_matrix(factor / samples.count, intercept=True)
    d = vec_from(offset / samples.count, comm)
    c, slopes = C.createVecs()
    slopes.set(slope)
    C.multTranspose(slopes, c)

    start, stop = c.getOwnershipRange()
    penalised = np.arange(start, stop) < samples.width
    ridge = sparse.eye_array(stop - start, c.getSize(), k=start, format="csr")
    ridge.data[:] = l2 * penalised
    Q = mat_from_csr(ridge, stop - start, comm)
    lasso = vec_from(l1 * penalised, comm)
    try:
        return Problem(c, Q=Q, C=C, d=d, l1=lasso, constant=slope * d.sum(), comm=comm)
    finally:
        for made in (c, Q, C, d, lasso, slopes):
            made.destroy()
