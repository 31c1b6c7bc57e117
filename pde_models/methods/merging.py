"""One problem on all ranks of an ensemble, as the sum of its members' systems.

The k-th stages of all members make one stage, with a block-diagonal operator, so the members work on them at
the same time. Member 0 holds what they have in common: the controls, and the rows on those alone.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly.row_groups import Affine, Bounded
from pde_models.stages.members import Members
from pde_models.stages.system import Groups, System
from pmm_petsc import Result, block_matrix
from pmm_petsc.backend.dense_rows import as_rows, columns_of, stored
from pmm_petsc.backend.parallel import local_csr, mat_from_csr, vec_from
from pmm_petsc.backend.tiles import Tile, lengths, tiles_of
from pmm_petsc.result import Conflict

_SERIAL_NUMBERS = count()  # unlike a handle, none is used twice


class Merger:
    """A mask marks the entries of a member's array that are common."""

    def __init__(self, members: Members, stages: int) -> None:
        self._members, self._stages, self.comm = members, stages, members.world
        self._tiles: dict[Hashable, PETSc.Mat] = {}
        self._matrices: dict[Hashable, PETSc.Mat] = {}
        self._met: set[Hashable] = set()
        self._weights: np.ndarray | None = None

    def system(self, own: System) -> System:
        """The members must agree on the bounds, the L1 weights and the groups of the controls."""
        self._met, self._in_x = set(), np.arange(own.c.size) >= own.b.size
        in_x, size, kinds = self._in_x, self._members.size, iter(own.common)
        constraints = [(part, next(kinds)) for part in own.constraints]
        terms = list(zip(own.terms, kinds, strict=True))
        self._in_y = np.concatenate([in_x[: own.b.size], *(np.full(c.lower.size, k) for c, k in constraints)])
        self._in_terms = [np.full(term[0].offset.size, kind) for term, kind in terms]
        if self._weights is None:
            self._weights = self._summed(own.weights, in_x)
        groups = own.groups and Groups(
            self._taken(own.groups.labels, in_x), size * self._taken(own.groups.weights, in_x)
        )
        merged = System(
            constant=float(self._members.total(own.constant)),
            c=self._summed(own.c, in_x),
            Q=self._matrix("Q", own.Q, None),
            l1=size * self._taken(own.l1, in_x),
            terms=[
                tuple(self._affine((i, j), piece, kind) for j, piece in enumerate(term))
                for i, (term, kind) in enumerate(terms)
            ],
            A=self._matrix("A", own.A, False),
            b=own.b,
            constraints=[
                Bounded(self._affine(i, rows, kind), *(self._summed(s, np.full(s.size, kind)) for s in sides))
                for i, ((rows, *sides), kind) in enumerate(constraints)
            ],
            lower=self._taken(own.lower, in_x),
            upper=self._taken(own.upper, in_x),
            weights=self._weights,
            groups=groups,
        )
        self._free_unmet()
        return merged

    def start(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """From x, y, z and the multipliers of each term."""
        x, y, z, *terms = parts
        taken = map(self._taken, (x, y, *terms), (self._in_x, self._in_y, *self._in_terms))
        return [next(taken), next(taken), self._summed(z, self._in_x), *taken]

    def result(self, given: Result) -> Result:
        """In exchange for one of the whole problem."""

        def own(vec: PETSc.Vec, mask: np.ndarray) -> PETSc.Vec:
            return vec_from(self._spread(vec.array_r, mask), self.comm)

        found = replace(
            given,
            x=own(given.x, self._in_x),
            y=own(given.y, self._in_y),
            z=own(given.z, self._in_x),
            y_hinge=given.y_hinge.copy(),
            y_terms=tuple(map(own, given.y_terms, self._in_terms)),
        )
        found.z.array[self._in_x] /= self._members.size
        if given.certificate is not None:
            found.certificate = own(given.certificate, self._in_x if given.conflict is None else self._in_y)
        if given.conflict is not None:
            found.conflict = Conflict(
                *map(self._spread, given.conflict, (self._in_y, self._in_x, self._in_x))
            )
        given.destroy()
        return found

    def side_by_side(self, mat: PETSc.Mat) -> PETSc.Mat:
        """A new block-diagonal matrix, with each member's in its place."""
        return self._entries(local_csr(mat), mat.getLocalSize()[1], False, False)

    def destroy(self) -> None:
        self._met = set()
        self._free_unmet()

    def _free_unmet(self) -> None:
        for held in self._matrices, self._tiles:
            for key in [key for key in held if key not in self._met]:
                held.pop(key).destroy()

    def _taken(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return values[~mask] if self._members.number else values

    def _summed(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        whole = values.copy()
        whole[mask] = self._members.total(values[mask])
        return self._taken(whole, mask)

    def _spread(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        own = np.empty(mask.size, values.dtype)
        own[~mask if self._members.number else slice(None)] = values
        own[mask] = self._members.first(own[mask])
        return own

    def _affine(self, name: Hashable, own: Affine, is_common: bool) -> Affine:
        return Affine(
            self._matrix(name, own.matrix, is_common),
            self._summed(own.offset, np.full(own.offset.size, is_common)),
        )

    def _matrix(self, name: Hashable, own: PETSc.Mat, has_common_rows: bool | None) -> PETSc.Mat:
        """The same object while no member's changes. With None, its rows are as its columns."""
        tiling, across = tiles_of(own), self._members.across
        listed = {t[:2]: (_serial_number(t.mat), t.factor, bool(columns_of(t.mat))) for t in tiling.tiles}
        every, counts = zip(*across.allgather((listed, len(tiling.rows))), strict=True)
        heights, widths = (
            lengths(tiling.rows) + [0] * (max(counts) - len(tiling.rows)),
            lengths(tiling.columns),
        )
        across_common = [j >= self._stages for j in range(len(widths))]
        down_common = across_common if has_common_rows is None else [has_common_rows] * len(heights)
        tiles, keys = [], []
        for i, j in sorted(set().union(*every)):
            parts = [member.get((i, j), (None, 0.0, False)) for member in every]
            factor, is_dense = max((a for _, a, _ in parts), key=abs) or 1.0, any(part[2] for part in parts)
            kinds = down_common[i], across_common[j]
            key = (
                *kinds,
                *(i < count for count in counts),
                *((number, a / factor) for number, a, _ in parts),
            )
            if key not in self._tiles:
                self._tiles[key] = self._tile(
                    tiling.at(i, j), factor, (heights[i], widths[j]), kinds, is_dense
                )
            tiles.append(Tile(i, j, self._tiles[key], factor))
            keys.append((i, j, key, factor))
            self._met.add(key)
        whole = (name, *keys)
        if whole not in self._matrices:
            rows, columns = (
                [
                    0 if is_common and self._members.number else size
                    for size, is_common in zip(*pair, strict=True)
                ]
                for pair in ((heights, down_common), (widths, across_common))
            )
            self._matrices[whole] = block_matrix(tiles, rows, columns, self.comm)
        self._met.add(whole)
        return self._matrices[whole]

    def _tile(
        self,
        own: Tile | None,
        factor: float,
        shape: tuple[int, int],
        kinds: tuple[bool, bool],
        is_dense: bool,
    ) -> PETSc.Mat:
        (height, width), kinds = (shape[::-1], kinds[::-1]) if is_dense else (shape, kinds)
        if own is None:
            entries = sparse.csr_array((height, self._members.comm.allreduce(width)))
        else:
            entries = local_csr(stored(own.mat)) * (own.factor / factor)
        mat = self._entries(entries, width, *kinds)
        if not any(kinds) and (block := self._members.first(own and stored(own.mat).getBlockSizes())):
            mat.setBlockSizes(*block)
        return as_rows(mat) if is_dense else mat

    def _entries(
        self, own: sparse.csr_array, width: int, common_rows: bool, common_columns: bool
    ) -> PETSc.Mat:
        across, is_first = self._members.across, not self._members.number
        widths = [own.shape[1]] if common_columns else across.allgather(own.shape[1])
        shift = 0 if common_columns else sum(widths[: across.rank])
        indices = own.indices.astype(PETSc.IntType) + shift
        whole = sparse.csr_array((own.data, indices, own.indptr), shape=(own.shape[0], sum(widths)))
        if common_rows:
            summed = across.reduce(whole)
            whole = summed if is_first else sparse.csr_array((0, sum(widths)))
        return mat_from_csr(whole, width * (is_first or not common_columns), self.comm)


def _serial_number(mat: PETSc.Mat) -> int:
    if (number := mat.getAttr("serial number")) is None:
        mat.setAttr("serial number", number := next(_SERIAL_NUMBERS))
    return int(number)
