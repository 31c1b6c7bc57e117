"""A cheap symmetric approximate inverse of a block of Q plus a diagonal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.ksp import BlockSolver
from pmm_petsc.backend.matrix import Block, borrowed, multiple, writable_copy
from pmm_petsc.backend.multigrid import BOOMERAMG
from pmm_petsc.backend.tiles import Tile, Tiling, tiling_of

_SWEEPS = 2  # on a mass matrix; fewer cost GMRES more iterations than they save


def _sweeps(count: int) -> dict[str, object]:
    return {"pc_type": "sor", "pc_sor_local_symmetric": None, "pc_sor_its": count}


class HessianSolver(BlockSolver):
    """Symmetric Gauss-Seidel sweeps for a mass matrix, and multigrid for a stiffness matrix."""

    def __init__(self, block: Block, prefix: str, defaults: Mapping[str, Any] | None = None) -> None:
        self._own_diagonal = block.diagonal()
        row_sums = block.times(np.ones(block.shape[0]))
        self.is_mass = block.is_like_a_mass(row_sums)
        self._off_diagonal = np.maximum(row_sums - self._own_diagonal, 0.0)
        defaults = defaults or (_sweeps(_SWEEPS) if self.is_mass else BOOMERAMG)
        super().__init__(Block(writable_copy(block.mat)), prefix + "hessian_", defaults)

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


class MassSolver(BlockSolver):
    """One symmetric sweep on a definite mass M itself, with no copy to hold the diagonal S.

    With M lumped to L, and T = L/(L + S), it takes T M⁻¹ T + (1 − T)/(L + S). That is good where each entry
    of S is slight or huge, as for free and active controls that have a cost of their own.
    """

    def __init__(self, block: Block, lumped: np.ndarray, prefix: str) -> None:
        self._own = lumped
        self._work = np.empty((2, block.shape[0]))
        stored, self._factor = multiple(block.mat)
        super().__init__(Block(stored), prefix + "hessian_", _sweeps(1))

    def shift(self, diagonal: np.ndarray) -> np.ndarray:
        self.lumped = self._own + diagonal
        self.set_up()
        return self.lumped

    def solve(self, b: np.ndarray, out: np.ndarray | None = None, *, transpose: bool = False) -> np.ndarray:
        out, (work, swept) = np.divide(b, self.lumped, out=out), self._work
        super().solve(np.multiply(self._own, out, out=work), swept)
        swept /= self._factor
        swept -= out
        swept *= np.divide(self._own, self.lumped, out=work)
        return np.add(out, swept, out=out)


class BlockHessianSolver:
    """The same for the diagonal blocks of a block matrix. Steps with one mass matrix share its sweeps."""

    def __init__(self, block: Block, tiling: Tiling, prefix: str) -> None:
        self._block, self._solvers = block, list[HessianSolver]()
        self._steps: list[tuple[slice, HessianSolver, float]] = []
        masses: dict[int, HessianSolver] = {}
        for number, span in enumerate(tiling.rows):
            if (tile := tiling.at(number, number)) is None or not tile.factor:
                continue
            if (solver := masses.get(tile.mat.handle)) is None:
                with borrowed(tile.mat) as own:
                    self._solvers.append(solver := HessianSolver(own, prefix))
                if solver.is_mass:
                    masses[tile.mat.handle] = solver
            self._steps.append((span, solver, tile.factor))
        self._whole = self.lumped = np.empty(0)
        self._work = np.empty(max((span.stop - span.start for span in tiling.rows), default=0))

    def shift(self, diagonal: np.ndarray) -> np.ndarray:
        self._whole = self._block.diagonal()
        self._whole += diagonal
        self.lumped = self._whole.copy()
        for span, solver, factor in self._steps:
            solver.shift(diagonal[span] / factor)
            self.lumped[span] = factor * solver.lumped
        return self._whole

    def solve(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._solve(b, out, sweep_masses=True)

    def solve_for_source(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._solve(b, out, sweep_masses=False)

    def _solve(self, b: np.ndarray, out: np.ndarray, sweep_masses: bool) -> np.ndarray:
        np.divide(b, self.lumped, out=out)
        for span, solver, factor in self._steps:
            work = self._work[: span.stop - span.start]
            if solver.is_mass and sweep_masses:
                solver.block.set_diagonal(np.divide(self._whole[span], factor, out=work))
            if sweep_masses or not solver.is_mass:
                solver.solve(np.divide(b[span], factor, out=work), out[span])
        return out

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"{len(self._solvers)} solvers for {len(self._steps)} blocks, of which the first:\n"
        )
        for solver in self._solvers[:1]:
            solver.view(viewer)

    def destroy(self) -> None:
        for solver in self._solvers:
            solver.destroy()


class RateSolver(HessianSolver):
    """For masses that a cost on the rate joins in time: an incomplete factor, which is exact along time."""

    def __init__(self, block: Block, prefix: str) -> None:
        super().__init__(block, prefix, {"pc_type": "bjacobi", "sub_pc_type": "icc"})

    def shift(self, diagonal: np.ndarray) -> np.ndarray:
        """The diagonal is the curvature of the quickest change, and the state follows slower ones.

        Returns its geometric mean with that of the slowest, which is the response to a steady load.
        """
        quickest, load = super().shift(diagonal), self._own_diagonal
        response = np.maximum(self.solve(load, np.empty(load.size)), 0.0)
        slowest = np.divide(load, response, out=quickest.copy(), where=load < response * quickest)
        return np.sqrt(slowest * quickest)

    def solve_for_source(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.solve(b, out)


def hessian_solver(block: Block, prefix: str) -> HessianSolver | BlockHessianSolver:
    if not (tiling := tiling_of(block.mat)) or len(tiling.rows) == 1:
        return HessianSolver(block, prefix)
    if not (step := next((tiling.at(t.row, t.row) for t in tiling.tiles if is_rate(tiling, t)), None)):
        return BlockHessianSolver(block, tiling, prefix)
    with borrowed(step.mat) as own:
        is_mass = own.is_like_a_mass(own.times(np.ones(own.shape[0])))
    return RateSolver(block, prefix) if is_mass else HessianSolver(block, prefix, BOOMERAMG)


def is_rate(tiling: Tiling, tile: Tile) -> bool:
    """Whether it joins two neighbouring blocks of one size, as those of two steps are."""
    own, before = tiling.at(tile.row, tile.row), tiling.at(tile.column, tile.column)
    return bool(tile.row == tile.column + 1 and own and before and own.mat.getSize() == before.mat.getSize())
