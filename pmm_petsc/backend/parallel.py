"""Moving data between PETSc and NumPy, and raising errors on every rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

INFINITE_BOUND = 1e19  # Files write infinity as 1e20, and not always exactly.


class Layout(NamedTuple):
    """The entries from `start` up to `stop` that this rank owns, out of `size`."""

    size: int
    start: int
    stop: int

    @classmethod
    def even(cls, size: int, comm: MPI.Intracomm) -> "Layout":
        """Split `size` entries as PETSc does by default."""
        share, extra = divmod(size, comm.size)
        start = comm.rank * share + min(comm.rank, extra)
        return cls(size, start, start + share + (comm.rank < extra))

    @classmethod
    def from_local_size(cls, local_size: int, comm: MPI.Intracomm) -> "Layout":
        stop = comm.scan(local_size)
        return cls(comm.allreduce(local_size), stop - local_size, stop)

    @property
    def local_size(self) -> int:
        return self.stop - self.start


def require(comm: MPI.Intracomm, holds: bool, message: str) -> None:
    """Raise ValueError on every rank, with the message of the first rank on which `holds` is false."""
    first_failure = np.array(comm.size if holds else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first_failure, MPI.MIN)
    if first_failure < comm.size:
        raise ValueError(comm.bcast(message, root=int(first_failure)))


@contextmanager
def shared_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank a ValueError that the block raises on any. The block must not communicate."""
    message = None
    try:
        yield
    except ValueError as error:
        message = str(error)
    require(comm, message is None, message or "")


def is_collective(error: Exception) -> bool:
    """False for errors that can strike one rank alone, after which it must make no collective call."""
    return not isinstance(error, MemoryError | OSError | PETSc.Error)


def with_infinities(bounds: np.ndarray) -> np.ndarray:
    return np.where(abs(bounds) >= INFINITE_BOUND, np.copysign(np.inf, bounds), bounds)


def to_numpy(vec: PETSc.Vec) -> np.ndarray:
    """Gather a distributed Vec into a new array on every rank. Collective."""
    whole = np.empty(vec.getSize())
    vec.comm.tompi4py().Allgatherv(vec.array_r, (whole, np.diff(vec.getOwnershipRanges())))
    return whole


def vec_from(local_array: np.ndarray, comm: MPI.Intracomm) -> PETSc.Vec:
    """Make a Vec from a copy of each rank's entries."""
    vec = PETSc.Vec().create(comm)
    vec.setSizes((len(local_array), PETSc.DETERMINE))
    vec.setType(PETSc.Vec.Type.STANDARD)
    vec.array_w[:] = local_array
    return vec


def local_csr(mat: PETSc.Mat) -> sparse.csr_array:
    """Copy this rank's rows of an AIJ matrix or a nest of them, with global column numbers."""
    if mat.getType() == PETSc.Mat.Type.NEST:
        merged = mat.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
        indptr, indices, values = merged.getValuesCSR()
        merged.destroy()
    else:
        indptr, indices, values = mat.getValuesCSR()
    return sparse.csr_array((values, indices, indptr), shape=(len(indptr) - 1, mat.getSize()[1]))


def for_each_field(csr: sparse.csr_array, fields: int) -> sparse.csr_array:
    """The matrix that applies `csr` to each of so many interleaved fields. Quicker than SciPy's `kron`."""
    rows, columns = csr.shape
    repeated = csr[np.arange(rows).repeat(fields)]
    field = np.tile(np.arange(fields, dtype=PETSc.IntType), rows).repeat(np.diff(repeated.indptr))
    indices = fields * repeated.indices.astype(PETSc.IntType, copy=False) + field
    return sparse.csr_array(
        (repeated.data, indices, repeated.indptr), shape=(fields * rows, fields * columns)
    )


def mat_from_csr(csr: sparse.csr_array, local_columns: int, comm: MPI.Intracomm) -> PETSc.Mat:
    """Make an AIJ matrix from a copy of each rank's rows, which have global column numbers."""
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    rows, columns = csr.shape
    arrays = (
        csr.indptr.astype(PETSc.IntType, copy=False),
        csr.indices.astype(PETSc.IntType, copy=False),
        csr.data.astype(PETSc.ScalarType, copy=False),
    )
    sizes = (rows, PETSc.DETERMINE), (local_columns, columns)
    if comm.size > 1:
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
    view = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
    mat = view.duplicate(copy=True)  # Faster than inserting row by row.
    view.destroy()
    return mat
