"""Approximate inverses of PDE operators: multigrid where it suits, else a factorisation."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from pmm_petsc.linear.blocks import Block, BlockSolver
from pmm_petsc.linear.factor import Factor
from pmm_petsc.reductions import norms

# Forward sweeps down and backward sweeps up make the cycle symmetric, as MINRES needs.
BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
}
_WORST_CONTRACTION = 0.5


class OperatorInverse:
    """One V-cycle, or an exact solve, with an operator and with its transpose."""

    def __init__(self, operator: Block, prefix: str, *, symmetric: bool, exact: bool) -> None:
        self.operator, self.symmetric, self.exact = operator, symmetric, exact
        self._forward = (
            Factor(operator, prefix + "factor_", symmetric=False)
            if exact
            else BlockSolver(operator, prefix + "schur_", BOOMERAMG)
        )
        self._backward = self._forward
        if not (symmetric or exact):
            # BoomerAMG's transposed cycle is unreliable, so the transpose gets a hierarchy of its own.
            transpose = Block(operator.mat.transpose(PETSc.Mat()))
            self._backward = BlockSolver(transpose, prefix + "schur_", BOOMERAMG)
            self._backward.set_up()
        self._forward.set_up()

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._forward.solve(b, out)

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._backward.solve(b, out, transpose=self.exact and not self.symmetric)

    def tested_solve(self, b: np.ndarray, root_weights: np.ndarray) -> np.ndarray | None:
        """The solution for b after two cycles, or None if the second does not show them to converge."""
        comm = self.operator.mat.comm.tompi4py()
        directions = [(self.solve, self.operator.times)]
        if not self.symmetric:
            directions.insert(0, (self.solve_transpose, self.operator.transpose_times))
        for solve, times in directions:
            first = solve(b)
            second = solve(b - times(first))
            size, correction = norms(comm, root_weights * first, root_weights * second)
            if not (np.isfinite(size) and correction <= _WORST_CONTRACTION * size):
                return None
        return first + second

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.exact:
            viewer.printfASCII("LU factorisation (the fallback where multigrid does not suit the operator)\n")
        self._forward.view(viewer)

    def destroy(self) -> None:
        if self._backward is not self._forward:
            self._backward.destroy()
        self._forward.destroy()
