"""Approximate inverses of PDE operators: multigrid where it suits, else a factorisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from pmm_petsc.linear.blocks import Block, BlockSolver
from pmm_petsc.linear.factor import Factor
from pmm_petsc.linear.multigrid import BOOMERAMG, GALERKIN, Multigrid
from pmm_petsc.reductions import norms

_WORST_CONTRACTION = 0.5


class OperatorInverse:
    """One V-cycle, or an exact solve, with an operator and with its transpose."""

    def __init__(
        self,
        operator: Block,
        prefix: str,
        *,
        symmetric: bool,
        exact: bool,
        prolongations: Sequence[PETSc.Mat] = (),
    ) -> None:
        self.operator, self.symmetric, self.exact = operator, symmetric, exact
        self.prolongations = prolongations

        def cycle(block: Block) -> BlockSolver:
            if prolongations:
                return Multigrid(block, prefix + "schur_", prolongations, GALERKIN)
            return BlockSolver(block, prefix + "schur_", BOOMERAMG)

        self._forward = Factor(operator, prefix + "factor_", symmetric=False) if exact else cycle(operator)
        self._backward = self._forward
        if not (symmetric or exact):
            # BoomerAMG's transposed cycle is unreliable, so the transpose gets a hierarchy of its own.
            self._backward = cycle(Block(operator.mat.transpose(PETSc.Mat())))
            self._backward.set_up()
        self._forward.set_up()

    @property
    def name(self) -> str:
        kind = str(self._forward.ksp.getPC().getType())
        return {"mg": "geometric multigrid", "lu": "LU"}.get(kind, kind)

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._forward.solve(b, out)

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._backward.solve(b, out, transpose=self.exact and not self.symmetric)

    def tested_solve(self, b: np.ndarray, root_weights: np.ndarray) -> np.ndarray | None:
        """The solution for b after two cycles, or None if the second does not show them to converge."""
        comm = self.operator.mat.comm.tompi4py()
        if self.prolongations and not self._damps_rough_errors():
            return None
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

    def _damps_rough_errors(self) -> bool:
        """False where coarse meshes miss what sweeps leave, as under anisotropy, which a source hides."""
        comm = self.operator.mat.comm.tompi4py()
        noise = np.random.default_rng(comm.rank).uniform(-1, 1, self.operator.shape[0])
        once = noise - self.solve(self.operator.times(noise))
        twice = once - self.solve(self.operator.times(once))
        start, before, after = norms(comm, noise, once, twice)
        return bool(after <= _WORST_CONTRACTION * before + 1e-8 * start)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.exact:
            viewer.printfASCII("LU factorisation (the fallback where multigrid does not suit the operator)\n")
        self._forward.view(viewer)

    def destroy(self) -> None:
        if self._backward is not self._forward:
            self._backward.destroy()
        self._forward.destroy()
