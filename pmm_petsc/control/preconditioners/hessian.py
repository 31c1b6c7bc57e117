"""A cheap symmetric approximate inverse of a block of Q plus a diagonal."""

import numpy as np

from pmm_petsc.backend.ksp import BlockSolver
from pmm_petsc.backend.matrix import Block, writable_copy
from pmm_petsc.backend.multigrid import BOOMERAMG


class HessianSolver(BlockSolver):
    """Symmetric Gauss-Seidel sweeps for a mass matrix, and multigrid for a stiffness matrix."""

    def __init__(self, block: Block, prefix: str, sweeps: int = 2) -> None:
        self._own_diagonal = block.diagonal()
        row_sums = block.times(np.ones(block.shape[0]))
        self.is_mass = block.is_like_a_mass(row_sums)
        self._off_diagonal = np.maximum(row_sums - self._own_diagonal, 0.0)
        sor = {"pc_type": "sor", "pc_sor_local_symmetric": None, "pc_sor_its": sweeps}
        super().__init__(
            Block(writable_copy(block.mat)), prefix + "hessian_", sor if self.is_mass else BOOMERAMG
        )

    def shift(self, diagonal: np.ndarray) -> np.ndarray:
        """Set the added diagonal, and return the whole one."""
        whole = self._own_diagonal + diagonal
        self.block.set_diagonal(whole)
        self.set_up()
        self.lumped = whole + self._off_diagonal
        return whole

    def solve_for_source(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        """A solution whose smooth part is right, which is all that a state equation feels."""
        return np.divide(b, self.lumped, out=out) if self.is_mass else self.solve(b, out)
