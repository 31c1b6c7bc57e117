"""A matrix of blocks in which one stored matrix may stand in many places, each time with its own factor.

A MatNest has no factors, and holds a pointer for every place, which is the square of the number of steps.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise, product
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.batches import WIDTH, BatchedProduct
from pmm_petsc.backend.dense_rows import columns_of, stored, stored_like
from pmm_petsc.backend.gram import for_products
from pmm_petsc.backend.parallel import (
    apply_in_place,
    column_shifts,
    hollow_vecs,
    local_csr,
    require,
    with_entries_mapped,
)
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.requirements import check_index_range

_HASHES = 2**40  # few enough for their sum over all ranks
_FAN = 4  # places of one matrix in a column, from which they share a product; BDF2's mass has up to three
_OFTEN = 15  # places of one matrix, from which batches repay their copy of its transpose


class Tile(NamedTuple):
    """`factor * mat`, in a row and a column of blocks."""

    row: int
    column: int
    mat: PETSc.Mat
    factor: float = 1.0


def block_matrix(
    blocks: Iterable[tuple[int, int, PETSc.Mat] | tuple[int, int, PETSc.Mat, float]],
    rows: Sequence[int],
    columns: Sequence[int],
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> PETSc.Mat:
    """A Mat that refers to AIJ blocks, each given as (row, column, Mat[, factor]). Collective.

    `rows` and `columns` are this rank's sizes of the blocks, which follow each other on every rank. Blocks
    in the same place are added up now, so a later change of theirs is not seen.
    """
    fault, summary = "", np.zeros(4, dtype=np.int64)
    try:
        for sizes in rows, columns:
            if np.ndim(sizes) != 1 or not all(isinstance(size, Integral) and size >= 0 for size in sizes):
                raise ValueError("rows and columns must be lists of this rank's sizes of the blocks")
        sizes_of: dict[int, tuple[int, int]] = {}
        tiles = [_checked(block, rows, columns, comm, sizes_of) for block in blocks]
        # Products are collective, so each rank must meet the same matrices in the same order.
        numbers: dict[int, int] = {}
        pattern = [(i, j, numbers.setdefault(mat.handle, len(numbers)), a) for i, j, mat, a in tiles]
        summary[1:] = hash((len(rows), len(columns), *pattern)) % _HASHES, sum(rows), sum(columns)
    except ValueError as error:
        fault, summary[0] = str(error), 1
    own = summary.tolist()
    comm.Allreduce(MPI.IN_PLACE, summary)
    if summary[0]:
        require(comm, not fault, fault)
    if summary[1] != comm.size * own[1]:
        raise ValueError("the blocks, with their places and factors, must be the same on every rank")
    check_index_range("the block matrix", *summary[2:].tolist())
    shape = tuple(zip(own[2:], summary[2:].tolist(), strict=True))
    mat = PETSc.Mat().createPython(shape, Tiling(tiles, rows, columns, comm), comm=comm)
    mat.setUp()
    return mat


def _checked(
    block: Any,
    rows: Sequence[int],
    columns: Sequence[int],
    comm: MPI.Intracomm,
    sizes: dict[int, tuple[int, int]],
) -> Tile:
    """`sizes` holds those of the matrices that have been checked."""
    if not isinstance(block, tuple | list) or len(block) not in (3, 4):
        raise ValueError("a block must be (row, column, Mat) or (row, column, Mat, factor)")
    i, j, mat, factor = Tile(*block)
    if not (isinstance(i, Integral) and isinstance(j, Integral)):
        raise ValueError(f"the row and the column of a block must be whole numbers, not {i!r} and {j!r}")
    tile, name = Tile(int(i), int(j), mat), f"block ({i}, {j})"
    if not (0 <= tile.row < len(rows) and 0 <= tile.column < len(columns)):
        raise ValueError(f"{name} is outside the {len(rows)} x {len(columns)} places")
    if not (isinstance(mat, PETSc.Mat) and mat.handle in sizes):
        aij = "seqaij" if comm.size == 1 else "mpiaij"
        if not (isinstance(mat, PETSc.Mat) and mat and stored(mat).getType() == aij and mat.isAssembled()):
            raise ValueError(f"{name} must be an assembled AIJ matrix on the communicator comm")
        sizes[mat.handle] = mat.getLocalSize()
    if (size := sizes[mat.handle]) != (wanted := (int(rows[tile.row]), int(columns[tile.column]))):
        raise ValueError(f"{name} has the local size {size}, not {wanted}")
    if not (isinstance(factor, Real) and math.isfinite(factor)):
        raise ValueError(f"the factor of {name} must be a finite number")
    return tile._replace(factor=float(factor))


def tiling_of(mat: PETSc.Mat) -> Tiling | None:
    """The blocks of a `block_matrix`, and None for any other Mat."""
    context = mat.getPythonContext() if mat.getType() == PETSc.Mat.Type.PYTHON else None
    return context if isinstance(context, Tiling) else None


def tiles_of(mat: PETSc.Mat) -> Tiling:
    """The same for a Mat that is known to be one."""
    tiling = tiling_of(mat)
    assert tiling is not None
    return tiling


def spans(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def lengths(parts: Iterable[slice]) -> list[int]:
    return [part.stop - part.start for part in parts]


def is_aij(mat: PETSc.Mat) -> bool:
    """Whether it has the type that AIJ means on its communicator. PETSc's products take no mixed types."""
    return bool(mat.getType() == ("seqaij" if mat.comm.size == 1 else "mpiaij"))


def tiles_in(mat: PETSc.Mat) -> list[Tile]:
    """An AIJ matrix is its own one tile."""
    return tiling.tiles if (tiling := tiling_of(mat)) else [Tile(0, 0, mat)]


def from_nest(nest: PETSc.Mat) -> PETSc.Mat | None:
    """A block matrix with the blocks of a nest, if those are AIJ and follow each other on every rank."""
    sets, ranges = nest.getNestISs(), (nest.getOwnershipRange(), nest.getOwnershipRangeColumn())
    rows, columns = ([part.getLocalSize() for part in parts] for parts in sets)
    places = product(range(len(rows)), range(len(columns)))
    blocks = [(i, j, block) for i, j in places if (block := nest.getNestSubMatrix(i, j))]
    is_plain = all(is_aij(block) and block.isAssembled() for *_, block in blocks) and all(
        np.array_equal(np.concatenate([part.getIndices() for part in parts]), np.arange(*owned))
        for parts, owned in zip(sets, ranges, strict=True)
    )
    comm = nest.comm.tompi4py()
    return None if anywhere(comm, not is_plain) else block_matrix(blocks, rows, columns, comm)


def stored_entries(mat: PETSc.Mat) -> float:
    return sum(_for_each_tile(mat, lambda block: block.getInfo()["nz_used"]))


def frobenius_norm(mat: PETSc.Mat) -> float:
    sizes = _for_each_tile(mat, lambda block: block.norm(PETSc.NormType.FROBENIUS))
    return math.hypot(*(tile.factor * size for tile, size in zip(tiles_in(mat), sizes, strict=True)))


def _for_each_tile(mat: PETSc.Mat, function: Callable[[PETSc.Mat], float]) -> list[float]:
    """Found once for each distinct matrix."""
    distinct = {tile.mat.handle: tile.mat for tile in tiles_in(mat)}
    values = {handle: function(stored(block)) for handle, block in distinct.items()}
    return [values[tile.mat.handle] for tile in tiles_in(mat)]


class Tiling:
    """The context of a MATPYTHON. It holds a reference to each distinct matrix."""

    def __init__(
        self, tiles: Iterable[Tile], rows: Sequence[int], columns: Sequence[int], comm: MPI.Intracomm
    ) -> None:
        self.rows, self.columns, self.comm = spans(rows), spans(columns), comm
        self._stored: dict[int, tuple[PETSc.Mat, PETSc.Vec, PETSc.Vec, PETSc.Mat]] = {}
        self._work = np.empty(max([0, *rows, *columns]))
        places: dict[tuple[int, int], dict[int, Tile]] = {}
        for tile in tiles:
            alike = places.setdefault(tile[:2], {})
            earlier = alike[tile.mat.handle].factor if tile.mat.handle in alike else 0.0
            alike[tile.mat.handle] = tile._replace(factor=earlier + tile.factor)
        sums: dict[tuple[tuple[int, float], ...], PETSc.Mat] = {}
        self.tiles: list[Tile] = []
        for place in sorted(places):
            first, *others = terms = places[place].values()
            key = tuple((term.mat.handle, term.factor / (first.factor or 1.0)) for term in terms)
            if others and key not in sums:
                whole = stored(first.mat).duplicate(copy=bool(first.factor))
                for term, (_, share) in zip(others, key[1:], strict=True):
                    whole.axpy(share, stored(term.mat), PETSc.Mat.Structure.UNKNOWN)
                sums[key] = stored_like(first.mat, whole)
            tile = Tile(*place, sums[key], first.factor or 1.0) if others else first
            self.tiles.append(tile._replace(mat=self._keep(tile.mat)))
        for mat in sums.values():
            mat.destroy()
        self._places = {tile[:2]: tile for tile in self.tiles}
        in_column: dict[tuple[int, int], list[Tile]] = {}
        for tile in self.tiles:
            in_column.setdefault((tile.mat.handle, tile.column), []).append(tile)
        #: One matrix down a column, as for a control that acts in all scenarios, needs only one product.
        self._fans = [alike for alike in in_column.values() if len(alike) >= _FAN]
        self._image = np.empty(max(rows) if self._fans else 0)
        single = [tile for tile in self.tiles if len(in_column[tile.mat.handle, tile.column]) < _FAN]
        uses: dict[int, list[Tile]] = {}
        for tile in single:
            uses.setdefault(tile.mat.handle, []).append(tile)
        plain = {handle for handle, (mat, *_, product) in self._stored.items() if stored(mat) == product}
        self._often = {key: alike for key, alike in uses.items() if len(alike) >= _OFTEN and key in plain}
        self._seldom = [tile for tile in single if tile.mat.handle not in self._often]
        self._batched: dict[tuple[int, bool], BatchedProduct] = {}

    def _keep(self, mat: PETSc.Mat) -> PETSc.Mat:
        if mat.handle not in self._stored:
            self._stored[mat.handle] = copy.copy(mat), *hollow_vecs(mat), for_products(mat)
        return self._stored[mat.handle][0]

    def at(self, row: int, column: int) -> Tile | None:
        return self._places.get((row, column))

    def add_product(self, tile: Tile, factor: float, x: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """out += factor · tile · x, on the arrays of one block."""
        _, left, right, mat = self._stored[tile.mat.handle]
        source, target = (left, right) if transpose else (right, left)
        add = mat.multTransposeAdd if transpose else mat.multAdd
        if factor * tile.factor != 1 or not x.flags.writeable:  # `placeArray` takes no read-only array
            x = np.multiply(x, factor * tile.factor, out=self._work[: x.size])
        apply_in_place(lambda v, w: add(v, w, w), source, x, target, out)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(x.array_r, y.array_w, transpose=False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(x.array_r, y.array_w, transpose=True)

    def multiply(self, vector: np.ndarray, out: np.ndarray, transpose: bool) -> np.ndarray:
        def arrays(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
            rows, columns = self.rows[tile.row], self.columns[tile.column]
            return (vector[rows], out[columns]) if transpose else (vector[columns], out[rows])

        blank = set(range(len(self.columns if transpose else self.rows)))  # blocks of `out`
        for tile in self._seldom:
            (x, target), place = arrays(tile), tile.column if transpose else tile.row
            if place in blank:
                x = x if x.flags.writeable else np.positive(x, out=self._work[: x.size])
                _, left, right, mat = self._stored[tile.mat.handle]
                action = (mat.multTranspose, left, x, right) if transpose else (mat.mult, right, x, left)
                apply_in_place(*action, target)
                if tile.factor != 1:
                    target *= tile.factor
            else:
                self.add_product(tile, 1.0, x, target, transpose)
            blank.discard(place)
        for place in blank:
            out[(self.columns if transpose else self.rows)[place]] = 0.0
        for fan in self._fans:
            self._add_fan(fan, vector, out, transpose)
        for handle, alike in self._often.items():
            if (handle, transpose) in self._batched and self._batched[handle, transpose].is_stale:
                self._batched.pop((handle, transpose)).destroy()
            if (handle, transpose) not in self._batched:
                self._batched[handle, transpose] = BatchedProduct(alike[0].mat, transpose)
            for first in range(0, len(alike), WIDTH):
                batch = alike[first : first + WIDTH]
                self._batched[handle, transpose].add([(tile.factor, *arrays(tile)) for tile in batch])
        return out

    def _add_fan(self, fan: list[Tile], vector: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        plain, column, size = fan[0]._replace(factor=1.0), self.columns[fan[0].column], self.rows[fan[0].row]
        image, work = (array[: size.stop - size.start] for array in (self._image, self._work))
        image[:] = 0.0
        if transpose:
            for tile in fan:
                image += np.multiply(vector[self.rows[tile.row]], tile.factor, out=work)
            self.add_product(plain, 1.0, image, out[column], True)
        else:
            self.add_product(plain, 1.0, vector[column], image, False)
            for tile in fan:
                out[self.rows[tile.row]] += np.multiply(image, tile.factor, out=work)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        self.diagonal(diagonal.array_w)

    def diagonal(self, out: np.ndarray) -> np.ndarray:
        """Of a matrix whose blocks (i, i) are square."""
        out[:] = 0.0
        for i, j, mat, factor in self.tiles:
            if i == j:
                left = self._stored[mat.handle][1]
                left.placeArray(out[self.rows[i]])
                mat.getDiagonal(left)
                left.resetArray()
                out[self.rows[i]] *= factor
        return out

    def by_columns(self) -> PETSc.Mat | None:
        """The transpose as a new block matrix, if all the tiles are stored so."""
        tiles = [(j, i, columns_of(mat), factor) for i, j, mat, factor in self.tiles]
        if not (tiles and all(mat for *_, mat, _ in tiles)):
            return None
        return block_matrix(tiles, lengths(self.columns), lengths(self.rows), self.comm)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
        """A new block matrix with a function applied to each entry, for which f(ab) = f(a) f(b)."""
        made = {handle: with_entries_mapped(mat, function) for handle, (mat, *_) in self._stored.items()}
        tiles = [Tile(i, j, made[m.handle], float(function(np.array(a)))) for i, j, m, a in self.tiles]
        result = block_matrix(tiles, lengths(self.rows), lengths(self.columns), self.comm)
        for mat in made.values():
            mat.destroy()
        return result

    def part(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        select: Callable[[PETSc.Mat, np.ndarray, np.ndarray], PETSc.Mat],
    ) -> PETSc.Mat:
        """What two local masks select. Whole blocks are referenced, and `select` cuts the others."""
        down, across = _Selection(rows, self.rows, self.comm), _Selection(columns, self.columns, self.comm)
        tiles, made = [], []
        for i, j, mat, factor in self.tiles:
            if i in down.places and j in across.places:
                if not (down.is_whole[i] and across.is_whole[j]):
                    made.append(mat := select(mat, rows[self.rows[i]], columns[self.columns[j]]))
                tiles.append(Tile(down.places[i], across.places[j], mat, factor))
        result = block_matrix(tiles, down.sizes, across.sizes, self.comm)
        for mat in made:
            mat.destroy()
        return result

    def local_csr(self) -> sparse.csr_array:
        """This rank's rows, as one matrix."""
        starts, shifts, width = column_shifts(lengths(self.columns), self.comm)
        held = {handle: local_csr(mat).tocoo() for handle, (mat, *_) in self._stored.items()}
        values, rows, columns = [np.empty(0)], [np.empty(0, PETSc.IntType)], [np.empty(0, PETSc.IntType)]
        for i, j, mat, factor in self.tiles:
            entries = held[mat.handle]
            owner = np.searchsorted(starts[:, j], entries.col, side="right") - 1
            values.append(factor * entries.data)
            rows.append(entries.row + self.rows[i].start)
            columns.append(entries.col + shifts[owner, j])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), places), shape=(sum(lengths(self.rows)), width))

    def destroy(self, _: PETSc.Mat) -> None:
        while self._batched:
            self._batched.popitem()[1].destroy()
        for parts in self._stored.values():
            for part in parts:
                part.destroy()
        self._stored = {}


class _Selection:
    """The blocks along one axis that a mask meets on any rank."""

    def __init__(self, mask: np.ndarray, parts: Sequence[slice], comm: MPI.Intracomm) -> None:
        own = [int(np.count_nonzero(mask[part])) for part in parts]
        counts = np.array([own, lengths(parts)], dtype=np.int64)
        comm.Allreduce(MPI.IN_PLACE, counts)
        self.is_whole, met = counts[0] == counts[1], np.flatnonzero(counts[0]).tolist()
        self.places, self.sizes = {old: new for new, old in enumerate(met)}, [own[old] for old in met]
