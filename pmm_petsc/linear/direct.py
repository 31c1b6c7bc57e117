"""Preconditioners that invert the whole Newton matrix, so that the Krylov method only removes round-off."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import lapack

from pmm_petsc.backend.bordered import BorderedFactor, dense_rows
from pmm_petsc.backend.factor import PDE_PIVOTING
from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.backend.reductions import anywhere, totals
from pmm_petsc.backend.tiles import stored_entries
from pmm_petsc.linear.system import NewtonSystem, Preconditioner
from pmm_petsc.problem.scaled import ScaledProblem

_REFINEMENT = {"ksp_type": "fgmres", "ksp_gmres_restart": 10, "ksp_max_it": 10, "ksp_gmres_preallocate": True}
DECOUPLED = -1e40  # on the diagonal, takes a row out of the system and leaves the pattern alone
_TALL = 3  # rows an unknown from which the factor leaves inactive rows out, at the cost of new analyses
DENSE_UNKNOWNS, _FULL = (
    1500,
    0.2,
)  # with so few unknowns and this share of n² entries, a dense matrix is small


class Direct(Preconditioner):
    """LDL' of the quasi-definite matrix, which needs no pivoting in exact arithmetic."""

    description = "direct: LDL' factorisation of the Newton matrix"
    krylov = _REFINEMENT
    is_factor = True
    pivoting = 0.0

    def refresh(self) -> bool:
        problem, diagonal = self.problem, self.system.diagonal
        active = self.system.active[problem.rows]
        factor = self.parts.get("factor")
        curvature = self.system.curvature
        if factor is None or curvature or self._pattern_is_outdated(factor.border, active):
            unknowns, rows = problem.sizes
            kept = active if rows > _TALL * unknowns else np.ones_like(active)
            self.drop("factor")
            Q, G, prefix = problem.assembled_Q, problem.assembled_G, self.prefix + "factor_"
            less = curvature.rows(problem.n) if curvature else None
            factor = self.keep(
                "factor", BorderedFactor(Q, G, np.zeros(problem.m), kept, prefix, self.pivoting, less)
            )
            self._kept = problem.n + np.flatnonzero(kept)
        self._in_use = active[factor.border].astype(float)
        factor.factorise(diagonal[problem.x], np.where(self._in_use, diagonal[self._kept], DECOUPLED))
        return True

    def _pattern_is_outdated(self, kept: np.ndarray, active: np.ndarray) -> bool:
        missing, held, needed = totals(self.problem.comm, (active & ~kept).sum(), kept.sum(), active.sum())
        return bool(missing or held > 2 * needed + _TALL * self.problem.sizes[0])

    def solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        factor, x = self.parts["factor"], self.problem.x
        top, bottom = factor.rhs
        top[:] = residual[x]
        residual.take(self._kept, out=bottom, mode="clip")
        out[self.problem.rows] = 0.0
        out[x], dy = factor.solve()
        out[self._kept] = np.multiply(dy, self._in_use, out=dy)


class PivotedDirect(Direct):
    description = "direct: LDL' factorisation of the Newton matrix, with pivoting"
    pivoting = PDE_PIVOTING


class Normal(Preconditioner):
    """Eliminates the active rows and factorises Q + D + G'βG: for more rows than unknowns, or a full Q."""

    description = "normal: Cholesky factorisation of Q + D + G'βG, with dense rows as a border"
    krylov = _REFINEMENT
    is_factor = True

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self._x_work, self._row_work = np.empty(self.problem.n), np.empty(self.problem.m)
        self._dense = self._rows_to_keep()

    def _rows_to_keep(self) -> np.ndarray:
        return dense_rows(self.problem.G)

    def refresh(self) -> bool:
        problem = self.problem
        active = self.system.active[problem.rows]
        self._beta = -1 / self.system.diagonal[problem.rows] * (active & ~self._dense)
        self._border = problem.n + np.flatnonzero(active & self._dense)
        self._factorise(active & self._dense)
        return True

    def _factorise(self, border: np.ndarray) -> None:
        problem, diagonal = self.problem, self.system.diagonal
        self.drop("factor")
        factor = BorderedFactor(
            problem.assembled_Q, problem.assembled_G, self._beta, border, self.prefix + "factor_", 0.0
        )
        self.keep("factor", factor).factorise(diagonal[problem.x], diagonal[self._border])

    def _solve_condensed(self, rhs: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top, bottom = self.parts["factor"].rhs
        top[:] = rhs
        residual.take(self._border, out=bottom, mode="clip")
        return self.parts["factor"].solve()

    def solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        G, x, rows = self.problem.assembled_G, self.problem.x, self.problem.rows
        rhs = G.transpose_times(np.multiply(self._beta, residual[rows], out=self._row_work), self._x_work)
        rhs += residual[x]
        out[x], on_border = self._solve_condensed(rhs, residual)
        dy = G.times(out[x], out[rows])
        dy -= residual[rows]
        dy *= self._beta
        out[self._border] = on_border


class DenseNormal(Normal):
    """The same for few unknowns: every rank holds the small dense matrix and factorises it with LAPACK."""

    description = "normal: dense Cholesky factorisation of Q + D + G'βG"
    _CHUNK = 2**20  # entries of G made dense at a time

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        problem = self.problem
        self._G = local_csr(problem.assembled_G.mat)
        self._Q = None if problem.assembled_Q is None else local_csr(problem.assembled_Q.mat).tocoo()
        self._own = slice(*problem.G.mat.getOwnershipRangeColumn())
        self._whole = np.empty(problem.sizes[0])

    def _rows_to_keep(self) -> np.ndarray:
        return np.zeros(self.problem.m, dtype=bool)

    def _factorise(self, border: np.ndarray) -> None:
        size, own, comm = self._whole.size, self._own, self.problem.comm
        matrix = np.zeros((size, size))
        active = np.flatnonzero(self._beta)
        rows_at_a_time = self._CHUNK // size
        for first in range(0, active.size, rows_at_a_time):
            chunk = active[first : first + rows_at_a_time]
            root = self._G[chunk].toarray()
            root *= np.sqrt(self._beta[chunk])[:, None]
            matrix += root.T @ root
        if self._Q is not None:
            matrix[own.start + self._Q.row, self._Q.col] += self._Q.data
        np.einsum("ii->i", matrix)[own] += self.system.diagonal[self.problem.x]
        comm.Allreduce(MPI.IN_PLACE, matrix)
        self._cholesky, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if anywhere(comm, failed != 0):
            raise Breakdown("the normal equations are not positive definite in floating point")

    def _solve_condensed(self, rhs: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._whole[:] = 0.0
        self._whole[self._own] = rhs
        self.problem.comm.Allreduce(MPI.IN_PLACE, self._whole)
        solution, _ = lapack.dpotrs(self._cholesky, self._whole, overwrite_b=True)
        return solution[self._own], solution[:0]


def is_small_and_full(problem: ScaledProblem) -> bool:
    unknowns = problem.sizes[0]
    entries = sum(stored_entries(block.mat) for block in (problem.Q, problem.G) if block is not None)
    return unknowns <= DENSE_UNKNOWNS and entries >= _FULL * unknowns**2


def normal_equations(problem: ScaledProblem) -> type[Normal]:
    return DenseNormal if is_small_and_full(problem) else Normal
