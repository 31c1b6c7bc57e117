"""Block matrices over all steps, made from the matrices of each step. Equal blocks are stored once."""

import copy
import hashlib
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.stepping.fields import BEFORE, STATE, STEADY, VARYING, TransientFields
from pmm_petsc import block_matrix
from pmm_petsc.backend.matrix import submatrix, without_workspace
from pmm_petsc.backend.tiles import Tile

#: What the rows or columns of a matrix of one step are: unknowns of these kinds. None is for other rows.
STATES, CONTROLS, UNKNOWNS = (STATE,), (VARYING, STEADY, BEFORE), (STATE, VARYING, STEADY, BEFORE)
Axis = tuple[int, ...] | None


class Store:
    """Keeps one copy of each matrix that the last pass through the steps has met."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._held: dict[Hashable, PETSc.Mat] = {}
        self._met: set[Hashable] = set()

    def intern(self, mat: PETSc.Mat) -> PETSc.Mat | None:
        """Exchange a new matrix for the stored one with the same entries, or for None if all are zero."""
        checksum, arrays = hashlib.sha1(usedforsecurity=False), mat.getValuesCSR()
        for array in arrays:
            checksum.update(array.data)
        checksums, nonzero = zip(
            *self._comm.allgather((checksum.digest(), bool(arrays[2].any()))), strict=True
        )
        key = checksums, mat.getSize(), mat.getBlockSize()
        if key in self._held or not any(nonzero):
            mat.destroy()
        if not any(nonzero):
            return None
        self._met.add(key)
        return self._held.setdefault(key, mat)

    def end_pass(self) -> None:
        for key in [key for key in self._held if key not in self._met]:
            self._held.pop(key).destroy()
        self._met = set()

    def destroy(self) -> None:
        self._met = set()
        self.end_pass()


class _Piece(NamedTuple):
    row: int | None  # these two are kinds of unknown
    column: int
    mat: PETSc.Mat


class SteppedMatrix:
    """Collects the blocks of one pass through the steps."""

    def __init__(self, store: Store) -> None:
        self._store, self.mat = store, PETSc.Mat()
        self._tiles: list[Tile] = []
        self._built: list[Tile] = []
        # For each block of a step: the last matrix, which is held so that no other takes its address.
        self._cut: dict[tuple[Axis, Axis], tuple[PETSc.Mat, list[_Piece]]] = {}

    def add(
        self,
        fields: TransientFields,
        step: int,
        mat: PETSc.Mat,
        axes: tuple[Axis, Axis],
        factor: float,
        row: int | None = None,
    ) -> None:
        """Add a matrix of a step. `row` is its row of blocks, unless its rows are unknowns."""
        if axes not in self._cut or self._cut[axes][0] != mat:
            self._forget(axes)
            self._cut[axes] = copy.copy(mat), self._pieces(fields, mat, axes)
        for down, across, piece in self._cut[axes][1]:
            block: PETSc.Mat | None = piece
            if step == 0 and BEFORE in (down, across):
                block = self._through_initial_state(fields, piece, down == BEFORE, across == BEFORE)
                down, across = STEADY if down == BEFORE else down, STEADY if across == BEFORE else across
            i, j = row if down is None else fields.column(down, step), fields.column(across, step)
            if block is not None and i is not None and j is not None:
                self._tiles.append(Tile(i, j, block, factor))

    def end_pass(self, fields: TransientFields, rows: Sequence[int]) -> bool:
        """Bring `mat` up to date, and say whether it is new."""
        tiles, self._tiles = self._tiles, []
        for axes in list(self._cut):
            self._forget(axes)
        if self.mat and tiles == self._built:
            return False
        self.mat.destroy()
        self.mat, self._built = block_matrix(tiles, rows, fields.columns, fields.comm), tiles
        return True

    def destroy(self) -> None:
        for axes in list(self._cut):
            self._forget(axes)
        self.mat.destroy()

    def _forget(self, axes: tuple[Axis, Axis]) -> None:
        if axes in self._cut:
            self._cut.pop(axes)[0].destroy()

    def _pieces(self, fields: TransientFields, mat: PETSc.Mat, axes: tuple[Axis, Axis]) -> list[_Piece]:
        def masks(axis: Axis, size: int) -> list[tuple[int | None, np.ndarray]]:
            if axis is None:
                return [(None, np.ones(size, dtype=bool))]
            kinds = fields.kind[np.isin(fields.kind, axis)]
            return [(kind, kinds == kind) for kind in axis if fields.column(kind, 1) is not None]

        downs, acrosses = map(masks, axes, mat.getLocalSize())
        pieces = []
        for down, rows in downs:
            for across, columns in acrosses:
                is_whole = len(downs) == len(acrosses) == 1
                piece = self._store.intern(copy.copy(mat) if is_whole else submatrix(mat, rows, columns))
                if piece is not None and across is not None:
                    pieces.append(_Piece(down, across, piece))
        return pieces

    def _through_initial_state(
        self, fields: TransientFields, piece: PETSc.Mat, on_left: bool, on_right: bool
    ) -> PETSc.Mat | None:
        """By the chain rule, the state before the first step is replaced by the steady controls."""
        if (slopes := fields.initial_matrix) is None:
            return None
        products = [piece.matMult(slopes)] if on_right else []
        products += [slopes.transposeMatMult(products[0] if on_right else piece)] if on_left else []
        return self._store.intern(without_workspace(*reversed(products)))
