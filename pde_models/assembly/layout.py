"""Arrays and matrices that are made of parts, such as a velocity and a pressure, or several controls."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.parallel import column_shifts, local_csr, mat_from_csr
from pmm_petsc.backend.tiles import spans


@dataclass(frozen=True)
class Layout:
    """On each rank the parts follow each other. Their components, which are interleaved, are the fields."""

    sizes: tuple[int, ...]
    block_sizes: tuple[int, ...]
    #: The first `repeated` parts come once for each of the stages, and the others follow them.
    repeated: int = 0
    stages: int = 1

    @cached_property
    def parts(self) -> list[Any]:
        own, period, added = spans(self.sizes), sum(self.sizes[: self.repeated]), self.size - sum(self.sizes)
        tail = [slice(part.start + added, part.stop + added) for part in own[self.repeated :]]
        if self.repeated == 1 or self.stages == 1:
            return [slice(part.start, part.stop + added) for part in own[: self.repeated]] + tail
        starts = period * np.arange(self.stages)[:, None]
        return [(starts + np.arange(p.start, p.stop)).ravel() for p in own[: self.repeated]] + tail

    @cached_property
    def fields(self) -> list[Any]:
        return [
            slice(part.start + i, part.stop, count) if isinstance(part, slice) else part[i::count]
            for part, count in zip(self.parts, self.block_sizes, strict=True)
            for i in range(count)
        ]

    @property
    def size(self) -> int:
        return sum(self.sizes) + (self.stages - 1) * sum(self.sizes[: self.repeated])


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """One after the other. A single array is not copied."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def merged(
    blocks: Sequence[Sequence[PETSc.Mat | None]],
    rows: Sequence[int],
    columns: Sequence[int],
    comm: MPI.Intracomm,
) -> PETSc.Mat:
    """One AIJ matrix in place of the blocks, which are freed. `rows` and `columns` are their local sizes.

    PETSc's conversion of a nest would gather the numbers of all columns on every rank.
    """
    if len(rows) == len(columns) == 1 and blocks[0][0] is not None:
        return blocks[0][0]
    strips = []
    for row, height in zip(blocks, rows, strict=True):
        strips.append(side_by_side([b and local_csr(b) for b in row], height, columns, comm))
        for block in filter(None, row):
            block.destroy()
    return mat_from_csr(sparse.vstack(strips, format="csr"), sum(columns), comm)


def side_by_side(
    blocks: Sequence[sparse.csr_array | None], height: int, columns: Sequence[int], comm: MPI.Intracomm
) -> sparse.csr_array:
    """This rank's rows of some blocks, with their columns numbered as those of the whole."""
    starts, shifts, width = column_shifts(columns, comm)
    strip = sparse.csr_array((height, width))
    for j, block in enumerate(blocks):
        if block is not None:
            owner = np.searchsorted(starts[:, j], block.indices, side="right") - 1
            indices = block.indices + shifts[owner, j]
            strip = strip + sparse.csr_array((block.data, indices, block.indptr), shape=strip.shape)
    return strip
