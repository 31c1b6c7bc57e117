"""PETSc matrices acting on NumPy arrays in place, with no copy and no allocation."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.dense_rows import as_rows, columns_of, stored, stored_like
from pmm_petsc.backend.gram import for_products
from pmm_petsc.backend.parallel import apply_in_place, hollow_vecs, mat_from_csr, with_entries_mapped
from pmm_petsc.backend.reductions import anywhere, totals
from pmm_petsc.backend.tiles import Tile, block_matrix, lengths, tiles_in, tiles_of, tiling_of

_MASS_LIKE = (
    0.2  # sum of the entries over the trace: above 1 for a mass matrix, near 0 for a stiffness matrix
)


class Block:
    """A Mat with products on local arrays. It frees the Mat too if it owns it."""

    def __init__(self, mat: PETSc.Mat, *, owned: bool = True) -> None:
        self.mat, self.product, self._tiling = mat, for_products(mat), tiling_of(mat)
        self._owned = owned
        self.shape = mat.getLocalSize()

    @cached_property
    def _vecs(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return hollow_vecs(self.mat)

    @property
    def row_vec(self) -> PETSc.Vec:
        return self._vecs[0]

    @property
    def column_vec(self) -> PETSc.Vec:
        return self._vecs[1]

    def times(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape[0]) if out is None else out
        if self._tiling:
            return self._tiling.multiply(x, out, transpose=False)
        return apply_in_place(self.product.mult, self.column_vec, x, self.row_vec, out)

    def transpose_times(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.shape[1]) if out is None else out
        if self._tiling:
            return self._tiling.multiply(x, out, transpose=True)
        return apply_in_place(self.product.multTranspose, self.row_vec, x, self.column_vec, out)

    def diagonal(self) -> np.ndarray:
        out = np.empty(self.shape[0])
        if self._tiling:
            return self._tiling.diagonal(out)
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
        """diag(rows) · this · diag(columns), as `merged` makes it."""
        scaled = merged(self.mat)
        sides = (self.row_vec, rows), (self.column_vec, columns)
        left, right = reversed(sides) if columns_of(scaled) else sides
        apply_in_place(stored(scaled).diagonalScale, *left, *right)
        return scaled

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> Block:
        """A new block with a function applied to each stored entry, for which f(ab) = f(a) f(b)."""
        if tiling := tiling_of(self.mat):
            return Block(tiling.mapped(function))
        return Block(with_entries_mapped(self.mat, function))

    def destroy(self) -> None:
        for vec in vars(self).pop("_vecs", ()):
            vec.destroy()
        self.product.destroy()
        if self._owned:
            self.mat.destroy()

    def __enter__(self) -> Block:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:  # an error may have struck this rank alone
            self.destroy()


def borrowed(mat: PETSc.Mat) -> Block:
    """A block for a matrix that stays its owner's."""
    return Block(mat, owned=False)


def times(mat: PETSc.Mat, x: np.ndarray) -> np.ndarray:
    """One product, each rank giving and getting its own entries."""
    with borrowed(mat) as block:
        return block.times(np.array(x, dtype=float))  # PETSc takes no read-only array


def selection(mask: np.ndarray, first: int, comm: PETSc.Comm) -> PETSc.IS:
    """The global indices of a local mask whose entry 0 has the index `first`."""
    return PETSc.IS().createGeneral((np.flatnonzero(mask) + first).astype(PETSc.IntType), comm=comm)


def merged(mat: PETSc.Mat) -> PETSc.Mat:
    """A new AIJ matrix with the entries of an AIJ or a block matrix. Dense rows alone stay as they are."""
    tiling, tiles = tiling_of(mat), tiles_in(mat)
    if tiling and not len(tiling.rows) == len(tiling.columns) == len(tiles) == 1:
        if columns := tiling.by_columns():
            return as_rows(as_aij(columns))
        return mat_from_csr(tiling.local_csr(), mat.getLocalSize()[1], tiling.comm)
    copied = stored(tiles[0].mat).duplicate(copy=True)
    copied.scale(tiles[0].factor)
    return stored_like(tiles[0].mat, copied)


def multiple(mat: PETSc.Mat) -> tuple[PETSc.Mat, float]:
    """An AIJ matrix for the caller to free, and a factor. A single tile is referenced, and not copied."""
    tiling, tiles = tiling_of(mat), tiles_in(mat)
    if tiling and not len(tiling.rows) == len(tiling.columns) == len(tiles) == 1:
        return merged(mat), 1.0
    return copy.copy(tiles[0].mat), tiles[0].factor


def as_aij(mat: PETSc.Mat) -> PETSc.Mat:
    """In exchange for a block matrix. It may be one of the tiles, so it must not be changed."""
    single, factor = multiple(mat)
    if factor != 1:
        single.destroy()
        single = merged(mat)
    mat.destroy()
    return single


def submatrix(mat: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, block_size: int = 1) -> PETSc.Mat:
    """The part of a Mat that two local masks select, as a new AIJ matrix or a new block matrix."""
    if tiling := tiling_of(mat):
        return tiling.part(rows, columns, submatrix)
    if transpose := columns_of(mat):
        return as_rows(submatrix(transpose, columns, rows))
    kept_rows = selection(rows, mat.getOwnershipRange()[0], mat.comm)
    kept_columns = selection(columns, mat.getOwnershipRangeColumn()[0], mat.comm)
    part = mat.createSubMatrix(kept_rows, kept_columns)
    kept_rows.destroy()
    kept_columns.destroy()
    if block_size > 1:
        part.setBlockSize(block_size)
    return part


def stacked(first: PETSc.Mat, *others: PETSc.Mat) -> PETSc.Mat:
    """Further rows below a block matrix. They are cut to its columns, and whole blocks are not copied."""
    top, width = tiles_of(first), first.getLocalSize()[1]
    tiles, rows, made = list(top.tiles), lengths(top.rows), []
    for other in others:
        tiling = tiling_of(other)
        if tiling and not anywhere(top.comm, tiling.columns != top.columns):
            tiles += [tile._replace(row=tile.row + len(rows)) for tile in tiling.tiles]
            rows += lengths(tiling.rows)
            continue
        for column, span in enumerate(top.columns):
            mask = np.zeros(width, dtype=bool)
            mask[span] = True
            made.append(as_aij(submatrix(other, np.ones(other.getLocalSize()[0], bool), mask)))
            tiles.append(Tile(len(rows), column, made[-1]))
        rows.append(other.getLocalSize()[0])
    stack = block_matrix(tiles, rows, lengths(top.columns), top.comm)
    for block in made:
        block.destroy()
    return stack


def zero_matrix(local_rows: int, comm: PETSc.Comm, local_columns: int | None = None) -> PETSc.Mat:
    sizes = (local_rows, None), (local_rows if local_columns is None else local_columns, None)
    zero = PETSc.Mat().createAIJ(sizes, nnz=0, comm=comm)
    zero.assemble()
    return zero


def writable_copy(mat: PETSc.Mat) -> PETSc.Mat:
    """An AIJ copy of a square matrix, with a place for each diagonal entry."""
    return with_diagonal(merged(mat))


def without_workspace(product: PETSc.Mat, *temporaries: PETSc.Mat) -> PETSc.Mat:
    """A copy of a product, without the workspace and the factors that PETSc keeps. Frees what it is given."""
    copy = product.duplicate(copy=True)
    for mat in product, *temporaries:
        mat.destroy()
    return copy


def triple_product(left: PETSc.Mat | None, mat: PETSc.Mat, right: PETSc.Mat | None) -> PETSc.Mat:
    """left'·mat·right as a new matrix. One of the two sides may be None."""
    if columns := columns_of(mat):
        return as_rows(triple_product(right, columns, left))
    if left and right and left == right:
        return without_workspace(mat.ptap(right))
    parts = [mat.matMult(right)] if right else []
    parts += [left.transposeMatMult(parts[0] if parts else mat)] if left else []
    return without_workspace(*reversed(parts))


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
