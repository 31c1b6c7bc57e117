"""A MatNest of AIJ blocks, read block by block so that no merged copy of it is needed."""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.tiles import tiling_of


class Leaf(NamedTuple):
    """A block, with its place among a rank's rows and columns."""

    rows: slice
    columns: slice
    mat: PETSc.Mat


def is_nest(mat: PETSc.Mat) -> bool:
    return bool(mat.getType() == PETSc.Mat.Type.NEST)


def is_plain_aij(mat: PETSc.Mat) -> bool:
    """Whether it has the type that AIJ means on its communicator. PETSc's products take no mixed types."""
    return bool(mat.getType() == ("seqaij" if mat.comm.size == 1 else "mpiaij"))


def is_plain_nest(mat: PETSc.Mat) -> bool:
    """Whether the blocks of a nest are AIJ, and follow each other on every rank. Collective."""
    if not is_nest(mat):
        return False
    ranges = mat.getOwnershipRange(), mat.getOwnershipRangeColumn()
    plain = all(is_plain_aij(leaf.mat) and leaf.mat.isAssembled() for leaf in leaves(mat)) and all(
        np.array_equal(np.concatenate([part.getIndices() for part in parts]), np.arange(*owned))
        for parts, owned in zip(mat.getNestISs(), ranges, strict=True)
    )
    rows, columns = spans(mat)
    # PETSc reads the diagonal of a square nest from the blocks (i, i), whatever their shapes.
    has_diagonal = rows == columns or len(set(mat.getSize())) > 1
    return not anywhere(mat.comm.tompi4py(), not (plain and has_diagonal))


def spans(nest: PETSc.Mat) -> tuple[list[slice], list[slice]]:
    """The local rows of each row of blocks of a plain nest, and the local columns of each column."""
    rows, columns = (np.cumsum([0, *(part.getLocalSize() for part in parts)]) for parts in nest.getNestISs())
    return list(map(slice, rows, rows[1:])), list(map(slice, columns, columns[1:]))


def leaves(mat: PETSc.Mat) -> list[Leaf]:
    """The blocks of a plain nest that are not empty. Any other matrix is its own one block."""
    if not is_nest(mat):
        return [Leaf(slice(None), slice(None), mat)]
    row_spans, column_spans = spans(mat)
    return [
        Leaf(rows, columns, block)
        for i, rows in enumerate(row_spans)
        for j, columns in enumerate(column_spans)
        if (block := mat.getNestSubMatrix(i, j))
    ]


def stored_entries(mat: PETSc.Mat) -> float:
    if tiling := tiling_of(mat):
        return sum(tiling.for_each_matrix(stored_entries))
    return sum(leaf.mat.getInfo()["nz_used"] for leaf in leaves(mat))


def frobenius_norm(mat: PETSc.Mat) -> float:
    if tiling := tiling_of(mat):
        sizes = tiling.for_each_matrix(frobenius_norm)
        return math.hypot(*(tile.factor * size for tile, size in zip(tiling.tiles, sizes, strict=True)))
    return math.hypot(*(leaf.mat.norm(PETSc.NormType.FROBENIUS) for leaf in leaves(mat)))
