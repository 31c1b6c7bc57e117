"""Solvers of the state operator: multigrid where it is seen to work, else a factorisation."""

from __future__ import annotations

import copy
from contextlib import closing
from typing import Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.factor import Factor
from pmm_petsc.backend.hierarchy import Hierarchy
from pmm_petsc.backend.ksp import BlockSolver
from pmm_petsc.backend.matrix import Block, plus_diagonal
from pmm_petsc.backend.multigrid import BOOMERAMG, GalerkinMultigrid
from pmm_petsc.backend.reductions import norms

_WORST_CORRECTION = 0.5  # a cycle that does not halve a smooth error is no use to the stopping test
# A mode that a cycle misses hardly shows in its corrections, but stays in the residual. So the residual of a
# smooth source must fall to this share, and by this factor in each cycle after the first.
_REDUCTION, _WORST_CONTRACTION = 1e-2, 0.85


class StateSolver(Protocol):
    """An approximate inverse of the state operator."""

    @property
    def name(self) -> str: ...

    @property
    def is_factor(self) -> bool:
        """Whether it is right up to round-off."""

    def set_up(self) -> StateSolver:
        """Raises Breakdown if the operator does not suit it."""

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray: ...

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray: ...

    def view(self, viewer: PETSc.Viewer) -> None: ...

    def destroy(self) -> None: ...


@runtime_checkable
class ShiftableSolver(StateSolver, Protocol):
    """One that the matrix alone defines. The solvers that it makes are not yet set up."""

    def like(self, operator: Block) -> StateSolver:
        """A solver of the same kind for an operator that is this one with a shift."""

    def shifted(self, diagonal: np.ndarray) -> StateSolver:
        """The same for this operator plus a diagonal."""


class MatrixSolver:
    """One V-cycle, or a factor, of a stored operator and of its transpose. Frees the operator's block."""

    def __init__(
        self,
        operator: Block,
        prefix: str,
        symmetric: bool,
        is_factor: bool,
        hierarchy: Hierarchy | None = None,
    ) -> None:
        self.symmetric, self.is_factor, self._prefix = symmetric, is_factor, prefix
        self.prolongations = hierarchy.prolongations if hierarchy else ()
        self._kind = "algebraic" if hierarchy and hierarchy.is_algebraic else "geometric"
        coarse = hierarchy.levels(operator.mat)[1:] if hierarchy else []
        levels = [operator, *(Block(copy.copy(mat)) for mat in coarse)]

        def cycle(levels: list[Block]) -> BlockSolver:
            if coarse:
                return GalerkinMultigrid(levels, prefix + "schur_", self.prolongations)
            return BlockSolver(levels[0], prefix + "schur_", BOOMERAMG)

        self._forward = Factor(operator, prefix + "factor_", symmetric=False) if is_factor else cycle(levels)
        self._backward = self._forward
        if not (symmetric or is_factor):  # BoomerAMG's transposed cycle is unreliable
            self._backward = cycle([Block(level.mat.transpose(PETSc.Mat())) for level in levels])

    def set_up(self) -> MatrixSolver:
        """Raises Breakdown if the operator has no factor."""
        if self._backward is not self._forward:
            self._backward.set_up()
        self._forward.set_up()
        return self

    def like(self, operator: Block) -> MatrixSolver:
        with closing(Hierarchy(self.prolongations)) as hierarchy:
            return MatrixSolver(operator, self._prefix, self.symmetric, self.is_factor, hierarchy)

    def shifted(self, diagonal: np.ndarray) -> MatrixSolver:
        forward, backward = self._forward, self._backward
        if not (isinstance(forward, GalerkinMultigrid) and forward.is_as_built):
            return self.like(plus_diagonal(forward.block, diagonal))
        assert isinstance(backward, GalerkinMultigrid)
        solver = copy.copy(self)
        solver._forward = forward.shifted(diagonal)
        solver._backward = solver._forward if backward is forward else backward.shifted(diagonal)
        return solver

    @property
    def name(self) -> str:
        kind = str(self._forward.ksp.getPC().getType())
        return {"mg": f"{self._kind} multigrid", "lu": "LU"}.get(kind, kind)

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._forward.solve(b, out)

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._backward.solve(b, out, transpose=self.is_factor and not self.symmetric)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self.is_factor:
            viewer.printfASCII("LU factorisation (the fallback where multigrid does not suit the operator)\n")
        self._forward.view(viewer)

    def destroy(self) -> None:
        if self._backward is not self._forward:
            self._backward.destroy()
        self._forward.destroy()


def converges(
    solver: StateSolver, K: Block, symmetric: bool, source: np.ndarray, row_unit: np.ndarray
) -> bool:
    """Whether repeated cycles solve a smooth source, in both directions. Rows count in their own units."""
    comm = K.mat.comm.tompi4py()
    directions = [(solver.solve, K.times)] + [(solver.solve_transpose, K.transpose_times)] * (not symmetric)
    correction, work = np.empty((2, source.size))
    for solve, times in directions:
        residual, corrections = source.copy(), list[float]()
        residuals = list(norms(comm, source / row_unit))
        while len(corrections) < 2 or residuals[-1] > _REDUCTION * residuals[0]:
            residual -= times(solve(residual, correction), work)
            np.divide(residual, row_unit, out=work)
            sizes = norms(comm, work, np.multiply(correction, row_unit, out=correction))
            residuals.append(sizes[0])
            corrections.append(sizes[1])
            if not np.isfinite(sizes).all():
                return False
            if len(corrections) > 1:
                stagnates = residuals[-1] > max(_WORST_CONTRACTION * residuals[-2], _REDUCTION * residuals[0])
                if stagnates or corrections[1] > _WORST_CORRECTION * corrections[0]:
                    return False
    return True
