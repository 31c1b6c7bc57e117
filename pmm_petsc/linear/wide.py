"""A preconditioner for data so wide and tall that any factor would fill."""

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.bordered import NEVER_DENSE, column_counts
from pmm_petsc.backend.ksp import inner_options
from pmm_petsc.backend.matrix import Block, submatrix
from pmm_petsc.backend.parallel import apply_in_place
from pmm_petsc.linear.system import NewtonSystem, Preconditioner

_LARGEST_RANK_ONE = 1e4  # what a dense column may add to the Schur block, over its diagonal, for CG to cope


def _scale(block: Block, rows: np.ndarray, columns: np.ndarray) -> None:
    apply_in_place(block.mat.diagonalScale, block.row_vec, rows, block.column_vec, columns)


class _SchurComplement:
    """B·B' + diag(shift) as a shell matrix, with a given diagonal for its Jacobi preconditioner."""

    def __init__(self, root: Block, shift: np.ndarray, diagonal: np.ndarray, prefix: str) -> None:
        self.root, self._shift, self._diagonal = root, shift, diagonal
        self._columns, self._rows = np.empty(root.shape[1]), np.empty(root.shape[0])
        sizes, comm = root.mat.getSizes()[0], root.mat.comm
        self._matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=comm)
        self._rhs, self._solution = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self._matrix)
        defaults = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2000}
        inner_options(defaults, prefix).set_from_options(self._ksp)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        np.copyto(self._rows, x.array_r)
        out = self.root.times(self.root.transpose_times(self._rows, self._columns), y.array_w)
        out += np.multiply(self._shift, self._rows, out=self._rows)

    def getDiagonal(self, _: PETSc.Mat, out: PETSc.Vec) -> None:
        out.array_w[:] = self._diagonal

    def solve(self, rhs: np.ndarray, out: np.ndarray, rtol: float) -> int:
        self._ksp.setTolerances(rtol=rtol)
        apply_in_place(self._ksp.solve, self._rhs, rhs, self._solution, out)
        return int(self._ksp.getIterationNumber())

    def free(self) -> None:
        for part in (self._ksp, self._matrix, self._rhs, self._solution, self.root):
            part.destroy()


class IterativeSchur(Preconditioner):
    """Eliminates the unknowns, and runs CG on G diag(H)⁻¹ G' + 1/β over the active rows alone.

    A column that meets only one active row adds to the diagonal, so most rare features drop out too.
    """

    description = "diagonal: diag(H), and the Schur block by conjugate gradients"
    inner_method = "cg"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        problem = self.problem
        entries = 0 if problem.Q is None else problem.count(problem.Q.mat.getValuesCSR()[2] != 0)
        is_diagonal = entries <= problem.count(problem.hessian_diagonal > 0)
        self.krylov = {"ksp_type": "preonly"} if is_diagonal else {"ksp_type": "fgmres", "ksp_max_it": 100}
        self._dense = column_counts(problem.G) > max(NEVER_DENSE, problem.sizes[1] / 2)
        self._schur: _SchurComplement | None = None
        self._x_work = np.empty(problem.n)

    def refresh(self) -> bool:
        """All of it works on a scaled copy of the active rows, which are few."""
        problem, system, x, rows = self.problem, self.system, self.problem.x, self.problem.rows
        active = system.active[rows]
        self._active = problem.n + np.flatnonzero(active)
        G = self.keep("active rows", Block(submatrix(problem.G.mat, active, np.ones(problem.n, dtype=bool))))
        _scale(G, problem.scale[self._active], problem.scale[x])
        hessian, penalty = problem.hessian_diagonal + system.diagonal[x], -system.diagonal[self._active]
        with G.mapped(np.square) as squares:
            # A dense column adds a matrix of rank one, which no diagonal resembles and CG finds by itself,
            # unless, as for an intercept with no curvature, it dwarfs the rest.
            diagonal = squares.times(~self._dense / hessian) + penalty
            reach = squares.transpose_times(1 / diagonal)
            self._inverse = 1 / np.maximum(hessian, 1 / _LARGEST_RANK_ONE * self._dense * reach)
            shared = column_counts(G) > 1
            shift = squares.times(~shared * self._inverse) + penalty
        root = Block(submatrix(G.mat, np.ones(G.shape[0], dtype=bool), shared))
        _scale(root, np.ones(G.shape[0]), np.sqrt(self._inverse[shared]))
        self._drop_schur()
        self._schur = _SchurComplement(root, shift, diagonal, self.prefix + "schur_")
        self._rhs, self._dy = np.empty((2, self._active.size))
        return True

    def solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        assert self._schur is not None
        G, x = self.parts["active rows"], self.problem.x
        rhs = G.times(np.multiply(self._inverse, residual[x], out=self._x_work), self._rhs)
        rhs -= residual[self._active]
        self.inner_iterations += self._schur.solve(rhs, self._dy, self.rtol)
        out[self.problem.rows] = 0.0
        out[self._active] = self._dy
        dx = G.transpose_times(self._dy, out[x])
        np.subtract(residual[x], dx, out=dx)
        dx *= self._inverse

    def _drop_schur(self) -> None:
        if self._schur is not None:
            self._schur.free()
            self._schur = None

    def free(self) -> None:
        self._drop_schur()
        super().free()
