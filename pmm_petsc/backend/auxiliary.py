"""What multigrid cannot read from the entries of a system in 3D, and the cycles that take it."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.factor import bulk
from pmm_petsc.backend.hierarchy import Hierarchy
from pmm_petsc.backend.ksp import BlockSolver
from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.multigrid import SWEEPS, Multigrid, prefixed
from pmm_petsc.backend.parallel import mat_from_csr, vec_from
from pmm_petsc.backend.reductions import NEGLIGIBLE

_KEY = "pmm_auxiliary"
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    # Aggregates of too few nodes for six motions leave the coarsest operator singular.
    "mg_coarse_sub_pc_factor_shift_type": "inblocks",
    **prefixed("mg_levels_", {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}),
}
# Below a finer level several cycles cost little, and bending needs them.
_REPEATED = {"ksp_type": "richardson", "ksp_max_it": 4, "ksp_norm_type": "none"}
_NEAREST = 64  # this power of a prolongation's weights leaves only those of coinciding nodes
# For each cycle that a solve takes, this much `bulk` makes a factor the slower. Elastic beams of 20,000
# unknowns and a cube with 13,000 edges set it.
_BULK_PER_CYCLE = 70
FEWEST_CYCLES = 2  # that a solve has been seen to take


def affordable_cycles(mat: PETSc.Mat) -> float:
    """The cycles in a solve beyond which it is quicker to factorise."""
    return bulk(mat) / _BULK_PER_CYCLE


class Auxiliary(NamedTuple):
    """This rank's rows. It travels with the Mat that it is attached to."""

    #: Its columns are a near null space or, with a `gradient`, the coordinates of the vertices.
    vectors: np.ndarray
    #: From the vertices to the edges, for edge and face elements. Its columns are global.
    gradient: sparse.csr_array | None = None
    #: From the edges to the faces, for face elements.
    curl: sparse.csr_array | None = None

    def attach(self, mat: PETSc.Mat) -> None:
        mat.setAttr(_KEY, self)

    @classmethod
    def of(cls, mat: PETSc.Mat) -> Auxiliary | None:
        """That which is attached, or else PETSc's own near null space."""
        if (found := mat.getAttr(_KEY)) is None and (space := mat.getNearNullSpace()):
            vecs = space.getVecs()
            constant = [np.ones(mat.getLocalSize()[0])] * space.hasConstant()
            found = cls(np.column_stack(constant + [vec.array_r for vec in vecs]))
            for part in *vecs, space:
                part.destroy()
        return found

    @property
    def name(self) -> str:
        if self.gradient is None:
            return "multigrid with a near null space"
        return "AMS" if self.curl is None else "ADS"

    def cycle(self, operator: Block, prefix: str, hierarchy: Hierarchy) -> BlockSolver:
        """Symmetric if the operator is. It frees the block."""
        if self.gradient is not None:
            return _AuxiliarySpaces(operator, prefix, self)
        levels, own = hierarchy.levels(operator.mat), self
        for P, coarse in zip(reversed(hierarchy.prolongations), levels[1:], strict=True):
            (own := own._injected(P)).attach(coarse)  # a coarse start solves with this matrix
        last = Block(levels[-1].duplicate(copy=True))
        last.mat.setBlockSize(operator.mat.getBlockSize())
        vecs = [vec_from(column.copy(), last.mat.comm.tompi4py()) for column in own._orthonormal(last.mat).T]
        last.mat.setNearNullSpace(space := PETSc.NullSpace().create(vectors=vecs, comm=last.mat.comm))
        for part in space, *vecs:
            part.destroy()
        if len(levels) == 1:
            operator.destroy()
            return BlockSolver(last, prefix, _GAMG)
        below = [last, *(Block(copy.copy(mat)) for mat in levels[-2:0:-1])]
        options = SWEEPS | prefixed("mg_coarse_", _GAMG | _REPEATED)
        return Multigrid(operator, prefix, hierarchy.prolongations, options, below)

    def _injected(self, P: PETSc.Mat) -> Auxiliary:
        with borrowed(P) as transfer, transfer.mapped(lambda weights: weights**_NEAREST) as nearest:
            sums = nearest.transpose_times(np.ones(len(self.vectors))).clip(min=np.finfo(float).tiny)
            return Auxiliary(
                np.column_stack([nearest.transpose_times(v.copy()) / sums for v in self.vectors.T])
            )

    def _orthonormal(self, mat: PETSc.Mat) -> np.ndarray:
        gram = mat.comm.tompi4py().allreduce(self.vectors.T @ self.vectors)
        sizes = np.sqrt(gram.diagonal()).clip(min=np.finfo(float).tiny ** 0.5)
        values, basis = np.linalg.eigh(gram / np.outer(sizes, sizes))
        kept = values > NEGLIGIBLE
        return self.vectors / sizes @ (basis[:, kept] / np.sqrt(values[kept]))


class _AuxiliarySpaces(BlockSolver):
    """One cycle of hypre's AMS or ADS."""

    def __init__(self, block: Block, prefix: str, given: Auxiliary) -> None:
        self._given, self._kind = given, given.name.lower()
        own = prefixed(f"pc_hypre_{self._kind}_", {"print_level": 0, "tol": 0.0})
        super().__init__(block, prefix, {"pc_type": "hypre", "pc_hypre_type": self._kind, **own})

    def _shape(self, pc: PETSc.PC) -> None:
        pc.setType(PETSc.PC.Type.HYPRE)
        pc.setHYPREType(self._kind)
        given, comm = self._given, pc.comm.tompi4py()
        gradient = mat_from_csr(given.gradient, len(given.vectors), comm)
        pc.setHYPREDiscreteGradient(gradient)
        if given.curl is not None:
            curl = mat_from_csr(given.curl, gradient.getLocalSize()[0], comm)
            pc.setHYPREDiscreteCurl(curl)
            curl.destroy()
        gradient.destroy()
        pc.setCoordinates(given.vectors)
