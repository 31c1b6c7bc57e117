"""Solvers of the state operator: multigrid where it suits, else a factorisation."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.factor import Factor
from pmm_petsc.backend.ksp import BlockSolver, Breakdown
from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.multigrid import BOOMERAMG, GALERKIN, Multigrid
from pmm_petsc.backend.reductions import anywhere, norms

_WORST_CONTRACTION = 0.5  # a cycle that does not halve the error is no use to the stopping test
_SOLVED = 1e-8  # an error this small after a cycle is round-off, and need not contract


class StateSolver(Protocol):
    """An approximate inverse of the state operator. The same linear map in every call."""

    @property
    def name(self) -> str: ...

    @property
    def is_factor(self) -> bool:
        """Whether it is right up to round-off."""

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray: ...

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray: ...

    def view(self, viewer: PETSc.Viewer) -> None: ...

    def destroy(self) -> None: ...


class MatrixSolver:
    """One V-cycle, or a factor, of a stored operator and of its transpose."""

    def __init__(
        self, operator: Block, prefix: str, symmetric: bool, is_factor: bool, prolongations: Sequence = ()
    ) -> None:
        self.operator, self.symmetric, self.is_factor = operator, symmetric, is_factor
        self.prolongations = prolongations

        def cycle(block: Block) -> BlockSolver:
            if prolongations:
                return Multigrid(block, prefix + "schur_", prolongations, GALERKIN)
            return BlockSolver(block, prefix + "schur_", BOOMERAMG)

        self._forward = (
            Factor(operator, prefix + "factor_", symmetric=False) if is_factor else cycle(operator)
        )
        self._backward = self._forward
        if not (symmetric or is_factor):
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
        return self._backward.solve(b, out, transpose=self.is_factor and not self.symmetric)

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
        return bool(after <= _WORST_CONTRACTION * before + _SOLVED * start)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.is_factor:
            viewer.printfASCII("LU factorisation (the fallback where multigrid does not suit the operator)\n")
        self._forward.view(viewer)

    def destroy(self) -> None:
        if self._backward is not self._forward:
            self._backward.destroy()
        self._forward.destroy()


def working_solver(
    K: Block, prefix: str, symmetric: bool, nested: Sequence[PETSc.Mat], source: np.ndarray, mass: np.ndarray
) -> tuple[MatrixSolver, np.ndarray] | None:
    """The first of geometric multigrid, algebraic multigrid and LU to solve a source, and its answer."""
    cycles = [nested, ()] if nested else [()]
    if anywhere(K.mat.comm.tompi4py(), not K.diagonal().all()):
        cycles.clear()  # a sweep would raise on one rank alone, and hypre's error flag would stay set
    for levels, is_factor in (*((levels, False) for levels in cycles), ((), True)):
        with suppress(Breakdown):
            solver = MatrixSolver(borrowed(K.mat), prefix, symmetric, is_factor, levels)
            if (solution := solver.tested_solve(source, np.sqrt(mass))) is not None:
                return solver, solution
            solver.destroy()
    return None
