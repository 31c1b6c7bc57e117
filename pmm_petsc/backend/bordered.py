"""Sparse factorisation of H + G'WG, in which chosen rows of G stay a border and so cause no fill."""

import math

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.dense_rows import columns_of, transposed
from pmm_petsc.backend.factor import Factor
from pmm_petsc.backend.matrix import Block, as_aij, borrowed, submatrix, with_diagonal, zero_matrix
from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.backend.tiles import block_matrix

_DENSE_PER_ROOT = 5  # a sparse factor has about 5² entries a column
NEVER_DENSE = 30  # so few entries fill nothing that matters
FEW_ROWS = 24  # as a border to multigrid: each costs a cycle and two vectors, but more need a factor


def few_rows(steps: int | None) -> int:
    """In time the alternative is a factor of each step, so four rows a step are worth it."""
    return max(FEW_ROWS, 4 * (steps or 1))


def row_counts(G: Block) -> np.ndarray:
    if columns := columns_of(G.mat):
        with borrowed(columns) as transpose:
            return column_counts(transpose)
    return np.diff(local_csr(G.mat).indptr).astype(float)


def column_counts(G: Block) -> np.ndarray:
    pattern = G.mapped(np.ones_like)
    counts = pattern.transpose_times(np.ones(G.shape[0]))
    pattern.destroy()
    return counts


def dense_count(columns: int) -> float:
    """The entries from which a row's outer product outweighs a sparse factor."""
    return _DENSE_PER_ROOT * math.sqrt(columns)


def dense_rows(G: Block) -> np.ndarray:
    return row_counts(G) > max(NEVER_DENSE, dense_count(G.mat.getSize()[1]))


class BorderedFactor:
    """Factorises [H + G_e' W G_e + D, G_b'; G_b, −D_b], for the eliminated rows e and the border b of G.

    With `less`, a matrix V that it frees, V'V is taken from the first block. It stays a border too.
    """

    def __init__(
        self,
        H: Block | None,
        G: Block,
        weights: np.ndarray,
        border: np.ndarray,
        prefix: str,
        pivoting: float,
        less: PETSc.Mat | None = None,
        is_busy: bool = False,
    ) -> None:
        comm = G.mat.comm
        self.border, self._n = border, G.shape[1]
        every_column = np.ones(self._n, dtype=bool)
        corner = zero_matrix(self._n, comm) if H is None else H.mat.duplicate(copy=True)
        eliminated = (weights > 0) & ~border
        part = Block(submatrix(G.mat, eliminated, every_column))
        if part.mat.getSize()[0]:
            root = part.scaled(np.sqrt(weights[eliminated]), np.ones(self._n))
            gram = root.transposeMatMult(root)
            corner.axpy(1.0, gram, PETSc.Mat.Structure.DIFFERENT)
            root.destroy()
            gram.destroy()
        part.destroy()

        sides = [submatrix(G.mat, border, every_column), *filter(None, [less])]
        sizes = [self._n, *(side.getLocalSize()[0] for side in sides)]
        self._rows, made = slice(self._n, sum(sizes[:2])), sides.copy()
        if any(side.getSize()[0] for side in sides):
            tiles = [(0, 0, corner), *((i, 0, side) for i, side in enumerate(sides, 1))]
            tiles += [(0, j, transposed(side)) for j, side in enumerate(sides, 1)]
            corner, made = as_aij(block_matrix(tiles, sizes, sizes, comm.tompi4py())), [t[2] for t in tiles]
        for mat in made:
            mat.destroy()

        self._factor = Factor(Block(with_diagonal(corner)), prefix, pivoting=pivoting, is_busy=is_busy)
        self._own_diagonal = self._factor.block.diagonal()
        self._rhs, self._solution = np.zeros((2, self._own_diagonal.size))

    def factorise(self, diagonal: np.ndarray, border_diagonal: np.ndarray) -> None:
        """Factorise with these D and −D_b; the analysis of the pattern is kept from one call to the next."""
        added = np.concatenate([diagonal, border_diagonal, np.ones(self._rhs.size - self._rows.stop)])
        self._factor.block.set_diagonal(self._own_diagonal + added)
        self._factor.set_up()

    @property
    def rhs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two parts of the right-hand side, for the caller to fill before `solve`."""
        return self._rhs[: self._n], self._rhs[self._rows]

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        self._factor.solve(self._rhs, self._solution)
        return self._solution[: self._n], self._solution[self._rows]

    def view(self, viewer: PETSc.Viewer) -> None:
        self._factor.view(viewer)

    def destroy(self) -> None:
        self._factor.destroy()
