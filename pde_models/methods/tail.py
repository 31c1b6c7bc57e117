"""The model of a risk: the scenarios that count, the `Hinges`, and their threshold t as one more control."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly.layout import Layout
from pde_models.assembly.row_groups import Affine
from pde_models.methods.hinges import Hinges
from pde_models.stages.fields import Fields
from pde_models.stages.matrices import Tiled
from pde_models.stages.schedule import Stages
from pde_models.stages.system import Groups, PrimalDual, System
from pmm_petsc.backend.dense_rows import as_rows
from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.parallel import mat_from_csr
from pmm_petsc.backend.tiles import Tile, lengths, spans, tiles_of


class Tail:
    """Translates between the whole system and that of the `chosen` scenarios of this member."""

    def __init__(self, stages: Stages, fields: Fields, chosen: np.ndarray) -> None:
        self.chosen, self.comm, self._members = chosen, fields.comm, stages.members
        kept, self._own = np.repeat(chosen, stages.steps), int(fields.comm.rank == 0)
        self.stages, blocks = int(kept.sum()), np.append(kept, np.ones(len(fields.columns) - kept.size, bool))
        self._places = {old: new for new, old in enumerate(np.flatnonzero(blocks).tolist())}
        self._in_x, self._states = np.repeat(blocks, fields.columns), fields.states
        self._columns = [*(fields.columns[j] for j in self._places), self._own]
        states, controls = fields.components
        self.components = (
            replace(states, stages=self.stages),
            Layout(
                (*controls.sizes, self._own), (*controls.block_sizes, 1), controls.repeated, controls.stages
            ),
        )
        self._unit = mat_from_csr(sparse.csr_array(np.ones((self._own, 1))), self._own, self.comm)
        self._matrices: dict[object, Tiled] = {}
        self._weights: np.ndarray | None = None

    def system(self, whole: System, x: np.ndarray, hinges: Hinges) -> System:
        """Only rows that are common can be left with fewer scenarios than all."""
        part, last = 1 / self._members.size, len(self._columns) - 1
        if self._weights is None:
            self._weights = self._extended(whole.weights, part * hinges.weight)
        Q = self._moved(whole.Q, True) + [Tile(last, last, self._unit, part * hinges.curvature)]

        def rows(name: object, given: Affine) -> Affine:
            heights = lengths(tiles_of(given.matrix).rows)
            return given._replace(matrix=self._tiled(name, self._moved(given.matrix, False), heights))

        groups = whole.groups
        if groups is not None:
            numbers = np.cumsum(self._in_x) - 1
            groups = Groups(
                self._extended(numbers[groups.labels], numbers[-1:].sum() + 1),
                self._extended(groups.weights, 0.0),
            )
        return System(
            constant=whole.constant,
            c=self._extended(whole.c + hinges.pull, part * hinges.slopes @ hinges.shares),
            Q=self._tiled("Q", Q, self._columns),
            l1=self._extended(whole.l1, 0.0),
            terms=[
                *(tuple(rows((i, j), piece) for j, piece in enumerate(t)) for i, t in enumerate(whole.terms)),
                self._term(hinges, self._extended(x, 0.0)),
            ],
            A=self._tiled("A", self._moved(whole.A, True), self._columns[: self.stages]),
            b=whole.b[self._in_x[self._states]],
            constraints=[c._replace(rows=rows(i, c.rows)) for i, c in enumerate(whole.constraints)],
            lower=self._extended(whole.lower, -np.inf),
            upper=self._extended(whole.upper, np.inf),
            weights=self._weights,
            groups=groups,
            common=(*whole.common, True),
        )

    def restricted(self, point: PrimalDual, shares: np.ndarray) -> PrimalDual:
        rows = np.concatenate([point.rows, shares[: shares.size * self._own]])
        x, z = (self._extended(array, 0.0) for array in (point.x, point.z))
        return PrimalDual(x, point.adjoint[self._in_x[self._states]], z, rows)

    def expanded(self, point: PrimalDual, x: np.ndarray, count: int) -> tuple[PrimalDual, np.ndarray]:
        """With the other states from x; and the shares of so many hinges."""
        rows, shares = np.split(point.rows, [point.rows.size - count * self._own])
        whole = x.copy()
        whole[self._in_x] = point.x[: point.x.size - self._own]
        return PrimalDual(whole, self.on_rows(point.adjoint), self.on_x(point.z), rows), self.comm.bcast(
            shares
        )

    def on_x(self, values: np.ndarray) -> np.ndarray:
        """With zeros for the other scenarios."""
        whole = np.zeros(self._in_x.size, values.dtype)
        whole[self._in_x] = values[: values.size - self._own]
        return whole

    def on_rows(self, values: np.ndarray) -> np.ndarray:
        """Likewise for the rows of the equation, and any that follow them."""
        kept = self._in_x[self._states]
        mask = np.append(kept, np.ones(values.size - np.count_nonzero(kept), bool))
        whole = np.zeros(mask.size, values.dtype)
        whole[mask] = values
        return whole

    def destroy(self) -> None:
        for matrix in self._matrices.values():
            matrix.mat.destroy()
        self._unit.destroy()

    def _extended(self, values: np.ndarray, last: float) -> np.ndarray:
        return np.append(values[self._in_x], np.full(self._own, last, values.dtype))

    def _moved(self, mat: PETSc.Mat, rows_too: bool) -> list[Tile]:
        places = self._places
        return [
            tile._replace(row=places[tile.row] if rows_too else tile.row, column=places[tile.column])
            for tile in tiles_of(mat).tiles
            if tile.column in places and (tile.row in places or not rows_too)
        ]

    def _tiled(self, name: object, tiles: list[Tile], heights: list[int]) -> PETSc.Mat:
        return self._matrices.setdefault(name, Tiled(self.comm)).of(tiles, heights, self._columns)

    def _term(self, hinges: Hinges, x: np.ndarray) -> tuple[Affine, Affine]:
        count, part, blocks = hinges.values.size, 1 / self._members.size, spans(self._columns)
        height, first = count * self._own, blocks[self.stages].start
        columns = {len(blocks) - 1: -part * np.tile(hinges.slopes, (self._own, 1))}
        for j, span in list(enumerate(blocks))[self.stages : -1]:
            columns[j] = hinges.on_controls[:, span.start - first : span.stop - first].T
        if hinges.on_states is not None:
            by_states = sparse.csr_array(hinges.on_states.T)
            columns |= {j: by_states[span] for j, span in enumerate(blocks[: self.stages])}
        tiles = [
            Tile(0, j, as_rows(mat_from_csr(sparse.csr_array(entries), height, self.comm)))
            for j, entries in columns.items()
        ]
        rows, zero = self._tiled("hinges", tiles, [height]), self._tiled("zero", [], [height])
        for tile in tiles:
            tile.mat.destroy()
        return Affine(rows, part * hinges.values[:height] - times(rows, x)), Affine(zero, np.zeros(height))
