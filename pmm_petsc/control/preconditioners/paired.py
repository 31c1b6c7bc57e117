"""Multigrid for [H, K'; K, 0] plus a diagonal, whose sweeps solve for a node's state and adjoint at once."""

from contextlib import ExitStack, closing

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.agglomeration import moved, on_one_rank
from pmm_petsc.backend.matrix import Block, borrowed, multiple, with_diagonal
from pmm_petsc.backend.multigrid import LOCAL_FACTOR, SWEEPS, Multigrid, algebraic_hierarchy, prefixed
from pmm_petsc.backend.parallel import for_each_field, local_csr, mat_from_csr
from pmm_petsc.backend.reductions import anywhere, chunks
from pmm_petsc.backend.tiles import stored_entries
from pmm_petsc.control.equation.operator import StateOperator

# Coarser meshes than this cannot follow the edges of the active sets, and are quick to factorise.
_FEWEST_NODES, _MOST_NODES = 500, 5000
_MOST_ENTRIES = 9 * _MOST_NODES  # as on a plane: the factor of a solid fills far more
# BoomerAMG stops coarsening where the mass outweighs the stiffness, and there sweeps are enough.
_SWEEPS_ALONE = {"pc_type": "sor", "pc_sor_local_symmetric": None, "pc_sor_its": 3}
# Over the mean of the neighbours, in rounds of averaging. A robust fit on 24³ cubes stalls with one round.
_STEADYING, _ROUNDS = 2.0, 2


class PairedMultigrid(Multigrid):
    """H and K are coarsened once. The diagonal is coarsened by lumping, so a new one costs few products."""

    def __init__(self, H: Block, K: StateOperator, prefix: str) -> None:
        with ExitStack() as cleanup:
            hessian, factor = multiple(H.mat)
            cleanup.callback(hessian.destroy)
            operator, hierarchy = K.K.mat, K.hierarchy
            unused = list(hierarchy.prolongations) if K.uses_hierarchy else []
            pairs: list[tuple[PETSc.Mat, ...]] = [(hessian, operator)]
            transfers = list[PETSc.Mat]()
            while True:
                if not (unused or _is_small(operator)):
                    hierarchy = algebraic_hierarchy(operator, prefix + "coupled_", fewest=1)
                    unused = list(cleanup.enter_context(closing(hierarchy)).prolongations)
                if not unused or (_is_small(operator) and unused[-1].getSize()[1] < _FEWEST_NODES):
                    break
                P = unused.pop()
                hessian, operator = (hierarchy.product(P, mat, P) for mat in (hessian, operator))
                pairs.append((hessian, operator))
                transfers.append(P)
            is_small, size = (
                _is_small(operator),
                on_one_rank(operator.getOwnershipRanges(), operator.comm.rank),
            )
            if is_small and transfers and size is not None:
                P = transfers[-1]
                transfers[-1] = cleanup.enter_context(Block(moved(P, P.getLocalSize()[0], size))).mat
                pairs[-1] = tuple(cleanup.enter_context(Block(moved(m, size, size))).mat for m in pairs[-1])
            self._levels = [Block(_paired(mass, factor, mat, K.symmetric)) for mass, mat in pairs]
            self._transfers = [Block(_doubled(P)) for P in transfers]
            self._squares = [cleanup.enter_context(borrowed(mat)).diagonal() ** 2 for _, mat in pairs[:-1]]
        self._own_diagonals = [level.diagonal() for level in self._levels]
        coarsest = (LOCAL_FACTOR if transfers else _whole_factor(operator)) if is_small else _SWEEPS_ALONE
        options = SWEEPS | prefixed("mg_coarse_", coarsest) if self._transfers else coarsest
        transfers = [transfer.mat for transfer in reversed(self._transfers)]
        super().__init__(self._levels[0], prefix + "coupled_", transfers, options, self._levels[:0:-1])

    def shift(self, diagonal: np.ndarray, steadied: bool) -> None:
        """Set the added diagonal, which has a row for each node and a column for each field."""
        added = diagonal.ravel()
        for depth, (level, own) in enumerate(zip(self._levels, self._own_diagonals, strict=True)):
            added = self._transfers[depth - 1].transpose_times(added) if depth else added
            whole = own + added
            if steadied and depth < len(self._transfers):
                _steady(whole, self._squares[depth], self._transfers[depth])
            level.set_diagonal(whole)
        self.set_up()

    def destroy(self) -> None:
        super().destroy()
        for block in self._transfers:
            block.destroy()


def _steady(diagonal: np.ndarray, k2: np.ndarray, transfer: Block) -> None:
    """Raise D where bounds hold both a state and its control, or the sweeps would diverge there.

    With the diagonal (W, −D), a sweep turns an error of y into a = 1/(D + k²/W) times as much of p, and
    one of p into b = 1/(1/D + W/k²) times as much of y. So a must stay below 1/b of the nodes nearby.
    """
    W, D = diagonal[::2], -diagonal[1::2]
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.column_stack([np.nan_to_num(D * k2 / (k2 + W * D)), np.ones(D.size)]).ravel()
        for _ in range(_ROUNDS):
            spread = transfer.times(transfer.transpose_times(spread))
        least = _STEADYING * spread[::2] / spread[1::2] - k2 / W
    np.copyto(diagonal[1::2], -least, where=(least > D) & (spread[1::2] > 0))


def _whole_factor(operator: PETSc.Mat) -> dict[str, object]:
    """For a mesh that is itself small: on one rank, wherever its rows are."""
    if on_one_rank(operator.getOwnershipRanges(), operator.comm.rank) is None:
        return dict(LOCAL_FACTOR)
    telescope = {"pc_type": "telescope", "pc_telescope_reduction_factor": operator.comm.size}
    return telescope | prefixed("telescope_", {"ksp_type": "preonly", "pc_type": "lu"})


def _is_small(operator: PETSc.Mat) -> bool:
    nodes = operator.getSize()[0]
    return nodes <= _FEWEST_NODES or (nodes <= _MOST_NODES and stored_entries(operator) <= _MOST_ENTRIES)


def _paired(H: PETSc.Mat, factor: float, K: PETSc.Mat, symmetric: bool) -> PETSc.Mat:
    """[factor·H, K'; K, 0] with the two fields interleaved, in 2 × 2 blocks."""
    transpose = K if symmetric else K.transpose(PETSc.Mat())
    parts = _on_one_pattern([H, K] if symmetric else [H, K, transpose])
    if not symmetric:
        transpose.destroy()
    parts[0].data *= factor
    blocks = np.zeros((parts[0].nnz, 4))
    for part in chunks(len(blocks)):
        blocks[part, 0], blocks[part, 1], blocks[part, 2] = (parts[i].data[part] for i in (0, 1, -1))
    paired, size = PETSc.Mat().create(K.comm), (2 * K.getLocalSize()[0], None)
    paired.setSizes((size, size), bsize=2)
    paired.setType(PETSc.Mat.Type.BAIJ)
    paired.setPreallocationNNZ(0)
    paired.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)  # lets PETSc take a whole row of blocks at a time
    paired.setPreallocationCSR((parts[0].indptr, parts[0].indices, blocks))
    return paired


def _on_one_pattern(matrices: list[PETSc.Mat]) -> list[sparse.csr_array]:
    """Each matrix's local rows, padded with zeros to the entries of all of them and of the diagonal."""
    first, *others = parts = [local_csr(matrix) for matrix in matrices]
    comm, start = matrices[0].comm.tompi4py(), matrices[0].getOwnershipRange()[0]
    alike = all(
        np.array_equal(first.indptr, p.indptr) and np.array_equal(first.indices, p.indices) for p in others
    )
    if not anywhere(comm, not (alike and parts[1].diagonal(start).all())):
        return parts
    union = with_diagonal(matrices[0].duplicate(copy=True))
    for matrix in matrices[1:]:
        union.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN)
    parts = []
    for matrix in matrices:
        union.zeroEntries()
        union.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET)
        parts.append(local_csr(union))
    union.destroy()
    return parts


def _doubled(P: PETSc.Mat) -> PETSc.Mat:
    """P for two interleaved fields."""
    return mat_from_csr(for_each_field(local_csr(P), 2), 2 * P.getLocalSize()[1], P.comm.tompi4py())
