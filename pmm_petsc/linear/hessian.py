"""A cheap symmetric approximate inverse of a block of Q plus a diagonal."""

from __future__ import annotations

import numpy as np

from pmm_petsc.linear.blocks import Block, BlockSolver
from pmm_petsc.linear.inverse import BOOMERAMG
from pmm_petsc.reductions import totals

_SWEEPS = {"pc_type": "sor", "pc_sor_local_symmetric": None, "pc_sor_its": 2}


class HessianSolver(BlockSolver):
    """Gauss-Seidel sweeps for a mass matrix; multigrid for a stiffness matrix, whose rows sum to zero."""

    def __init__(self, block: Block, prefix: str) -> None:
        self._own_diagonal = block.diagonal()
        entries, trace = totals(
            block.mat.comm.tompi4py(), block.times(np.ones(block.shape[0])).sum(), self._own_diagonal.sum()
        )
        super().__init__(block, prefix + "hessian_", BOOMERAMG if entries < 0.2 * trace else _SWEEPS)

    def shift(self, diagonal: np.ndarray) -> np.ndarray:
        """Set the added diagonal, and return the whole one."""
        whole = self._own_diagonal + diagonal
        self.block.set_diagonal(whole)
        self.set_up()
        return whole
