"""Is Q symmetric and positive semidefinite, up to round-off?

All tests look at Q scaled to a unit diagonal, so that the units of the unknowns do not matter. A small Q
is factorised, which settles the question. A large one gets a few Lanczos steps, which never reject a convex
Q but may miss slight negative curvature.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pmm_petsc.backend import nests
from pmm_petsc.backend.krylov import Action
from pmm_petsc.backend.matrix import apply_in_place
from pmm_petsc.backend.parallel import local_csr, mat_from_csr
from pmm_petsc.backend.reductions import norms, total

ROUND_OFF = 1e-4  # Scaled asymmetry and negative curvature that data in single precision can explain.
NEGLIGIBLE = 1e-12  # A scaled entry that no solve notices.
SMALLEST_SCALE = 1e-10  # A diagonal entry below this share of the largest may be noise, and sets no unit.
DENSE_SIZE, DENSE_SHARE = 200, 0.1  # Up to this size, or from this share of entries, LAPACK is the quickest.
FACTORISATION_FLOPS = 1e10  # About a second.
# Entries up to which Q is factorised, and Lanczos steps beyond that, by whether the check is thorough.
EFFORT = {True: (5_000_000, 60), False: (100_000, 10)}
INVARIANT = 1e-8  # A Lanczos vector this short shows that the Krylov space is whole.


class NotConvexError(ValueError):
    """Q has a direction of negative curvature."""


def checked_hessian(Q: PETSc.Mat, comm: MPI.Intracomm, thorough: bool) -> PETSc.Mat:
    """Return Q, or a new symmetric copy if round-off has spoilt its symmetry. Collective.

    `thorough` allows about the cost of a factorisation; otherwise a large Q costs a dozen products.
    """
    largest_factorised, lanczos_steps = EFFORT[thorough]
    entries = Q.getSize()[0] + nests.stored_entries(Q)
    with ExitStack() as cleanup:
        scaled = _ScaledMatrix(Q, comm, cleanup)
        asymmetry = scaled.check_symmetry_and_diagonal()
        if scaled.is_diagonal():
            return Q
        convex = scaled.factorise() if entries <= largest_factorised else None
        if convex is None:
            convex = scaled.lowest_ritz_value(lanczos_steps) >= -ROUND_OFF
    if not convex:
        raise NotConvexError("Q is not convex (positive semidefinite): it has a negative eigenvalue")
    if asymmetry <= NEGLIGIBLE:
        return Q
    symmetric = Q.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    transpose = symmetric.transpose(PETSc.Mat())
    symmetric.axpy(1.0, transpose, PETSc.Mat.Structure.DIFFERENT)
    transpose.destroy()
    symmetric.scale(0.5)
    return symmetric


def ritz_values(
    comm: MPI.Intracomm, multiply: Action, start: np.ndarray
) -> Iterator[tuple[np.ndarray, bool]]:
    """After each Lanczos step: the Ritz values in order, and whether they are exact. Overwrites `start`."""
    previous, current, following = np.zeros_like(start), start, np.empty_like(start)
    current /= norms(comm, start)[0]
    diagonal, off_diagonal = list[float](), [0.0]
    while True:
        multiply(current, following)
        following -= np.multiply(previous, off_diagonal[-1], out=previous)
        diagonal.append(total(comm, following @ current))
        following -= np.multiply(current, diagonal[-1], out=previous)
        off_diagonal.append(norms(comm, following)[0])
        is_whole = off_diagonal[-1] < INVARIANT
        yield linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[1:-1]), is_whole
        if is_whole:
            return
        following /= off_diagonal[-1]
        previous, current, following = current, following, previous


class _ScaledMatrix:
    """The matrix diag(scale) Q diag(scale), with a unit diagonal, applied without a copy of Q."""

    def __init__(self, Q: PETSc.Mat, comm: MPI.Intracomm, cleanup: ExitStack) -> None:
        self.Q, self.comm = Q, comm
        vectors = [Q.createVecLeft() for _ in range(6)]
        for vec in vectors:
            cleanup.callback(vec.destroy)
        self.scale, self.diagonal, self.probe, self.image, self.spare, self.work = vectors

        Q.getDiagonal(self.diagonal)
        largest = self.diagonal.norm(PETSc.NormType.INFINITY) or nests.frobenius_norm(Q) or 1.0
        self.scale.array_w[:] = 1 / np.sqrt(np.maximum(abs(self.diagonal.array_r), SMALLEST_SCALE * largest))
        self.diagonal.array[:] *= self.scale.array_r**2

        # Entries of size 1/2 to 1, so that the probe overlooks no column.
        noise = np.random.default_rng(comm.rank).uniform(-0.5, 0.5, self.probe.getLocalSize())
        self.probe.array_w[:] = noise + np.copysign(0.5, noise)
        self.mult(self.probe, self.image)

    def mult(self, vec: PETSc.Vec, product: PETSc.Vec, transpose: bool = False) -> None:
        self.work.pointwiseMult(self.scale, vec)
        (self.Q.multTranspose if transpose else self.Q.mult)(self.work, product)
        product.pointwiseMult(self.scale, product)

    def check_symmetry_and_diagonal(self) -> float:
        """Raise for the faults that two products reveal, and return the relative asymmetry."""
        self.mult(self.probe, self.spare, transpose=True)
        self.spare.axpy(-1.0, self.image)
        self.spare.abs()
        row, difference = self.spare.max()
        asymmetry = difference / max(1.0, self.image.norm(PETSc.NormType.INFINITY))
        if asymmetry > ROUND_OFF:
            raise ValueError(f"Q is not symmetric: row and column {row} differ (give both triangles)")

        row, lowest = self.diagonal.min()
        if lowest < -ROUND_OFF:
            raise NotConvexError(f"Q is not convex: its diagonal entry {row} is negative")
        if lowest < ROUND_OFF:
            self.spare.array_w[:] = abs(self.image.array_r) * (self.diagonal.array_r < ROUND_OFF)
            row, coupling = self.spare.max()
            if coupling > 1.0:
                raise NotConvexError(f"Q is not convex: row {row} is zero on the diagonal but not off it")
        return asymmetry

    def is_diagonal(self) -> bool:
        """Compare the image of the probe with what the diagonal alone would give."""
        self.spare.pointwiseMult(self.diagonal, self.probe)
        self.spare.axpy(-1.0, self.image)
        return self.spare.norm(PETSc.NormType.INFINITY) <= NEGLIGIBLE

    def lowest_ritz_value(self, steps: int) -> float:
        """An upper bound on the lowest eigenvalue."""

        def multiply(vector: np.ndarray, out: np.ndarray) -> None:
            apply_in_place(self.mult, self.probe, vector, self.image, out)

        *_, (values, _) = islice(ritz_values(self.comm, multiply, self.probe.array_r.copy()), steps)
        return float(values[0])

    def factorise(self) -> bool | None:
        """Decide on one rank whether a small Q is convex; None if its factor would be too costly."""
        mine = local_csr(self.Q), self.scale.array_r.copy()
        if self.comm.size == 1:
            return _is_semidefinite(*mine)
        parts, verdict = self.comm.gather(mine), None
        if parts:
            rows, scales = zip(*parts, strict=True)
            verdict = _is_semidefinite(sparse.vstack(rows, format="csr"), np.concatenate(scales))
        return self.comm.bcast(verdict)


def _is_semidefinite(Q: sparse.csr_array, scale: np.ndarray) -> bool | None:
    size = len(scale)
    if size <= DENSE_SIZE or Q.nnz > DENSE_SHARE * size**2:
        dense = Q.toarray() * scale * scale[:, None]
        dense.flat[:: size + 1] += ROUND_OFF
        return linalg.lapack.dpotrf(dense.T, overwrite_a=True)[1] == 0

    scaling = sparse.diags_array(scale)
    shifted = (scaling @ Q @ scaling + ROUND_OFF * sparse.eye_array(size)).tocsr()
    magnitudes, diagonal = abs(shifted), shifted.diagonal()
    # Diagonal dominance, in the scaled units or in the user's.
    if any(np.all(magnitudes @ units <= 2 * diagonal * units) for units in (np.ones(size), 1 / scale)):
        return True
    if _envelope_flops(shifted) > FACTORISATION_FLOPS or not PETSc.Sys.hasExternalPackage("mumps"):
        return None
    return _is_definite_by_mumps(shifted)


def _envelope_flops(matrix: sparse.csr_array) -> float:
    """The work of a Cholesky factorisation within the envelope; MUMPS's own ordering needs less."""
    position = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    first = np.minimum.reduceat(position[matrix.indices], matrix.indptr[:-1])
    column_heights = np.cumsum(np.bincount(first, minlength=len(first)) - 1.0)
    return float(column_heights @ column_heights)


def _is_definite_by_mumps(matrix: sparse.csr_array) -> bool | None:
    mat = mat_from_csr(matrix, matrix.shape[1], MPI.COMM_SELF)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = PETSc.PC().create(MPI.COMM_SELF)
    try:
        pc.setOptionsPrefix("pmm_convexity_")  # Out of reach of options meant for the user's own solvers.
        pc.setOperators(mat)
        pc.setType(PETSc.PC.Type.CHOLESKY)
        pc.setFactorSolverType(PETSc.Mat.SolverType.MUMPS)
        pc.setUp()
        if pc.getFailedReason():
            return None
        factor = pc.getFactorMatrix()
        negative_pivots = factor.getMumpsInfog(12)
        factor.destroy()
        return negative_pivots == 0
    finally:
        pc.destroy()
        mat.destroy()
