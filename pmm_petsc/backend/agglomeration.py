"""Coarse levels on fewer ranks, so that a cycle sends no messages among ranks that hold next to nothing.

Neighbouring ranks pool their rows. The numbering stays, and no new communicator is needed.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.parallel import local_csr, mat_from_csr
from pmm_petsc.backend.reductions import anywhere

_FEWEST_ROWS = 200  # of a rank: a sweep over so few takes about as long as one message


def pooled_size(ranges: np.ndarray, rank: int, ranks: int) -> int:
    """A rank's size if, of the owners of these ranges, only so many keep any."""
    group = -(-(ranges.size - 1) // ranks)
    return 0 if rank % group else int(ranges[min(rank + group, ranges.size - 1)] - ranges[rank])


def moved(mat: PETSc.Mat, rows: int, columns: int) -> PETSc.Mat:
    """A new AIJ matrix with the same entries, of which this rank owns so many rows and columns."""
    comm, block_sizes = mat.comm.tompi4py(), mat.getBlockSizes()
    wanted = PETSc.IS().createStride(rows, comm.exscan(rows) or 0, 1, comm=comm)
    fetched = mat.createSubMatrix(wanted)
    result = mat_from_csr(local_csr(fetched), columns, comm)
    result.setBlockSizes(*block_sizes)
    for part in fetched, wanted:
        part.destroy()
    return result


def on_fewer_ranks(prolongations: Sequence[PETSc.Mat], made: list[PETSc.Mat]) -> tuple[PETSc.Mat, ...]:
    """The same prolongations, coarsest first, between pooled levels. New ones are added to `made`."""
    levels, rows = list[PETSc.Mat](), None
    for P in reversed(prolongations):
        ranges, comm = P.getOwnershipRangesColumn(), P.comm
        ranks = max(P.getSize()[1] // _FEWEST_ROWS, 1)
        if ranks < np.count_nonzero(np.diff(ranges)) or rows is not None:
            columns = pooled_size(ranges, comm.rank, ranks)
            made.append(P := moved(P, P.getLocalSize()[0] if rows is None else rows, columns))
            rows = columns
        levels.insert(0, P)
    return tuple(levels)


def joins_ranks(mat: PETSc.Mat) -> bool:
    """Whether any entry does. None does in the operator of an ensemble with one rank a member."""
    columns, (first, stop) = mat.getValuesCSR()[1], mat.getOwnershipRangeColumn()
    return anywhere(mat.comm.tompi4py(), ((columns < first) | (columns >= stop)).any())


def on_one_rank(ranges: np.ndarray, rank: int) -> int | None:
    """A rank's size if the first takes all. None if one rank has all already."""
    return pooled_size(ranges, rank, 1) if np.count_nonzero(np.diff(ranges)) > 1 else None
