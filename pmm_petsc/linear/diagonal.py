"""The paper's block-diagonal active-set preconditioner for MINRES."""

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.bordered import BorderedFactor, dense_rows
from pmm_petsc.backend.matrix import Block, submatrix
from pmm_petsc.linear.system import Preconditioner

# By default MINRES reports convergence as soon as the solution is longer than 7e7.
MINRES = {"ksp_type": "minres", "ksp_max_it": 500, "ksp_minres_radius": 1e150}


class CholeskySchur(Preconditioner):
    """diag(H) and S = G E G' + 1/β, where E is 1/diag(H) on the free unknowns and drops the others."""

    description = "diagonal: diag(H), and the Schur block by Cholesky factorisation"
    krylov = MINRES

    def refresh(self) -> bool:
        problem, system = self.problem, self.system
        self._inverse_diagonal = 1 / (problem.hessian_diagonal + system.diagonal[problem.x])
        free = self._kept_columns()
        active = system.active[problem.rows]
        self._active = problem.n + np.flatnonzero(active)
        self.drop("Schur block")
        if problem.count(active):
            part = submatrix(problem.assembled_G.mat, active, free)
            columns = Block(part.transpose(PETSc.Mat()))
            part.destroy()
            weights, dense = self._inverse_diagonal[free], dense_rows(columns)
            factor = BorderedFactor(None, columns, weights, dense, self.prefix + "schur_", 0.0)
            columns.destroy()
            self.keep("Schur block", factor).factorise(-system.diagonal[self._active], -1 / weights[dense])
        return True

    def _kept_columns(self) -> np.ndarray:
        return ~self.system.active[self.problem.x]

    def solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        x = self.problem.x
        np.multiply(self._inverse_diagonal, residual[x], out=out[x])
        out[self.problem.rows] = 0.0
        if (factor := self.parts.get("Schur block")) is not None:
            top, bottom = factor.rhs
            residual.take(self._active, out=top, mode="clip")  # the default mode would buffer `out`
            bottom[:] = 0.0
            out[self._active] = factor.solve()[0]
