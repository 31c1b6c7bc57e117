"""PETSc matrices acting on NumPy arrays in place, with no copy and no allocation."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend import nests
from pmm_petsc.backend.gram import for_products
from pmm_petsc.backend.parallel import apply_in_place, hollow_vec, local_csr, mat_from_csr
from pmm_petsc.backend.reductions import anywhere, totals
from pmm_petsc.backend.tiles import stacked_tiles, tiling_of

_MASS_LIKE = (
    0.2  # sum of the entries over the trace: above 1 for a mass matrix, near 0 for a stiffness matrix
)


class Block:
    """A Mat with products on local arrays. It frees the Mat too if it owns it."""

    def __init__(self, mat: PETSc.Mat, *, owned: bool = True) -> None:
        self.mat, self.product = mat, for_products(mat)
        self._owned = owned
        self.row_vec, self.column_vec = (hollow_vec(sizes, mat.comm) for sizes in mat.getSizes())
        self.shape = mat.getLocalSize()

    def times(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape[0]) if out is None else out
        return apply_in_place(self.product.mult, self.column_vec, x, self.row_vec, out)

    def transpose_times(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape[1]) if out is None else out
        return apply_in_place(self.product.multTranspose, self.row_vec, x, self.column_vec, out)

    def diagonal(self) -> np.ndarray:
        out = np.empty(self.shape[0])
        self.row_vec.placeArray(out)
        self.mat.getDiagonal(self.row_vec)
        self.row_vec.resetArray()
        return out

    def is_like_a_mass(self, row_sums: np.ndarray) -> bool:
        """False for a stiffness matrix, whose rows sum to zero."""
        entries, trace = totals(self.mat.comm.tompi4py(), row_sums.sum(), self.diagonal().sum())
        return bool(entries >= _MASS_LIKE * trace)

    def set_diagonal(self, values: np.ndarray) -> None:
        self.row_vec.placeArray(values)
        self.mat.setDiagonal(self.row_vec)
        self.row_vec.resetArray()

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
        """A new AIJ matrix: diag(rows) · this · diag(columns)."""
        scaled = self._merged_copy()
        apply_in_place(scaled.diagonalScale, self.row_vec, rows, self.column_vec, columns)
        return scaled

    def _merged_copy(self) -> PETSc.Mat:
        if tiling := tiling_of(self.mat):
            return mat_from_csr(tiling.local_csr(), self.shape[1], tiling.comm)
        return self.mat.duplicate(copy=True)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> Block:
        """A new block with a function applied to each stored entry, for which f(ab) = f(a) f(b)."""
        if tiling := tiling_of(self.mat):
            return Block(tiling.mapped(function))
        entries = local_csr(self.mat)
        entries.data = function(entries.data)
        return Block(mat_from_csr(entries, self.shape[1], self.mat.comm.tompi4py()))

    def destroy(self) -> None:
        self.row_vec.destroy()
        self.column_vec.destroy()
        self.product.destroy()
        if self._owned:
            self.mat.destroy()

    def __enter__(self) -> Block:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:  # an error may have struck this rank alone
            self.destroy()


class NestBlock(Block):
    """The same for a plain nest. PETSc's own products with it would make Vecs, and reduce, in each call."""

    def __init__(self, mat: PETSc.Mat, *, owned: bool = True) -> None:
        super().__init__(mat, owned=owned)
        self._leaves = [(rows, columns, Block(leaf)) for rows, columns, leaf in nests.leaves(mat)]

    def times(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape[0]) if out is None else out
        out[:] = 0.0
        for rows, columns, leaf in self._leaves:
            apply_in_place(
                _adding(leaf.product.multAdd), leaf.column_vec, x[columns], leaf.row_vec, out[rows]
            )
        return out

    def transpose_times(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape[1]) if out is None else out
        out[:] = 0.0
        for rows, columns, leaf in self._leaves:
            add = _adding(leaf.product.multTransposeAdd)
            apply_in_place(add, leaf.row_vec, x[rows], leaf.column_vec, out[columns])
        return out

    def _merged_copy(self) -> PETSc.Mat:
        return self.mat.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())

    def destroy(self) -> None:
        for *_, leaf in self._leaves:
            leaf.destroy()
        super().destroy()


def _adding(product: Callable[..., None]) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
    return lambda x, y: product(x, y, y)


def borrowed(mat: PETSc.Mat) -> Block:
    """A block for an AIJ matrix, a plain nest or a block matrix that stays its owner's."""
    return (NestBlock if nests.is_nest(mat) else Block)(mat, owned=False)


def times(mat: PETSc.Mat, x: np.ndarray) -> np.ndarray:
    """One product, each rank giving and getting its own entries."""
    with borrowed(mat) as block:
        return block.times(np.array(x, dtype=float))  # PETSc takes no read-only array


def selection(mask: np.ndarray, first: int, comm: PETSc.Comm) -> PETSc.IS:
    """The global indices of a local mask whose entry 0 has the index `first`."""
    return PETSc.IS().createGeneral((np.flatnonzero(mask) + first).astype(PETSc.IntType), comm=comm)


def submatrix(mat: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, block_size: int = 1) -> PETSc.Mat:
    """The part of a Mat that two local masks select, as a new AIJ matrix or a new block matrix."""
    if tiling := tiling_of(mat):
        return tiling.part(rows, columns, submatrix)
    if nests.is_nest(mat):
        return _part_of_nest(mat, rows, columns, block_size)
    kept_rows = selection(rows, mat.getOwnershipRange()[0], mat.comm)
    kept_columns = selection(columns, mat.getOwnershipRangeColumn()[0], mat.comm)
    part = mat.createSubMatrix(kept_rows, kept_columns)
    kept_rows.destroy()
    kept_columns.destroy()
    if block_size > 1:
        part.setBlockSize(block_size)
    return part


def _part_of_nest(nest: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, block_size: int) -> PETSc.Mat:
    row_spans, column_spans = nests.spans(nest)
    parts = [
        [
            submatrix(block, rows[down], columns[across])
            if (block := nest.getNestSubMatrix(i, j))
            else zero_matrix(int(rows[down].sum()), nest.comm, int(columns[across].sum()))
            for j, across in enumerate(column_spans)
        ]
        for i, down in enumerate(row_spans)
    ]
    selected = PETSc.Mat().createNest(parts, comm=nest.comm)
    merged = selected.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
    for mat in (selected, *chain(*parts)):
        mat.destroy()
    if block_size > 1:
        merged.setBlockSize(block_size)
    return merged


def stacked_nest(nest: PETSc.Mat, *others: PETSc.Mat) -> PETSc.Mat:
    """Further rows below a nest or a block matrix, whose own blocks are not copied."""
    if tiling_of(nest):
        return stacked_tiles(nest, *others)
    rows, columns = nests.spans(nest)
    blocks = [[nest.getNestSubMatrix(i, j) or None for j in range(len(columns))] for i in range(len(rows))]
    masks = np.zeros((len(columns), nest.getLocalSize()[1]), dtype=bool)
    for mask, span in zip(masks, columns, strict=True):
        mask[span] = True
    blocks += [
        [submatrix(other, np.ones(other.getLocalSize()[0], bool), mask) for mask in masks] for other in others
    ]
    stack = PETSc.Mat().createNest(blocks, comm=nest.comm)
    for block in filter(None, chain(*blocks)):
        block.destroy()
    return stack


def shared_submatrix(mat: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, block_size: int = 1) -> PETSc.Mat:
    """Like `submatrix`, but a block of a nest is referenced and not copied, so it must not be changed."""
    for leaf in nests.leaves(mat) if nests.is_nest(mat) else ():
        selected = all(
            mask[span].all() and mask[span].size == np.count_nonzero(mask)
            for mask, span in ((rows, leaf.rows), (columns, leaf.columns))
        )
        if anywhere(mat.comm.tompi4py(), not selected) or block_size not in (1, leaf.mat.getBlockSize()):
            continue
        # A KSP would project a null space out of its solutions, and so hide errors from the stopping test.
        if not (leaf.mat.getNullSpace() or leaf.mat.getTransposeNullSpace()):
            return leaf.mat
    return submatrix(mat, rows, columns, block_size)


def zero_matrix(local_rows: int, comm: PETSc.Comm, local_columns: int | None = None) -> PETSc.Mat:
    sizes = (local_rows, None), (local_rows if local_columns is None else local_columns, None)
    zero = PETSc.Mat().createAIJ(sizes, nnz=0, comm=comm)
    zero.assemble()
    return zero


def writable_copy(mat: PETSc.Mat) -> PETSc.Mat:
    """A copy of a square AIJ matrix, with a place for each diagonal entry."""
    return with_diagonal(mat.duplicate(copy=True))


def without_workspace(product: PETSc.Mat, *temporaries: PETSc.Mat) -> PETSc.Mat:
    """A copy of a product, without the workspace and the factors that PETSc keeps. Frees what it is given."""
    copy = product.duplicate(copy=True)
    for mat in product, *temporaries:
        mat.destroy()
    return copy


def plus_diagonal(block: Block, diagonal: np.ndarray) -> Block:
    """A new block."""
    shifted = Block(writable_copy(block.mat))
    shifted.set_diagonal(block.diagonal() + diagonal)
    return shifted


def with_diagonal(mat: PETSc.Mat) -> PETSc.Mat:
    """Give a square Mat a stored entry in every diagonal place, so that setting them is quick."""
    entries = mat.getDiagonal()
    if anywhere(mat.comm.tompi4py(), not entries.array_r.all()):
        entries.set(0.0)
        zeros = PETSc.Mat().createAIJ(mat.getSizes(), nnz=(1, 0), comm=mat.comm)
        zeros.setDiagonal(entries)
        zeros.assemble()
        mat.axpy(1.0, zeros, PETSc.Mat.Structure.DIFFERENT)
        zeros.destroy()
    entries.destroy()
    return mat
