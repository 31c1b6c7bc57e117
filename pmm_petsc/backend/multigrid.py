"""Multigrid cycles: algebraic ones by BoomerAMG, and Galerkin ones on given prolongations."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.agglomeration import joins_ranks, moved, on_one_rank
from pmm_petsc.backend.hierarchy import Hierarchy
from pmm_petsc.backend.ksp import BlockSolver
from pmm_petsc.backend.matrix import Block, borrowed, plus_diagonal
from pmm_petsc.backend.reductions import anywhere

# Forward sweeps down and backward sweeps up make the cycles symmetric, as MINRES needs.
BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i-cc",  # second neighbours only where needed: a third less set-up
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_max_row_sum": 1.0,  # or a large mass stops the coarsening at one forward sweep
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
}


def prefixed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in options.items()}


_SWEEP = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
# As preonly, but without its reduction.
_ONCE = {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_norm_type": "none", "ksp_rtol": 0.0}
SWEEPS = {
    "pc_type": "mg",
    "pc_mg_distinct_smoothup": None,
    **prefixed("mg_levels_", {**_SWEEP, "pc_sor_local_forward": None}),
    **prefixed("mg_levels_up_", {**_SWEEP, "pc_sor_local_backward": None}),
}
# A large coarsest mesh gets algebraic cycles rather than a factor.
GALERKIN = {
    **BOOMERAMG,  # for a user who changes pc_type to hypre
    **SWEEPS,
    **prefixed("mg_coarse_", {**_ONCE, **BOOMERAMG, "pc_hypre_boomeramg_max_iter": 3}),
}
#: For an operator that joins no two ranks. It takes no communicator and makes no reduction.
LOCAL_FACTOR = {**_ONCE, "pc_type": "bjacobi", "sub_pc_type": "lu", "sub_pc_factor_shift_type": "inblocks"}
_SMALL = 2000  # rows of a coarsest operator whose factor is quicker to make and to apply than those cycles
_FAINT = 0.03  # a shift below this share of a level's diagonal makes no difference to its sweeps


class Multigrid(BlockSolver):
    """One cycle on the given prolongations, coarsest first. It frees the `coarse` operators."""

    def __init__(
        self,
        block: Block,
        prefix: str,
        prolongations: Sequence[PETSc.Mat],
        defaults: Mapping[str, Any],
        coarse: Sequence[Block],
    ) -> None:
        self._prolongations, self._coarse = prolongations, coarse
        super().__init__(block, prefix, defaults)

    def _shape(self, pc: PETSc.PC) -> None:
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(self._prolongations) + 1)
        for level, prolongation in enumerate(self._prolongations, start=1):
            pc.setMGInterpolation(level, prolongation)
        for level, operator in enumerate(self._coarse):
            pc.getMGSmoother(level).setOperators(operator.mat)

    def destroy(self) -> None:
        super().destroy()
        for operator in self._coarse:
            operator.destroy()


class GalerkinMultigrid(Multigrid):
    """It frees the operators of its levels, which are finest first."""

    def __init__(self, levels: Sequence[Block], prefix: str, prolongations: Sequence[PETSc.Mat]) -> None:
        self.levels = levels
        self._given, self._moved = prolongations, list[Block]()
        defaults, coarse, P = GALERKIN, list(levels[:0:-1]), prolongations[0]
        if P.getSize()[1] <= _SMALL:
            defaults = GALERKIN | prefixed("mg_coarse_", LOCAL_FACTOR)
            size = on_one_rank(P.getOwnershipRangesColumn(), P.comm.rank)
            if size is not None and joins_ranks(coarse[0].mat):
                self._moved = [Block(P := moved(P, P.getLocalSize()[0], size)), coarse[0]]
                coarse[0] = Block(moved(coarse[0].mat, size, size))
        super().__init__(levels[0], prefix, [P, *prolongations[1:]], defaults, coarse)

    def destroy(self) -> None:
        super().destroy()
        for block in self._moved:
            block.destroy()

    @property
    def is_as_built(self) -> bool:
        """False if the user's options have put another preconditioner in its place."""
        return bool(self.ksp.getPC().getType() == PETSc.PC.Type.MG)

    def shifted(self, diagonal: np.ndarray) -> "GalerkinMultigrid":
        """A cycle for this operator plus a diagonal.

        A shift like a mass is lost on the fine levels, so those are shared and the diagonal passes them by
        lumping. The level on which it first counts is copied, and coarsened anew.
        """
        comm, levels, below = self.block.mat.comm.tompi4py(), list[Block](), list(self._given)
        for level in self.levels[:-1]:
            if anywhere(comm, (np.abs(diagonal) > _FAINT * np.abs(level.diagonal())).any()):
                break
            levels.append(Block(copy.copy(level.mat)))
            with borrowed(below.pop()) as transfer:
                diagonal = transfer.transpose_times(diagonal)
        with plus_diagonal(self.levels[len(levels)], diagonal) as top, closing(Hierarchy(below)) as hierarchy:
            levels += [Block(copy.copy(mat)) for mat in hierarchy.levels(top.mat)]
        return GalerkinMultigrid(levels, self.options.options_prefix, self._given)


def algebraic_hierarchy(operator: PETSc.Mat, prefix: str, fewest: int) -> Hierarchy:
    """BoomerAMG's prolongations and coarse operators, down to the last level with so many unknowns."""
    options = {"pc_type": "hmg", "mg_levels_ksp_type": "preonly", "mg_levels_pc_type": "none"}
    options |= {"mg_coarse_pc_type": "none", "hmg_inner_pc_type": "hypre"}
    inner = {name: value for name, value in BOOMERAMG.items() if name != "pc_type"}
    solver = BlockSolver(borrowed(operator), prefix + "algebraic_", options | prefixed("hmg_inner_", inner))
    solver.set_up()
    pc, found = solver.ksp.getPC(), []
    for level in range(1, pc.getMGLevels()):
        if (P := pc.getMGInterpolation(level)).getSize()[1] >= fewest:
            found.append((P, pc.getMGSmoother(level - 1).getOperators()[0]))
    hierarchy = Hierarchy.with_levels(operator, found)
    solver.destroy()
    return hierarchy
