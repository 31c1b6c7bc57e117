"""Rows that meet the unknowns of all ranks, such as integrals. They are stored as their transpose.

In an AIJ matrix the rank that owns such a row would hold an entry for every unknown of every other rank.
"""

from petsc4py import PETSc

_KEY = "pmm_columns"


def as_rows(columns: PETSc.Mat) -> PETSc.Mat:
    """In exchange for an AIJ matrix, a Mat that acts as its transpose."""
    rows = PETSc.Mat().createTranspose(columns)
    rows.compose(_KEY, columns)
    columns.destroy()
    return rows


def columns_of(mat: PETSc.Mat) -> PETSc.Mat | None:
    """What `as_rows` was given, and None for any other Mat."""
    return mat.query(_KEY)


def stored(mat: PETSc.Mat) -> PETSc.Mat:
    """The AIJ matrix that holds the entries."""
    return columns_of(mat) or mat


def transposed(mat: PETSc.Mat) -> PETSc.Mat:
    """A new AIJ matrix."""
    return columns.duplicate(copy=True) if (columns := columns_of(mat)) else mat.transpose(PETSc.Mat())


def stored_like(mat: PETSc.Mat, entries: PETSc.Mat) -> PETSc.Mat:
    """In exchange for a matrix that was made from `stored(mat)`, the one that stands for it as `mat` does."""
    return as_rows(entries) if columns_of(mat) else entries
