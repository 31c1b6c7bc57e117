"""Block matrices over all stages, made from the tiles of each. Equal blocks are stored once."""

import copy
import hashlib
from collections.abc import Hashable, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly.stage import Stage
from pde_models.problem import Kind, Role
from pde_models.stages.fields import Fields
from pde_models.stages.schedule import Stages
from pmm_petsc import block_matrix
from pmm_petsc.backend.dense_rows import stored
from pmm_petsc.backend.matrix import triple_product
from pmm_petsc.backend.tiles import Tile


class Store:
    """Keeps one copy of each matrix that the last pass through the stages has met."""

    def __init__(self, stages: Stages, stage: Stage, fields: Fields) -> None:
        self._stages, self._stage, self.fields = stages, stage, fields
        self._held: dict[Hashable, PETSc.Mat] = {}
        self._met: set[Hashable] = set()

    def placed(self, tiles: Sequence[Tile], stage: int, row: int | None = None) -> list[Tile]:
        """A stage's tiles in the whole matrix, if they add anything. Without a `row`, they are of Q."""
        return list(filter(None, (self._placed(tile, stage, row) for tile in tiles)))

    def _placed(self, tile: Tile, stage: int, row: int | None) -> Tile | None:
        slots, mat = self._stage.fields.slots, self._stored(tile.mat)
        i = self.fields.column(slots[tile.row].role, stage) if row is None else row
        j = self.fields.column(slots[tile.column].role, stage)
        if mat is not None and (i is None or j is None):
            # By the chain rule, the state before the first stage is replaced by the shared controls.
            left = self.fields.slopes(slots[tile.row].role, stage) if i is None else None
            right = self.fields.slopes(slots[tile.column].role, stage) if j is None else None
            if (i is None and not left) or (j is None and not right):
                return None
            product = triple_product(left, mat, right)
            mat = self._stored(product)
            product.destroy()
            i, j = (self.fields.column(Role(Kind.SHARED), stage) if k is None else k for k in (i, j))
        return None if mat is None or i is None or j is None else Tile(i, j, mat, tile.factor)

    def end_pass(self) -> None:
        for key in [key for key in self._held if key not in self._met]:
            self._held.pop(key).destroy()
        self._met = set()

    def destroy(self) -> None:
        self._met = set()
        self.end_pass()

    def _stored(self, mat: PETSc.Mat) -> PETSc.Mat | None:
        """The one with the same entries, or None if all are zero."""
        if self._stages.is_single:
            return mat
        if (key := mat.getAttr("checksum")) is None:  # a stage makes new matrices, and changes none
            comm, arrays = self.fields.comm, stored(mat).getValuesCSR()
            checksum = hashlib.sha1(str(comm.rank).encode(), usedforsecurity=False)
            for array in arrays:
                checksum.update(array.data)
            found = np.append(np.frombuffer(checksum.digest(), np.uint32).astype(np.int64), arrays[2].any())
            comm.Allreduce(MPI.IN_PLACE, found)
            key = (found.tobytes(), mat.getSize(), mat.getBlockSize(), mat.getType()) if found[-1] else ()
            mat.setAttr("checksum", key)
        if not key:
            return None
        self._met.add(key)
        if key not in self._held:
            self._held[key] = copy.copy(mat)
        return self._held[key]


class Tiled:
    """`mat` stays the same object while its tiles do, so that the solver keeps its work."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self.mat, self._built = comm, PETSc.Mat(), list[Tile]()

    def of(self, tiles: list[Tile], rows: Sequence[int], columns: Sequence[int]) -> PETSc.Mat:
        if not self.mat or tiles != self._built:
            self.mat.destroy()
            self.mat, self._built = block_matrix(tiles, rows, columns, self._comm), tiles
        return self.mat


class StagedMatrix(Tiled):
    """Its tiles are gathered in a pass through the stages."""

    def __init__(self, fields: Fields) -> None:
        super().__init__(fields.comm)
        self._columns, self._tiles = fields.columns, list[Tile]()

    def add(self, tiles: Sequence[Tile], weight: float) -> None:
        if weight:
            self._tiles += (tile._replace(factor=weight * tile.factor) for tile in tiles)

    def end_pass(self, rows: Sequence[int]) -> PETSc.Mat:
        tiles, self._tiles = self._tiles, []
        return self.of(tiles, rows, self._columns)
