"""Is Q symmetric and positive semidefinite, up to round-off?

All tests look at Q scaled to a unit diagonal, so that the units of the unknowns do not matter. A small Q
is factorised, which settles the question. A large one gets a few Lanczos steps, which never reject a convex
Q but may miss slight negative curvature.
"""

from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pmm_petsc.backend.lanczos import LeastEigenvalue, least_eigenvalue
from pmm_petsc.backend.matrix import merged
from pmm_petsc.backend.parallel import apply_in_place, local_csr, mat_from_csr
from pmm_petsc.backend.reductions import maxima
from pmm_petsc.backend.tiles import frobenius_norm, stored_entries, tiling_of

ROUND_OFF = 1e-4  # Scaled asymmetry and negative curvature that data in single precision can explain.
NEGLIGIBLE = 1e-12  # A scaled entry that no solve notices.
SMALLEST_SCALE = 1e-10  # A diagonal entry below this share of the largest may be noise, and sets no unit.
DENSE_SIZE, DENSE_SHARE = 200, 0.1  # Up to this size, or from this share of entries, LAPACK is the quickest.
FACTORISATION_FLOPS = 1e10  # About a second.
# Entries up to which Q is factorised, and Lanczos steps beyond that, by whether the check is thorough.
EFFORT = {True: (5_000_000, 60), False: (100_000, 12)}


class NotConvexError(ValueError):
    """Q has a direction of negative curvature."""


def checked_hessian(
    Q: PETSc.Mat, comm: MPI.Intracomm, thorough: bool, has_steps: bool = False
) -> tuple[PETSc.Mat, float]:
    """Return Q, or a new symmetric copy if round-off has spoilt its symmetry. Collective.

    Also return a γ with Q ≥ γ diag(Q), if the check happens to show one, and else 0.
    `thorough` allows about the cost of a factorisation; otherwise a large Q costs a dozen products.
    """
    if (share := _share_by_blocks(Q, comm)) is not None:
        return Q, share
    largest_factorised, lanczos_steps = EFFORT[thorough]
    entries = Q.getSize()[0] + stored_entries(Q)
    with ExitStack() as cleanup:
        scaled = _ScaledMatrix(Q, comm, cleanup)
        asymmetry = scaled.check_symmetry_and_diagonal()
        if scaled.is_diagonal():
            return Q, 0.0
        share = 0.0
        convex = scaled.factorise() if entries <= largest_factorised else None
        if convex is None:
            at_most, share = scaled.least_eigenvalue(lanczos_steps)
            convex = at_most >= -ROUND_OFF
    if not convex:
        raise NotConvexError("Q is not convex (positive semidefinite): it has a negative eigenvalue")
    if asymmetry <= NEGLIGIBLE or has_steps:  # a symmetric copy would repeat the blocks for every step
        return Q, share
    symmetric = merged(Q)
    transpose = symmetric.transpose(PETSc.Mat())
    symmetric.axpy(1.0, transpose, PETSc.Mat.Structure.DIFFERENT)
    transpose.destroy()
    symmetric.scale(0.5)
    return symmetric, share


def _share_by_blocks(Q: PETSc.Mat, comm: MPI.Intracomm) -> float | None:
    """γ for a block-diagonal matrix, from each distinct block once. None if in doubt."""
    tiling = tiling_of(Q)
    if not (tiling and all(tile.row == tile.column and tile.factor > 0 for tile in tiling.tiles)):
        return None
    shares = []
    for block in {tile.mat.handle: tile.mat for tile in tiling.tiles}.values():
        with ExitStack() as cleanup:
            scaled = _ScaledMatrix(block, comm, cleanup)
            try:
                if scaled.check_symmetry_and_diagonal() > NEGLIGIBLE:
                    return None
            except ValueError:  # the test of the whole names the row
                return None
            shares.append(scaled.least_eigenvalue(EFFORT[False][1]).at_least)
        if not shares[-1]:
            return None
    return min(shares, default=None)


class _ScaledMatrix:
    """The matrix diag(scale) Q diag(scale), with a unit diagonal, applied without a copy of Q."""

    def __init__(self, Q: PETSc.Mat, comm: MPI.Intracomm, cleanup: ExitStack) -> None:
        self.Q, self.comm = Q, comm
        vectors = [Q.createVecLeft() for _ in range(6)]
        for vec in vectors:
            cleanup.callback(vec.destroy)
        self.scale, self.diagonal, self.probe, self.image, self.spare, self.work = vectors

        Q.getDiagonal(self.diagonal)
        sizes = abs(self.diagonal.array_r)
        largest = maxima(comm, sizes)[0] or frobenius_norm(Q) or 1.0
        for span in (
            tiling.rows if (tiling := tiling_of(Q)) else [slice(None)]
        ):  # each block has its own units
            floor = SMALLEST_SCALE * (maxima(comm, sizes[span])[0] or largest)
            self.scale.array[span] = 1 / np.sqrt(np.maximum(sizes[span], floor))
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

    def least_eigenvalue(self, steps: int) -> LeastEigenvalue:
        """Of the rows that are not zero."""

        def multiply(vector: np.ndarray, out: np.ndarray) -> None:
            apply_in_place(self.mult, self.probe, vector, self.image, out)

        return least_eigenvalue(self.comm, multiply, self.probe.array_r * (self.diagonal.array_r != 0), steps)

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
